"""A bad request gets a 4xx that names the field, streamed or not, and harms nothing."""

import openai
import pytest

from harness import GOLDENS, Server

COMPLETIONS, CHAT, GENERATE = "/v1/completions", "/v1/chat/completions", "/generate"
HI = [{"role": "user", "content": "Hi"}]
GOOD = {"prompt": "Once", "messages": HI, "max_tokens": 4}
PICTURE = {"type": "image_url", "image_url": {"url": "data:,"}}
BAD_CALL = {"function": {"name": "f", "arguments": "{"}}

ON_EVERY_ROUTE = [
    ("model", {"model": 7}),
    ("max_tokens", {"max_tokens": -1}),
    ("max_tokens", {"max_tokens": "4"}),
    ("min_tokens", {"min_tokens": 5}),
    ("temperature", {"temperature": -0.1}),
    ("temperature", {"temperature": 2.1}),
    ("top_p", {"top_p": 1.5}),
    ("top_k", {"top_k": -2}),
    ("min_p", {"min_p": 2}),
    ("presence_penalty", {"presence_penalty": 3}),
    ("frequency_penalty", {"frequency_penalty": -3}),
    ("repetition_penalty", {"repetition_penalty": 0}),
    ("repetition_penalty", {"repetition_penalty": 1e300}),
    ("n", {"n": 0}),
    ("n", {"n": 129}),
    ("seed", {"seed": 1.5}),
    ("seed", {"seed": 2**64}),
    ("stop", {"stop": ""}),
    ("stop", {"stop": [1]}),
    ("stop", {"stop": ["x"] * 257}),
    ("stop_token_ids", {"stop_token_ids": [288]}),
    ("stop_token_ids[1]", {"stop_token_ids": [1, -1]}),
    ("logit_bias", {"logit_bias": {"288": 1}}),
    ("logit_bias", {"logit_bias": {"word": 1}}),
    ("logit_bias", {"logit_bias": {"5": 101}}),
    ("reasoning_effort", {"reasoning_effort": "heroic"}),
    ("cache_salt", {"cache_salt": "x" * 1025}),
    ("depth", {"depth": 3}),
    ("depth", {"depth": [3] + [None] * 12}),
    ("priority", {"priority": "high"}),
    ("stop_token_ids", {"stop_token_ids": [7] * 1025}),
    ("logit_bias", {"logit_bias": {"0" * (i // 100) + str(i % 100): 1 for i in range(4097)}}),
    ("min_tokens", {"min_tokens": 3, "stop_token_ids": list(range(288))}),
    ("depth.loop", {"depth": {"loop": 2}}),
    ("depth.loops", {"depth": {"loops": 0}}),
    ("depth.exit", {"depth": {"exit": "door"}}),
    ("depth.threshold", {"depth": {"threshold": -1}}),
    ("max_loops", {"depth": {"loops": 2}, "max_loops": 3}),
    ("diffusion", {"diffusion": {}}),
    ("latent", {"latent": {"steps": 2}}),
    ("best_of", {"best_of": 2}),
    ("suffix", {"suffix": "end"}),
    ("response_format", {"response_format": "json"}),
    ("guided_grammar", {"guided_grammar": 'root ::= "a"'}),
]
ON_PROMPTS = [
    *(("prompt", {"prompt": p}) for p in [None, "", [], [[]], 7, [288], [-1], [2**40], ["a", ""]]),
    ("logprobs", {"logprobs": 21}),
    ("logprobs", {"logprobs": True}),
]
ON_CHAT = [
    ("messages", {"messages": None}),
    ("messages", {"messages": []}),
    ("messages[0].role", {"messages": [{"role": "oracle", "content": "Hi"}]}),
    ("messages[0].content", {"messages": [{"role": "user"}]}),
    ("messages[0].content", {"messages": [{"role": "user", "content": [PICTURE]}]}),
    ("messages[0].tool_calls", {"messages": [{"role": "assistant", "tool_calls": [BAD_CALL]}]}),
    ("max_completion_tokens", {"max_completion_tokens": 0}),
    ("top_logprobs", {"top_logprobs": 2}),
    ("top_logprobs", {"logprobs": True, "top_logprobs": 21}),
    ("tools", {"tools": [{"type": "function", "function": {"name": "f"}}]}),
    ("tool_choice", {"tool_choice": "required"}),
    ("continue_final_message", {"continue_final_message": True, "add_generation_prompt": True}),
]
CASES = [
    *((route, *case) for route in [COMPLETIONS, CHAT, GENERATE] for case in ON_EVERY_ROUTE),
    *((route, *case) for route in [COMPLETIONS, GENERATE] for case in ON_PROMPTS),
    *((CHAT, *case) for case in ON_CHAT),
    (COMPLETIONS, "prompt", {"prompt": ["a"] * 9, "n": 128}),
    (GENERATE, "n", {"n": 2}),
    ("/tokenize", "prompt", {"messages": None, "prompt": [1]}),
    ("/detokenize", "tokens", {"tokens": [288]}),
]


@pytest.mark.parametrize(("route", "field", "change"), CASES)
def test_the_error_names_the_field(ouro, route, field, change):
    for stream in [False, True]:
        error = ouro.request("POST", route, GOOD | change | {"stream": stream}).error()
        assert (error["type"], error["param"]) == ("invalid_request_error", field)
        assert field in error["message"]
    assert ouro.post(COMPLETIONS, **GOOD)["choices"]


@pytest.mark.parametrize("route", [COMPLETIONS, CHAT])
@pytest.mark.parametrize("change", [{"reasoning_effort": "low"}, {"depth": {"loops": 2}}])
def test_a_plain_model_refuses_a_dial_that_it_lacks(llama, route, change):
    [field] = change
    assert llama.request("POST", route, GOOD | change).error()["param"].startswith(field)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(("length", "max_tokens"), [(513, 0), (500, 13), (1, 2**64 - 1)])
def test_what_cannot_fit_the_context_is_refused_before_any_header(ouro, stream, length, max_tokens):
    body = {"prompt": [10] * length, "max_tokens": max_tokens, "stream": stream}
    error = ouro.request("POST", COMPLETIONS, body).error()
    assert error["code"] == "context_length_exceeded"
    assert "512" in error["message"]


def test_what_cannot_fit_the_pool_is_refused_counting_every_loop(ouro):
    body = {"prompt": [10] * 100, "max_tokens": 28, "ignore_eos": True}
    needed = ouro.post(COMPLETIONS, **body)["compute"]["kv_bytes"]
    with Server(GOLDENS / "ouro", "--dtype", "f32", "--kv-cache-size", needed // 2) as server:
        error = server.request("POST", COMPLETIONS, body).error()
        assert error["code"] == "context_length_exceeded"
        assert server.post(COMPLETIONS, **body, max_loops=1)["usage"]["completion_tokens"] == 28


def test_an_unknown_model_is_not_found(ouro):
    with pytest.raises(openai.NotFoundError) as refusal:
        ouro.sdk().completions.create(model="other", prompt="Once")
    assert refusal.value.code == "model_not_found"
    assert ouro.request("GET", "/v1/models/other").error(404)["code"] == "model_not_found"


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b"\xff", b'{"prompt": "\\ud800"}', b"[" * 9999])
def test_a_body_that_is_no_json_object_is_refused(ouro, body):
    assert "JSON" in ouro.request("POST", COMPLETIONS, body).error()["message"]


def test_the_frameworks_own_refusals_have_the_same_shape(ouro):
    wrong_type = ouro.request("POST", COMPLETIONS, GOOD, {"Content-Type": "text/plain"})
    assert "application/json" in wrong_type.error()["message"]
    assert "/v2" in ouro.request("GET", "/v2").error(404)["message"]
    assert "GET" in ouro.request("GET", COMPLETIONS).error(405)["message"]
    assert "UTF-8" in ouro.request("GET", "/v1/models/%ff").error()["message"]
    assert "bytes" in ouro.request("POST", COMPLETIONS, b" " * (2**23 + 1)).error(413)["message"]
