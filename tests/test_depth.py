"""The `depth` controls, and the account of compute in a reply."""

import json
from concurrent.futures import ThreadPoolExecutor
from statistics import mean

import pytest

from harness import GOLDENS, Server

BODY = {"prompt": [10, 20, 30], "max_tokens": 24, "temperature": 0, "ignore_eos": True}


def generate(server, **body):
    return server.post("/generate", **BODY | body)


def test_the_default_is_the_model_as_trained(ouro):
    reply = generate(ouro)
    assert reply["trace"] == {"loops": [4] * 24, "steps": list(range(24))}
    assert reply["compute"].pop("kv_bytes") > 0
    # The last token is drawn, but never fed back.
    assert reply["compute"] == {
        "core_passes": 4 * (3 + 23),
        "core_passes_saved": 0,
        "mean_loops": 4,
        "forward_passes": 24,
        "exit": "none",
        "threshold": None,
        "kv": "full",
    }


def test_an_early_exit_saves_what_the_trace_says(ouro):
    reply = generate(ouro, depth={"threshold": 0.3})
    loops, compute = reply["trace"]["loops"], reply["compute"]
    assert (compute["exit"], compute["threshold"], compute["kv"]) == ("gate", 0.3, "last_exited")
    assert compute["mean_loops"] == pytest.approx(mean(loops))
    # The prompt, whose last position gives the first token, always runs every loop.
    assert compute["core_passes"] == 4 * 3 + sum(loops[1:])
    assert 0 < compute["core_passes_saved"] == 4 * 23 - sum(loops[1:])


def test_compute_adds_up_over_choices(ouro):
    one, three = (ouro.post("/v1/completions", **BODY, n=n, max_loops=2)["compute"] for n in [1, 3])
    counts = ["core_passes", "core_passes_saved", "forward_passes", "kv_bytes"]
    assert three == one | {key: 3 * one[key] for key in counts}


def test_top_level_aliases_mean_the_same(ouro):
    nested = generate(ouro, depth={"loops": 3, "min_loops": 2, "threshold": 0.4})
    assert generate(ouro, max_loops=3, min_loops=2, exit_threshold=0.4) == nested
    assert set(nested["trace"]["loops"]) == {2, 3}


@pytest.mark.parametrize(("effort", "loops"), [("none", 1), ("low", 2), ("medium", 3), ("max", 4)])
def test_reasoning_effort_sets_the_loops(ouro, effort, loops):
    assert generate(ouro, reasoning_effort=effort)["compute"]["mean_loops"] == loops


def test_the_operator_can_set_the_default_depth(ouro, tmp_path):
    path = tmp_path / "defaults.json"
    path.write_text(json.dumps({"depth": {"loops": 2}}), encoding="utf-16")
    with Server(GOLDENS / "ouro", "--dtype", "f32", "--model-config", path) as server:
        assert generate(server) == generate(ouro, max_loops=2)
        assert generate(server, max_loops=4) == generate(ouro)


@pytest.mark.parametrize("dtype", ["f32", "bf16"])
@pytest.mark.parametrize(
    "flags", ["", "--batching lockstep", "--threads 1 --max-num-batched-tokens 7 --max-num-seqs 5"]
)
def test_an_answer_does_not_depend_on_the_load(dtype, flags):
    bodies = [
        {"prompt": list(range(5, 8 + 5 * seed)), "max_tokens": 100, "logprobs": 2, "seed": seed}
        | {"temperature": seed % 2, "exit_threshold": [0.2, 0.5, 1][seed % 3]}
        for seed in range(24)
    ]

    def answer(server, body):
        # `usage` says how much of the prompt happened to be cached.
        return generate(server, **body) | {"usage": None}

    with Server(GOLDENS / "ouro", "--dtype", dtype) as server:
        alone = [answer(server, body) for body in bodies]
    loaded = Server(GOLDENS / "ouro", "--dtype", dtype, *flags.split())
    with loaded, ThreadPoolExecutor(len(bodies)) as pool:
        assert list(pool.map(lambda body: answer(loaded, body), bodies)) == alone
