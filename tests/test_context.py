"""The context that a server advertises, what it says of its memory, and what it keeps cached."""

import json
import re

import pytest

from harness import GOLDENS, ONLINE, Server, gyre

COMPLETIONS = "/v1/completions"
F32 = ["--dtype", "f32"]
UNITS = {"B": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30}
# Ouro-1.4B's shape.
OURO_CONFIG = {
    "hidden_size": 2048,
    "intermediate_size": 5632,
    "num_hidden_layers": 24,
    "num_attention_heads": 16,
    "num_key_value_heads": 16,
    "head_dim": 128,
    "vocab_size": 49152,
    "max_position_embeddings": 65536,
    "layer_types": None,
    "dtype": "bfloat16",
    "torch_dtype": "bfloat16",
}


def advertised(server):
    return server.request("GET", "/v1/models").json["data"][0]["max_model_len"]


def complete(server, prompt_tokens, max_tokens, **body):
    body |= {"prompt": [10] * prompt_tokens, "max_tokens": max_tokens, "ignore_eos": True}
    return server.request("POST", COMPLETIONS, body)


@pytest.mark.parametrize(
    ("model", "flags"),
    [
        ("ouro", ["--kv-cache-size", "200KiB"]),
        ("ouro", ["--max-model-len", 50]),
        ("huginn", ["--kv-cache-size", "2MiB"]),
        ("melt", ["--kv-cache-size", "48KiB"]),
        ("mor-token", ["--kv-cache-size", "100KiB"]),
        ("ponderlm2", ["--kv-cache-size", "200KiB"]),
        ("mux", ["--kv-cache-size", "48KiB"]),
        ("colar", ["--max-model-len", 120]),
        ("llada", ["--kv-cache-size", "32KiB"]),
        ("llada", ["--kv-cache-size", "64KiB", "--preset", "fast"]),
        ("sdar", ["--kv-cache-size", "48KiB"]),
    ],
    ids=str,
)
def test_the_advertised_context_can_be_used_to_its_end(model, flags):
    with Server(GOLDENS / model, *F32, *flags) as server:
        context = advertised(server)
        assert 8 < context < 256
        assert server.post("/tokenize", prompt="a")["max_model_len"] == context
        for max_tokens in [1, context // 2, context - 1]:
            reply = complete(server, context - max_tokens, max_tokens)
            assert reply.status == 200, reply.text
        # The last token of a reply is never cached, so a pool may have room for just one more.
        error = complete(server, context + 1, 1).error()
        assert error["code"] == "context_length_exceeded"
        assert flags[0] in error["message"]


def test_a_hidden_separator_is_in_no_count():
    with Server("distilbert/distilbert-base-uncased", "--max-model-len", 16, env=ONLINE) as server:
        assert advertised(server) == 15
        # An evaluator fills the advertised context with a long document.
        assert complete(server, 14, 1, echo=True, logprobs=1).status == 200
        message = complete(server, 15, 1).error()["message"]
        assert "is 15 tokens" in message
        assert "16 tokens: 15 in the prompt and 1 to generate" in message


def test_start_up_says_what_fits_and_warns_of_a_short_context(ouro):
    token_bytes = complete(ouro, 64, 1).json["compute"]["kv_bytes"] // 64
    with Server(GOLDENS / "ouro", *F32, "--kv-cache-size", 96 * token_bytes) as server:
        log, message = server.log.read_text(), complete(server, 90, 30).error()["message"]
    assert gyre("--version").stdout.strip() in log
    loaded = re.search(r"in [\d.]+ s: ([\d.]+) KiB of weights, a KV pool of ([\d.]+) KiB", log)
    weight_bytes = (GOLDENS / "ouro" / "model.safetensors").stat().st_size
    assert float(loaded[1]) * 1024 == pytest.approx(weight_bytes, rel=0.05)
    assert float(loaded[2]) * 1024 == 96 * token_bytes
    assert "(96 tokens)" in log
    [warning] = [line for line in log.splitlines() if "WARN" in line]
    assert "from 512 tokens to 96" in warning
    assert "120 tokens" in message
    assert "96 tokens" in message

    # What the warning advises is enough.
    advice = re.search(r"--kv-cache-size of (\w+)", warning)[1]
    with Server(GOLDENS / "ouro", *F32, "--kv-cache-size", advice) as server:
        assert advertised(server) == 512
        assert "WARN" not in server.log.read_text()


def memory(folder, *flags):
    done = gyre("inspect", folder, *flags)
    assert done.returncode == 0, done.stderr
    rows = re.findall(r"^(\w[\w ]*?) +([\d.]+) (\w*B)$", done.stdout.partition("memory")[2], re.M)
    return {name: float(number) * UNITS[unit] for name, number, unit in rows}


def test_inspect_gives_the_memory_for_a_context_and_a_quantisation(tmp_path):
    config = json.loads((GOLDENS / "ouro" / "config.json").read_text()) | OURO_CONFIG
    (tmp_path / "config.json").write_text(json.dumps(config))
    parameters = 1_434_652_673

    whole = memory(tmp_path)
    assert whole["weights"] == pytest.approx(2 * parameters, rel=0.01)
    assert whole["KV cache"] == 65536 * 768 * 1024
    short = memory(tmp_path, "--max-model-len", 4096, "--quantize", "int4")
    assert 4 / 8 < short["weights"] / parameters < 6 / 8
    assert short["KV cache"] == 4096 * 768 * 1024
    parts = short["weights"] + short["KV cache"] + short["activations"]
    assert short["total"] == pytest.approx(parts, rel=0.01)


@pytest.mark.parametrize("model", ["huginn", "llada", "sdar", "ponderlm2"])
def test_inspect_gives_the_cache_that_a_request_really_takes(model):
    needed = memory(GOLDENS / model, *F32, "--max-model-len", 64)["KV cache"]
    with Server(GOLDENS / model, *F32) as server:
        taken = complete(server, 60, 4).json["compute"]["kv_bytes"]
    assert needed == pytest.approx(taken, rel=0.01)


def test_four_users_with_long_prompts_each_find_theirs_again():
    with Server("HuggingFaceTB/SmolLM2-135M-Instruct", env=ONLINE) as server:

        def cached_tokens(user):
            reply = server.post(COMPLETIONS, prompt=[100 + user] * 1201, max_tokens=1)
            return reply["usage"]["prompt_tokens_details"]["cached_tokens"]

        assert [cached_tokens(user) for user in range(4)] == [0] * 4
        assert [cached_tokens(user) for user in range(4)] == [1200] * 4


def test_an_evaluator_scores_a_context_once(ouro):
    def score(ending, cache_salt):
        body = {"max_tokens": 1, "echo": True, "logprobs": 1, "temperature": 0}
        reply = ouro.post(COMPLETIONS, prompt=[*range(100), ending], cache_salt=cache_salt, **body)
        return reply["usage"]["prompt_tokens_details"]["cached_tokens"], reply["choices"]

    score(7, "evaluator")
    (hit, choices), (miss, expected) = score(8, "evaluator"), score(8, "another")
    assert (hit, miss) == (80, 0)
    assert choices == expected
