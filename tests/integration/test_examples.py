"""Each example of both clients, against the same request sent by hand."""

import json
import runpy

import pytest

from harness import GOLDENS, ROOT, Server

from .tools import run

FERRY = "The ferry left"


def chat(server):
    messages = [{"role": "user", "content": "Why is the sea salty?"}]
    reply = server.post("/v1/chat/completions", messages=messages, max_tokens=64, seed=1)
    return [reply["choices"][0]["message"]["content"]]


def early_exit(server):
    reply = server.post("/generate", prompt=FERRY, max_tokens=12, temperature=0, exit_threshold=0.5)
    saved = reply["compute"]["core_passes_saved"]
    assert saved > 0
    return [reply["text"], f"loops: {reply['trace']['loops']}", f"core passes saved: {saved}"]


def likelihood(server):
    for policy in ["left_to_right", "margin"]:
        body = {"prompt": FERRY, "completion": " at dawn", "diffusion": {"policy": policy}}
        yield f"{policy}: {server.post('/v1/likelihood', **body)['logprob']:.3f}"


def solve(server):
    *grids, answer = server.stream("/v1/solve", puzzle="..3. .4.1 .... 12..", seed=1)
    assert grids
    for grid in grids:
        yield f"segment {grid['segment']}: " + grid["solution"].replace("\n", " ")
    yield from [answer["solution"], "solved"]


def thoughts(server):
    body = {"max_tokens": 8, "temperature": 0, "latent": {"steps": 3}, "trace": True}
    reply = server.post("/generate", prompt="What is 3 times 6?", **body)
    hints = [thought["hint"][0] for before in reply["trace"]["thoughts"] for thought in before]
    # The first thought is there before any step.
    assert len(hints) == 1 + 3
    return [*(f"thought: {hint['token']}" for hint in hints), reply["text"]]


# An example's model, and the lines that it should print.
EXAMPLES = {
    "chat": (GOLDENS / "llama", chat),
    "early_exit": (GOLDENS / "ouro", early_exit),
    "likelihood": (GOLDENS / "llada", likelihood),
    "solve": (ROOT / "server/demos/demo-solver", solve),
    "thoughts": (GOLDENS / "coconut", thoughts),
}


@pytest.fixture(scope="module")
def programs():
    """The Rust examples. tests/run has built them with these same features."""
    flags = ["--locked", "--release", "--workspace", "--examples", "--message-format=json"]
    output = run("cargo", "build", *flags)
    built = [json.loads(line) for line in output.splitlines()]
    return {each["target"]["name"]: each["executable"] for each in built if each.get("executable")}


@pytest.fixture(scope="module", params=EXAMPLES)
def example(request):
    model, lines = EXAMPLES[request.param]
    with Server(model) as server:
        yield request.param, server.url, "".join(f"{line}\n" for line in lines(server))


def test_python(example, package, monkeypatch, capsys):
    name, url, expected = example
    monkeypatch.setenv("GYRE_URL", url)
    runpy.run_path(ROOT / f"clients/python/examples/{name}.py")
    assert capsys.readouterr().out == expected


def test_rust(example, programs):
    name, url, expected = example
    assert run(programs[name], url) == expected


@pytest.mark.parametrize("language", ["python", "rust"])
def test_no_example_is_left_out(language):
    assert {path.stem for path in ROOT.glob(f"clients/{language}/examples/*.*")} == set(EXAMPLES)
