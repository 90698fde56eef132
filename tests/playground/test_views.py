"""The view of each kind of model. What it shows is compared with the server's own answers."""

import math

import pytest
from playwright.sync_api import expect

from training.sudoku import Sudoku

from .conftest import SUDOKUS


def test_models_say_which_controls_they_have(server):
    cards = {card["id"]: card for card in server.request("GET", "/v1/models").json["data"]}
    assert cards["mor-token"]["depth"] == {"loops": 3, "exits": ["router"]}
    assert "gate" in cards["demo-add"]["depth"]["exits"]
    assert {"gate", "entropy"} & set(cards["huginn"]["depth"]["exits"]) == {"entropy"}
    assert not {"depth", "diffusion"} & {*cards["llama"], *cards["trm"], *cards["coconut"]}
    assert "learned" in cards["demo-diffusion"]["diffusion"]["policies"]
    assert "learned" not in cards["llada"]["diffusion"]["policies"]
    assert [cards[name]["diffusion"]["infills"] for name in ["llada", "sdar"]] == [True, False]
    assert [cards[name]["chat"] for name in ["demo-add", "trm"]] == [True, False]


@pytest.mark.parametrize(
    ("model", "own"),
    [
        ("llama", set()),
        ("demo-add", {"Threshold", "Most loops"}),
        ("mor-token", {"Most loops"}),
        ("llada", {"Policy"}),
        ("coconut", {"Latent steps"}),
        ("trm", {"Restarts"}),
    ],
)
def test_a_model_has_only_its_own_controls(visit, model, own):
    controls = {"Threshold", "Most loops", "Policy", "Latent steps", "Restarts"}
    assert controls & set(visit(model).texts("label")) == own


def test_the_page_opens_on_a_sum_whose_tokens_show_their_depth(visit):
    tab = visit()
    tab.wait()
    assert tab.texts(".output") == ["687+945=1632"]
    reply = tab.ask("/generate")
    depths, compute = tab.levels(".token"), reply["compute"]
    assert depths == reply["trace"]["loops"]
    colours = "all => all.map(token => getComputedStyle(token).backgroundColor)"
    shades = tab.page.locator(".token").evaluate_all(colours)
    assert len({*zip(depths, shades, strict=True)}) == len({*depths}) == len({*shades}) > 1
    saved = compute["core_passes_saved"] / (compute["core_passes_saved"] + compute["core_passes"])
    assert tab.figure("Compute saved") == f"{math.floor(100 * saved + 0.5)}%" != "0%"
    assert float(tab.figure("Tokens/s").replace(",", "")) > 0

    tab.field("Threshold").press("End")
    expect(tab.page.locator(".figures")).to_contain_text("Compute saved0%")
    assert tab.levels(".token") == [4] * 5
    for example in tab.texts(".example"):
        tab.click(example)
        assert tab.texts(".output") == [f"{example}{sum(map(int, example[:-1].split('+')))}"]
        assert tab.texts(".verdict") == ["Right"]
    tab.field("Sum").fill("12345+1=")
    tab.click()
    assert tab.texts(".verdict") == ["Wrong: the sum is 12346"]


@pytest.mark.parametrize("model", ["llama", "huginn"])
def test_text_streams_from_both_routes(visit, model):
    tab = visit(model)
    tab.click()
    [choice] = tab.ask("/v1/chat/completions")["choices"]
    message, loops = choice["message"], choice["trace"]["loops"]
    assert tab.texts(".output") == [message.get("reasoning", "") + message["content"]]
    assert tab.levels(".token") == ([None] * len(loops) if model == "llama" else loops)

    tab.field("Send as a chat message").uncheck()
    tab.wait()
    assert tab.texts(".output") == [tab.bodies[-1]["prompt"] + tab.ask("/generate")["text"]]


def test_every_exit_rule_on_offer_runs_at_both_ends_of_its_slider(visit):
    tab = visit("demo-add")
    for rule in ["margin", "entropy", "delta", "kl", "gate"]:
        tab.field("A token leaves").select_option(rule)
        for key in ["Home", "End"]:
            tab.field("Threshold").press(key)
            tab.wait()
            assert tab.bodies[-1]["depth"]["exit"] == rule
    tab.field("A token leaves").select_option("none")
    tab.wait()
    expect(tab.field("Threshold")).to_have_count(0)


@pytest.mark.parametrize("model", SUDOKUS)
def test_the_examples_have_one_solution_and_get_it(visit, model):
    tab = visit(model)
    for example in tab.texts(".example"):
        tab.click(example)
        givens = [int(cell) for cell in tab.typed().replace(".", "0")]
        [solution] = Sudoku(math.isqrt(len(givens))).solutions(givens)
        assert tab.drawn()[: len(givens)] == "".join(map(str, solution))
        assert tab.texts(".verdict")[0] == "Solved"


