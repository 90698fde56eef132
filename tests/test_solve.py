"""`POST /v1/solve`: puzzles as people write them, verdicts, streams and refusals."""

import pytest

from grpc_client import Client
from harness import GOLDENS, Server, eventually, variant
from reference.solvers.files import copier, save

SOLVED = {
    4: "1234 3412 2143 4321",
    6: "123456 456123 231564 564231 312645 645312",
    9: "534678912 672195348 198342567 859761423 426853791 713924856 961537284 287419635 345286179",
}
ROWS = ["53..7....", "6..195...", ".98....6.", "8...6...3", "4..8.3..1", "7...2...6", ".6....28."]
ROWS += ["...419..5", "....8..79"]
LINE = "".join(ROWS)
MAZE = ["S#   ", " # # ", "   #G", "#####", "#####"]
DIGITS = [50, 40, 30, 20]


def boxed(rule, bar):
    rows = [
        f"{bar} " + f" {bar} ".join(" ".join(row[i : i + 3]) for i in (0, 3, 6)) + f" {bar}"
        for row in ROWS
    ]
    return "\n".join([rule, *rows[:3], rule, *rows[3:6], rule, *rows[6:], rule, ""])


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    root = tmp_path_factory.mktemp("solvers")
    models = {"trm": GOLDENS / "trm", "llama": GOLDENS / "llama"}
    for name, size in [("4", 4), ("6", 6), ("9", 9), ("maze", 5)]:
        model = copier(size, name == "maze")
        task = "maze" if name == "maze" else "sudoku"
        models[name] = save(root / name, model.w.tensors, model.config, task=task, segments=2)
    models["llada"] = variant("llada", root, gyre={"solver": {"task": "sudoku", "digits": DIGITS}})
    names = [word for name in models for word in ["--served-model-name", name]]
    with Server(*models.values(), *names, "--dtype", "f32", "--grpc-port", 0) as server:
        yield server


def solve(server, model, puzzle, **keys):
    return server.post("/v1/solve", **{"model": model, "puzzle": puzzle, "seed": 0} | keys)


def refusal(server, model, **body):
    error = server.request("POST", "/v1/solve", {"model": model} | body).error()
    return error["param"], error["message"]


@pytest.mark.parametrize(
    "puzzle",
    [
        LINE,
        LINE.replace(".", "0"),
        f"  {LINE.replace('.', '_')}\n",
        "\n".join(ROWS),
        "\ufeff" + "\r\n".join(ROWS) + "\r\n\r\n",
        " ".join(ROWS),
        "/".join(ROWS),
        ", ".join(LINE),
        "\n".join(",".join(row).replace(".", "") for row in ROWS),
        "\n".join("\t".join(row).replace(".", "") for row in ROWS),
        str([[int(cell) for cell in row.replace(".", "0")] for row in ROWS]),
        boxed("+-------+-------+-------+", "|"),
        boxed(".-------.-------.-------.", "|"),
        boxed("├───────┼───────┼───────┤", "│"),
    ],
)
def test_a_sudoku_may_be_written_in_many_ways(server, puzzle):
    tokens = [1 if cell == "." else int(cell) + 1 for cell in LINE]
    keys = {"model": "trm", "segments": 1, "trace": True}
    assert (
        server.post("/v1/solve", puzzle=puzzle, **keys)["trace"]
        == server.post("/v1/solve", tokens=tokens, **keys)["trace"]
    )


@pytest.mark.parametrize(
    "puzzle",
    [
        "\n".join(MAZE),
        "".join(MAZE),
        "\n" + "\r\n".join(row.rstrip() for row in MAZE) + "\n\n",
        "\n".join(" ".join(row.replace(" ", ".")) for row in MAZE),
        "\n".join(",".join(row) for row in MAZE),
        "\n".join(MAZE).replace("#", "█").replace("G", "E"),
    ],
)
def test_so_may_a_maze(server, puzzle):
    reply = solve(server, "maze", puzzle)
    assert (reply["solution"], reply["valid"]) == ("\n".join(MAZE).replace(" ", "o"), True)


@pytest.mark.parametrize(
    "rows",
    [
        # A dead end, a longer way round, and a patch apart.
        ["S#   ", " # # ", "   #G", " ####", "#####"],
        ["S G##", " # ##", "   ##", "#####", "#####"],
        ["S G##", "#####", "#####", "#####", "## ##"],
    ],
)
def test_a_path_with_spare_cells_is_not_valid(server, rows):
    reply = solve(server, "maze", "\n".join(rows))
    assert (reply["valid"], reply["keeps_givens"]) == (False, True)


