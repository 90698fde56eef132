"""The built-in adder, on sums that its training never saw."""

import itertools
import random

import pytest

from harness import Server, failure, gyre
from training import sums

LENGTHS = list(itertools.product([1, 2, 3], repeat=2))


@pytest.fixture(scope="module")
def adder():
    with Server("demo-add") as server:
        yield server


def fresh(lengths, count):
    rng = random.Random(f"test {lengths}")
    return [sums.draw(rng, lengths, held_out=True) for _ in range(count)]


def share_right(problems, answers):
    pairs = zip(problems, answers, strict=True)
    return sum(answer == str(a + b) for (a, b), answer in pairs) / len(problems)


def complete(adder, problems, form="{}+{}=", **body):
    """With the server's own temperature and `max_tokens`, as a first request would be."""
    reply = adder.post("/v1/completions", prompt=[form.format(*p) for p in problems], **body)
    return [choice["text"] for choice in reply["choices"]], reply["compute"]


def chat(adder, *turns, **body):
    roles = itertools.cycle(["user", "assistant"])
    messages = [{"role": next(roles), "content": turn} for turn in turns]
    return adder.request("POST", "/v1/chat/completions", {"messages": messages, **body})


def said(response):
    return response.json["choices"][0]["message"]["content"]


@pytest.mark.parametrize("lengths", LENGTHS, ids=str)
def test_every_mix_of_lengths_is_added(adder, lengths):
    problems = fresh(lengths, 100)
    answers, compute = complete(adder, problems)
    assert share_right(problems, answers) >= 0.97
    assert compute["mean_loops"] == 4


def test_the_gate_saves_loops_and_keeps_the_answers(adder):
    problems = [problem for lengths in LENGTHS for problem in fresh(lengths, 100)]
    answers, compute = complete(adder, problems, depth={"exit": "gate"})
    assert share_right(problems, answers) >= 0.96
    assert compute["mean_loops"] <= 3
    assert (compute["threshold"], compute["kv"]) == (0.5, "last_exited")


def test_the_gate_knows_which_tokens_need_more_than_a_loop(adder):
    problems = fresh((3, 3), 200)
    gated, _ = complete(adder, problems, depth={"exit": "gate"})
    shallow, _ = complete(adder, problems, depth={"loops": 1})
    assert share_right(problems, gated) >= 0.96 > 0.7 > share_right(problems, shallow)


@pytest.mark.parametrize(("depth", "least"), [({}, 0.97), ({"exit": "gate"}, 0.96)], ids=str)
def test_a_chat_takes_a_sum_however_it_is_typed(adder, depth, least):
    problems = [problem for lengths in LENGTHS for problem in fresh(lengths, 25)]
    forms = itertools.cycle(["{}+{}=", "{}+{}", "{} + {} =", " {} + {}\n", "{} + {} = ?"])
    answers = [said(chat(adder, next(forms).format(*p), depth=depth)) for p in problems]
    assert share_right(problems, answers) >= least


def test_a_chat_answers_its_last_message(adder):
    assert said(chat(adder, "1+2", "3", "387+056")) == "443"


def test_a_completion_takes_spaces_and_writes_a_missing_equals_sign(adder):
    problems = [problem for lengths in LENGTHS for problem in fresh(lengths, 20)]
    assert share_right(problems, complete(adder, problems, " {} + {} = ")[0]) >= 0.97
    answers, _ = complete(adder, problems, "{} + {}")
    assert {answer[0] for answer in answers} == {"="}
    assert share_right(problems, [answer[1:] for answer in answers]) >= 0.97


@pytest.mark.parametrize("route", ["/v1/completions", "/generate", "/tokenize"])
def test_a_character_outside_the_alphabet_is_named(adder, route):
    error = adder.request("POST", route, {"prompt": "387-56="}).error()
    assert "cannot read '-'; it only knows 0 1 2 3 4 5 6 7 8 9 + =" in error["message"]
    assert error["param"] == "prompt"


@pytest.mark.parametrize("text", ["Hello", "", "387", "387+", "1+2+3", "1234+5", "1.5+2"])
def test_a_chat_about_anything_else_says_what_to_type(adder, text):
    assert "up to three digits, such as 387+56" in chat(adder, text).error()["message"]


def test_the_terminal_adds_too():
    assert gyre("run", "demo-add", "387+56=").stdout == "443\n"
    assert gyre("run", "demo-add", stdin="1 + 999\n20+22\n").stdout == "1000\n42\n"
    assert "cannot read 'é'" in failure("run", "demo-add", "é")