def test_two_policies_fill_a_sudoku_side_by_side_and_replay(visit):
    tab = visit("demo-diffusion", reduced_motion="no-preference")
    tab.field("Cells a step").fill("3")
    tab.field("Policy").select_option("learned")
    tab.wait()
    sides = {}
    for index, title in [(-2, "Learned"), (-1, "Left to right")]:
        reply, pane = tab.ask("/v1/solve", index, trace=True), f"[aria-label='{title}']"
        steps = [None if step is None else step + 1 for step in reply["trace"]["steps"]]
        assert (tab.drawn(pane), tab.levels(f"{pane} td")) == (
            reply["solution"].replace("\n", ""),
            steps,
        )
        sides[pane] = list(zip(tab.drawn(pane), steps, strict=True))
    assert len({tuple(cells) for cells in sides.values()}) == 2

    tab.field("Step").fill("2")
    for pane, cells in sides.items():
        assert tab.drawn(pane) == "".join("." if (step or 0) > 2 else cell for cell, step in cells)
    tab.click("Play")

    sent = len(tab.bodies)
    tab.page.clock.install(time=0)
    tab.page.clock.pause_at(3600)
    tab.button("Replay").click()
    assert tab.drawn() == tab.typed() * 2
    tab.page.clock.run_for(500)
    assert tab.drawn().count(".") == 2 * (tab.typed().count(".") - 3)
    tab.page.clock.resume()
    tab.wait()
    assert ("." in tab.drawn(), len(tab.bodies)) == (False, sent)


@pytest.mark.parametrize(
    ("model", "example"), [("llada", "Poem"), ("sdar", "Poem"), ("llada", "Gaps")]
)
def test_a_canvas_of_text_fills_step_by_step(visit, model, example):
    tab = visit(model)
    tab.field("Beside it").select_option("")
    tab.field("Canvas length").fill("12")
    tab.click(example)
    reveals = sorted(tab.ask("/generate")["reveals"], key=lambda reveal: reveal["index"])
    assert tab.texts(".token") == [reveal["text"].rstrip("\n") for reveal in reveals]
    assert tab.levels(".token") == [reveal["step"] + 1 for reveal in reveals]
    tab.field("Step").fill("1")
    assert (len(tab.texts(".token")), len(tab.texts(".mask"))) == (
        1,
        2 if example == "Gaps" else 11,
    )


def test_a_canvas_of_text_keeps_the_servers_pace_until_one_is_chosen(visit):
    tab = visit("sdar")
    tab.click("Poem")
    assert "tokens_per_step" not in tab.bodies[-1]["diffusion"]
    tab.field("Tokens a step").fill("2")
    tab.wait()
    assert tab.bodies[-1]["diffusion"]["tokens_per_step"] == 2


@pytest.mark.parametrize("model", ["coconut", "ponderlm2"])
def test_each_thought_is_read_out_as_a_hint(visit, model):
    tab = visit(model)
    tab.page.get_by_text("Sampling").click()
    tab.field("Most tokens").fill("4")
    tab.field("Latent steps").fill("2")
    tab.click()
    reply = tab.ask("/generate")
    thoughts = [thought for before in reply["trace"]["thoughts"] for thought in before]
    tokens = [guess["token"] for thought in thoughts for guess in thought["hint"]]
    assert len(tab.texts(".thoughts li")) == len(thoughts) > 1
    assert tab.texts(".thoughts bdi") == [
        token.translate(str.maketrans(" \n\t", "␣↵⇥")) for token in tokens
    ]
    assert tab.figure("Latent steps") == str(reply["compute"]["latent_steps"])
    expect(tab.page.get_by_text("A hint, not a transcript")).to_be_visible()


def test_a_solver_shows_each_segment_of_the_restart_that_it_chose(visit):
    tab = visit("trm")
    for label, value in [("Most segments", "3"), ("Noise", "1"), ("Restarts", "4")]:
        tab.field(label).fill(value)
    tab.click()
    *frames, reply = tab.server.stream("/v1/solve", **tab.bodies[-1])
    chosen = reply["trace"]["chosen"]
    assert tab.figure("Chosen restart") == str(chosen + 1)
    for frame in [frame for frame in frames if frame["trajectory"] == chosen]:
        tab.field("Segment").fill(str(frame["segment"]))
        assert tab.drawn() == frame["solution"].replace("\n", "")
    # Its weights are random.
    assert tab.texts(".verdict") == [f"{len(tab.texts('.result td s'))} cells in conflict"]


def test_a_maze_is_pasted_and_its_path_drawn(visit):
    tab = visit("maze")
    tab.click("A maze")
    tab.field("Maze").select_text()
    tab.paste("S#...\n.#.#.\n...#G\n#####\n#####")
    tab.click()
    kinds = tab.page.locator(".maze i").evaluate_all("all => all.map(cell => cell.className[0])")
    assert "".join(kinds) == "mwppp" + "pwpwp" + "pppwm" + "w" * 10
    assert (tab.texts(".mark"), tab.texts(".verdict")) == (["S", "G"], ["Solved"])