@pytest.mark.parametrize("size", SOLVED)
def test_only_the_right_digit_makes_a_grid_valid(server, size):
    rows = SOLVED[size].split()
    puzzle = "." + "".join(rows)[1:]
    *frames, _ = server.stream(
        "/v1/solve", model=str(size), puzzle=puzzle, restarts=80, segments=1, seed=0
    )
    assert {frame["solution"][0] for frame in frames} >= set(rows[0])
    assert all(frame["valid"] == (frame["solution"] == "\n".join(rows)) for frame in frames)


def test_a_reply_says_what_it_is_worth_and_what_it_cost(server):
    reply = server.post("/v1/solve", puzzle=LINE, segments=3, noise=0.5)
    assert (reply["object"], reply["model"]) == ("solution", "trm")
    assert [reply[key] for key in ["valid", "keeps_givens", "verifier_assisted"]] == [False] * 3
    assert reply["solution"].split() == [
        "".join("..123456789"[t] for t in reply["tokens"][i : i + 9]) for i in range(0, 81, 9)
    ]
    call = 2 * 3 * (32 * 97 * 512 + 97 * 32 * 256)
    assert reply["compute"] == {
        "trajectories": 1,
        "segments": 3,
        "forward_passes": 3,
        "core_passes": 97 * 3,
        "core_passes_saved": 97 * 13,
        "flops": 3 * 2 * 4 * call,
    }
    assert (
        solve(server, "trm", LINE, segments=3, noise=0.5, seed=reply["seed"])["tokens"]
        == reply["tokens"]
    )
    assert solve(server, "trm", LINE, segments=3, noise=0.5, seed=-1)["tokens"] != reply["tokens"]


def test_the_verifier_takes_the_earliest_restart_that_finds_a_valid_grid(server):
    keys = {"puzzle": "..34 3412 2143 4321", "restarts": 48, "segments": 3, "noise": 0.5, "seed": 1}
    *frames, plain = server.stream("/v1/solve", model="4", **keys)
    assert [(f["trajectory"], f["segment"]) for f in frames if f["trajectory"] == 7] == [
        (7, 1),
        (7, 2),
        (7, 3),
    ]
    first, segments = min((f["trajectory"], f["segment"]) for f in frames if f["valid"])
    assert first > 0
    assert not plain["verifier_assisted"]
    for wave in [1, 5, 48]:
        reply = solve(server, "4", **keys, verify=True, wave=wave, trace=True)
        assert (reply["valid"], reply["verifier_assisted"], reply["trace"]["chosen"]) == (
            True,
            True,
            first,
        )
        assert reply["compute"]["segments"] == 3 * first + segments


def test_the_verifier_ends_exploration_too(server):
    reply = solve(server, "4", ".234 3412 2143 4321", particles=32, segments=9, verify=True)
    assert (reply["valid"], reply["compute"]["segments"]) == (True, 32)


@pytest.mark.parametrize("keys", [{}, {"particles": 3}])
def test_a_stream_shows_each_segment_and_ends_with_the_reply(server, keys):
    *frames, last = server.stream("/v1/solve", puzzle=LINE, segments=3, seed=0, **keys)
    assert [(f["object"], f["segment"], f["id"]) for f in frames] == [
        ("solution.segment", n, last["id"]) for n in (1, 2, 3)
    ]
    for frame in frames:
        assert (
            frame["tokens"]
            == solve(server, "trm", LINE, segments=frame["segment"], **keys)["tokens"]
        )
    assert last == solve(server, "trm", LINE, segments=3, **keys) | {
        key: last[key] for key in ["id", "created"]
    }


