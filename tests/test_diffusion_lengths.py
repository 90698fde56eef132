"""How long a diffusion model's reply is, and what it costs: canvases, the preset and the caches."""

import json

import pytest

from harness import GOLDENS, Server, variant

CHAT = [{"role": "user", "content": "Hello"}]
GREEDY = {"temperature": 0, "ignore_eos": True}
FAST_DLLM = {"cache": "dual", "threshold": 0.9, "block": 32, "canvas": 128}


def test_a_reply_continues_on_further_canvases():
    with Server(GOLDENS / "llada", "--dtype", "f32") as server:
        prompt, chained = [5, 6, 7], []
        for length in (8, 8, 4):
            reply = server.post("/generate", prompt=prompt + chained, max_tokens=length, **GREEDY)
            chained += reply["tokens"]
        body = {"prompt": prompt, "diffusion": {"canvas": 8}, **GREEDY}
        whole = server.post("/generate", max_tokens=20, **body)
        assert (whole["tokens"], whole["finish_reason"]) == (chained, "length")
        assert sorted(whole["trace"]["steps"]) == list(range(20))

        # A cap beyond the context is no obstacle to a reply that ends.
        chunks = server.stream("/generate", max_tokens=9000, stop_token_ids=[chained[10]], **body)
        sent = [token for chunk in chunks for token in chunk["tokens"]]
        assert sent == chained[: chained.index(chained[10]) + 1]

        infill = body | {"max_tokens": 20, "suffix": "end"}
        assert server.request("POST", "/generate", infill).error()["param"] == "diffusion.canvas"


@pytest.mark.parametrize("family", ["llada", "dream"])
def test_the_fast_preset_is_a_set_of_request_defaults(family):
    chat = {"messages": CHAT, "max_tokens": 40, "logprobs": True, **GREEDY}
    scoring = {"prompt": "Once", "completion": " upon a time"}
    with Server(GOLDENS / family) as plain, Server(GOLDENS / family, "--preset", "fast") as fast:
        reply = fast.post("/v1/chat/completions", **chat)
        expected = plain.post("/v1/chat/completions", diffusion=FAST_DLLM, **chat)
        assert (reply["choices"], reply["compute"]) == (expected["choices"], expected["compute"])

        scored, expected = (server.post("/v1/likelihood", **scoring) for server in (fast, plain))
        assert scored["token_logprobs"] == expected["token_logprobs"]

        schema = {"type": "json_schema", "json_schema": {"name": "a", "schema": {"enum": [1, 22]}}}
        reply = fast.post("/v1/chat/completions", messages=CHAT, response_format=schema)
        assert json.loads(reply["choices"][0]["message"]["content"]) in (1, 22)


def test_a_block_causal_chat_runs_to_its_end_token():
    with Server(GOLDENS / "sdar") as server:
        end = server.token("<|im_end|>")
        body = {"messages": CHAT, "min_tokens": 150, "logit_bias": {end: 100}}
        reply = server.post("/v1/chat/completions", **body)
        assert reply["choices"][0]["finish_reason"] == "stop"
        assert reply["usage"]["completion_tokens"] == 151
        # Passes that rerun the whole text stay within --max-request-passes too.
        body = {"messages": CHAT, "logit_bias": {end: 100}, "diffusion": {"cache": "none"}}
        assert server.post("/v1/chat/completions", **body)["usage"]["completion_tokens"] == 1


def test_dream_warns_once_past_its_trained_context():
    with Server(GOLDENS / "dream") as server:
        for length, warnings in [(2047, 0), (2048, 1), (2049, 1)]:
            server.post("/generate", prompt=[5] * length, max_tokens=1)
            assert server.log.read_text().count("trained on a context of 2048") == warnings


def test_gyre_json_can_bound_the_canvas(tmp_path):
    with Server(
        variant("dream", tmp_path, gyre={"diffusion": {"canvas": 8, "steps": 2}})
    ) as server:
        reply = server.post("/generate", prompt="a", max_tokens=24, **GREEDY)
        assert reply["compute"]["steps"] == 6


def test_a_later_turn_on_sdar_comes_from_the_cache():
    # Replies of plain letters read back as the tokens that were generated.
    with Server(GOLDENS / "sdar") as server:
        letters = {server.token(letter): 100 for letter in "abcdefgh"}
        body = {"max_tokens": 60, "logit_bias": letters, "logprobs": True, "seed": 1}
        first = server.post("/v1/chat/completions", messages=CHAT, **body)
        answer = {"role": "assistant", "content": first["choices"][0]["message"]["content"]}
        body["messages"] = [*CHAT, answer, {"role": "user", "content": "Go on"}]
        second = server.post("/v1/chat/completions", **body)
        uncached = server.post("/v1/chat/completions", cache_salt="other", **body)

    assert (second["choices"], second["compute"]) == (uncached["choices"], uncached["compute"])
    cached = [
        reply["usage"]["prompt_tokens_details"]["cached_tokens"] for reply in (second, uncached)
    ]
    assert cached[0] >= first["usage"]["total_tokens"] - 20 > first["usage"]["prompt_tokens"]
    assert cached[1] == 0


@pytest.mark.parametrize("family", ["dream", "llada", "sdar"])
def test_the_checkpoints_max_new_tokens_wins_over_the_familys_length(tmp_path, family):
    with Server(variant(family, tmp_path, generation_config={"max_new_tokens": 9})) as server:
        default, nine, longer = (
            server.post("/generate", prompt=[5, 6], **GREEDY, **length)["tokens"]
            for length in ({}, {"max_tokens": 9}, {"max_tokens": 12})
        )
    assert default == nine
    assert (len(nine), len(longer)) == (9, 12)


def test_a_cap_stays_a_cap_where_no_whole_canvas_fits():
    with Server(GOLDENS / "llada", "--preset", "fast", "--max-model-len", 70) as server:
        capped, exact = (
            server.post("/generate", prompt=[5] * 50, max_tokens=max_tokens, **GREEDY)
            for max_tokens in (4000, 20)
        )
        assert (capped["tokens"], capped["finish_reason"]) == (exact["tokens"], "length")
        full = server.request("POST", "/generate", {"prompt": [5] * 70, "max_tokens": 4000})
        assert full.error()["code"] == "context_length_exceeded"
