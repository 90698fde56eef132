"""`--kv-cache-dtype int8`: what it costs in accuracy, and what it saves in memory."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from harness import GOLDENS, ONLINE, Server, gyre, variant

INT8 = ["--kv-cache-dtype", "int8"]
F32 = ["--dtype", "f32"]
OURO = json.loads((GOLDENS / "ouro" / "config.json").read_text())
# A key and a value for each KV head of each layer of each loop.
ENTRIES_PER_TOKEN = (
    2 * OURO["num_key_value_heads"] * OURO["num_hidden_layers"] * OURO["total_ut_steps"]
)


def prompt_logprobs(model, prompt, *flags, **body):
    with Server(model, "--device", "cpu", *flags, env=ONLINE) as server:
        scored = server.complete(prompt, max_tokens=0, echo=True, logprobs=0, **body)
    return np.array(scored["logprobs"]["token_logprobs"][1:])


def test_smollm2_keeps_its_perplexity_within_one_percent():
    model = "HuggingFaceTB/SmolLM2-135M-Instruct"
    text = Path(__file__).with_name("prose.txt").read_text()
    exact, rounded = prompt_logprobs(model, text), prompt_logprobs(model, text, *INT8)
    assert 0 < abs(np.exp(exact.mean() - rounded.mean()) - 1) < 0.01
    # Errors of both signs could cancel in the perplexity.
    assert np.abs(rounded - exact).mean() < 0.04


@pytest.mark.parametrize(
    ("name", "depth"),
    [
        ("ouro", {}),
        *[("ouro", {"kv": kv}) for kv in ["last", "first", "recursive"]],
        ("ouro", {"kv": "mean", "prompt_kv": "collapse"}),
        ("huginn", {"loops": 4, "init_scale": 0}),
        ("melt", {}),
        ("ponderlm2", {}),
    ],
)
def test_scores_stay_near_those_of_an_f32_cache(name, depth):
    body = {"prompt": list(range(5, 25)), "completion": list(range(60, 80))}
    body |= {"depth": depth} if depth else {}

    def scores(*flags):
        with Server(GOLDENS / name, "--device", "cpu", *F32, *flags) as server:
            return np.array(server.post("/v1/likelihood", **body)["token_logprobs"])

    exact = scores()
    assert 0 < np.abs(scores(*INT8) - exact).mean() < 0.05 * exact.std()


def test_the_pool_holds_more_tokens_and_says_so():
    token_bytes = ENTRIES_PER_TOKEN * (OURO["head_dim"] + 4)
    flags = ["--device", "cpu", "--kv-cache-size", 320 * token_bytes]
    with Server(GOLDENS / "ouro", *flags, env={"GYRE_KV_CACHE_DTYPE": "int8"}) as server:
        assert re.search(r"an int8 KV pool of .* \(320 tokens\)", server.log.read_text())
        shape = {"block_size": "16", "num_gpu_blocks": "20"}
        assert server.metric("vllm:cache_config_info", **shape) == 1


def test_inspect_counts_a_byte_for_each_value_and_a_scale_for_each_head(tmp_path):
    folder = variant("ouro", tmp_path, config={"head_dim": 128})
    (folder / "model.safetensors").unlink()
    report = " ".join(gyre("inspect", folder, "--max-model-len", 32, *INT8).stdout.split())
    assert "with an int8 KV cache" in report
    assert f"KV cache {32 * ENTRIES_PER_TOKEN * (128 + 4) / 1024:.2f} KiB" in report


def test_an_unknown_type_is_refused_with_the_choices():
    done = gyre("run", GOLDENS / "ouro", "a", "--kv-cache-dtype", "fp8")
    assert done.returncode != 0
    assert "auto, int8" in done.stderr