@pytest.mark.parametrize(
    ("model", "puzzle", "words"),
    [
        ("9", LINE[:-1], "80 cells, but 9 x 9 takes 81"),
        ("9", "", "0 cells"),
        ("9", "\n".join(ROWS[:-1]), "72 cells"),
        ("9", "\n".join([ROWS[0], ROWS[1][1:], "." + ROWS[2], *ROWS[3:]]), "row 2 has 8 cells"),
        ("9", LINE[:13] + "x" + LINE[14:], "row 2, column 5: 'x' is not a digit from 1 to 9"),
        ("9", "535" + LINE[3:], "row 1, column 3: its row already has a 5, at row 1, column 1"),
        ("9", LINE[:72] + "5" + LINE[73:], "row 9, column 1: its column already has a 5"),
        ("9", "536" + LINE[3:], "row 2, column 1: its box already has a 6, at row 1, column 3"),
        ("6", "1....." + "..1..." + "." * 24, "row 2, column 3: its box"),
        ("4", "...5" + "." * 12, "row 1, column 4: '5' is not a digit from 1 to 4"),
        ("4", "12.. ...3 ...4 ....", "row 1, column 4: the givens leave no digit"),
        ("4", "." * 200_000, "200000 bytes"),
        ("llada", "11" + "." * 14, "row 1, column 2: its row"),
        ("maze", "\n".join(MAZE[:4]), "20 cells"),
        ("maze", "\n".join(MAZE).replace("G", " "), "no `G`"),
        ("maze", "\n".join([*MAZE[:4], "###S#"]), "row 5, column 4: there is already a `S`"),
        ("maze", "\n".join([*MAZE[:4], "##?##"]), "row 5, column 3: '?' is not a wall"),
        ("maze", "\n".join([*MAZE[:4], "o####"]), "row 5, column 1: a path"),
        ("maze", "\n".join(["S# # ", *MAZE[1:]]), "row 3, column 5: no path"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_puzzle_is_refused_at_its_cell(server, model, puzzle, words):
    field, message = refusal(server, model, puzzle=puzzle)
    assert field == "puzzle"
    assert words in message


def test_boxes_of_six_are_two_rows_high(server):
    assert solve(server, "6", "1....." + "......" + ".1...." + "." * 18)["keeps_givens"]


@pytest.mark.parametrize(
    ("model", "body", "field"),
    [
        ("4", {"puzzle": None}, "puzzle"),
        ("4", {"puzzle": 5}, "puzzle"),
        ("4", {"tokens": [1] * 16}, "tokens"),
        ("4", {"puzzle": None, "tokens": [1] * 15}, "tokens"),
        ("4", {"puzzle": None, "tokens": [1] * 15 + [6]}, "tokens"),
        ("4", {"puzzle": None, "tokens": [2, 2] + [1] * 14}, "tokens"),
        ("4", {"restart": 4}, "restart"),
        ("4", {"depth": {"loops": 1}}, "depth"),
        ("4", {"segments": 0}, "segments"),
        ("4", {"segments": 2, "min_segments": 3}, "min_segments"),
        ("4", {"restarts": 10**6}, "restarts"),
        ("4", {"particles": 10**6}, "particles"),
        ("4", {"wave": 0}, "wave"),
        ("4", {"noise": -1}, "noise"),
        ("4", {"init_std": 1e300}, "init_std"),
        ("4", {"damping": 1.5}, "damping"),
        ("4", {"select": "best"}, "select"),
        ("4", {"particles": 4, "restarts": 2}, "restarts"),
        ("4", {"particles": 4, "halt": True}, "halt"),
        ("4", {"guidance": 1}, "guidance"),
        ("4", {"diffusion": {}}, "diffusion"),
        ("llada", {"segments": 2}, "segments"),
        ("llada", {"diffusion": {"stpes": 2}}, "diffusion.stpes"),
        ("llama", {}, "model"),
    ],
)
def test_a_bad_setting_is_refused_by_name(server, model, body, field):
    assert refusal(server, model, **{"puzzle": "." * 16} | body)[0] == field


def test_a_solver_writes_no_text(server):
    error = server.request("POST", "/v1/completions", {"model": "trm", "prompt": [1]}).error()
    assert error["param"] == "model"


def test_models_say_what_they_solve(server):
    cards = {card["id"]: card for card in server.request("GET", "/v1/models").json["data"]}
    assert cards["6"]["puzzle"] == {"task": "sudoku", "size": 6, "box": [2, 3]}
    assert cards["maze"]["puzzle"] == {"task": "maze", "size": 5}
    assert cards["llada"]["puzzle"]["size"] == 4
    assert (
        cards["6"]["solver"].items()
        >= {"segments": 2, "noise": 0.01, "select": "convergence"}.items()
    )
    assert "solver" not in cards["llada"]
    assert "puzzle" not in cards["llama"]


@pytest.mark.parametrize("diffusion", [{}, {"policy": "margin", "steps": 3}, {"beams": 2}])
def test_a_diffusion_model_fills_the_blanks_as_a_template(server, diffusion):
    puzzle = "1..4.4....4.4..1"
    reply = solve(server, "llada", puzzle, diffusion=diffusion, temperature=1, trace=True)
    filled = server.post(
        "/generate",
        model="llada",
        template=[1 if cell == "." else [DIGITS[int(cell) - 1]] for cell in puzzle],
        diffusion=diffusion,
        temperature=1,
        seed=0,
        logit_bias=dict.fromkeys(DIGITS, 100),
    )
    blanks = [place for place, cell in enumerate(puzzle) if cell == "."]
    assert [reply["tokens"][place] for place in blanks] == filled["tokens"]
    assert [step for step in reply["trace"]["steps"] if step is not None] == filled["trace"][
        "steps"
    ]
    assert reply["solution"].replace("\n", "") == "".join(
        str(DIGITS.index(t) + 1) for t in reply["tokens"]
    )
    assert reply["keeps_givens"]


def test_it_streams_its_steps_and_needs_neither_a_given_nor_a_blank(server):
    *frames, reply = server.stream(
        "/v1/solve", model="llada", puzzle="." * 16, diffusion={"steps": 4}
    )
    assert [frame["solution"].count(".") for frame in frames] == [12, 8, 4, 0]
    assert (frames[-1]["tokens"], reply["compute"]["segments"]) == (reply["tokens"], 4)
    assert solve(server, "llada", SOLVED[4])["valid"]


def test_grpc_gives_the_same_answers(server):
    puzzle, keys = "1..4.4....4.4..1", {"particles": 4, "segments": 3, "guidance": 0.5}
    *frames, reply = server.stream(
        "/v1/solve", model="4", puzzle=puzzle, seed=7, trace=True, **keys
    )
    fields = {"model": "4", "puzzle": {"text": puzzle}, "seed": 7, "trace": True, "search": keys}
    with Client(server) as client:
        *events, last = client.call("gyre.v1.Gyre/SolveStream", **fields)
        whole = client.call("gyre.v1.Gyre/Solve", **fields)
        assert [event.segment.solution for event in events] == [f["solution"] for f in frames]
        assert last.solution == whole
        assert (whole.tokens, whole.keeps_givens, whole.compute.segments) == (
            reply["tokens"],
            True,
            12,
        )
        assert whole.trace.halt_logits == pytest.approx(reply["trace"]["halt_logits"])
        assert whole.diagnostics.path_entropy == pytest.approx(reply["diagnostics"]["path_entropy"])

        fields = {
            "model": "llada",
            "puzzle": {"text": puzzle},
            "diffusion": {"steps": 2},
            "trace": True,
        }
        steps = solve(server, "llada", puzzle, diffusion={"steps": 2}, trace=True)["trace"]["steps"]
        assert client.call("gyre.v1.Gyre/Solve", **fields).trace.steps == [
            -1 if s is None else s for s in steps
        ]
        code, message = client.error("gyre.v1.Gyre/Solve", puzzle={"text": "55" + LINE[2:]})
        assert (code, message.split(": ")[1]) == ("INVALID_ARGUMENT", "row 1, column 2")
        search = client.pool.FindMessageTypeByName("gyre.v1.Search")
        assert set(search.fields_by_name) == set(
            server.request("GET", "/v1/models/4").json["solver"]
        )


def test_small_requests_pass_large_ones_and_leaving_cancels_those(server):
    def gauge(name):
        return server.metric(f"vllm:num_requests_{name}", model_name="trm")

    large = {"puzzle": LINE, "restarts": 128, "segments": 64}
    with (
        server.begin("POST", "/v1/solve", large),
        server.begin("POST", "/v1/solve", large),
        server.begin("POST", "/v1/solve", large),
        server.begin("POST", "/v1/solve", large),
    ):
        eventually(lambda: gauge("running") + gauge("waiting") == 4)
        assert solve(server, "trm", LINE, segments=1)["compute"]["segments"] == 1
        assert gauge("waiting") >= 1
    eventually(lambda: gauge("running") + gauge("waiting") == 0)


def test_metrics_count_puzzles_and_trajectories(server):
    def counts():
        series = [("gyre_puzzles_total", {"valid": valid}) for valid in ["true", "false"]]
        series += [(f"gyre_trajectory_segments_{part}", {}) for part in ["count", "sum"]]
        series += [("gyre_resamplings_total", {})]
        return [server.metric(name, model_name="4", **labels) for name, labels in series]

    before = counts()
    solve(server, "4", SOLVED[4], restarts=3)
    reply = solve(server, "4", "." * 16, particles=4, segments=5, resample_below=1)
    assert [now - then for now, then in zip(counts(), before, strict=True)] == [
        1,
        1,
        7,
        26,
        reply["diagnostics"]["resamplings"],
    ]
    assert reply["diagnostics"]["resamplings"] > 0
