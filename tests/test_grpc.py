"""gRPC, through Python's client. HTTP's answers, which the goldens check, are the reference."""

import json
import math
import re
import signal

import numpy as np
import pytest

from grpc_client import Client, present
from harness import GOLDENS, PATIENCE, Server, eventually, variant

GENERATE, STREAM = "vllm.Inference/Generate", "vllm.Inference/GenerateStream"
OURS, LIKELIHOOD = "gyre.v1.Gyre/Generate", "gyre.v1.Gyre/Likelihood"
HEALTH = "grpc.health.v1.Health"
IDS = {"output_token_ids": True}
ENDLESS = {"text": "a", "stopping": {"max_new_tokens": 60000, "ignore_eos": True}}
LENGTH, STOP, ABORTED = 1, 2, 3
SERVING, NOT_SERVING = 1, 2


@pytest.fixture(scope="module")
def server(long_ouro, tmp_path_factory):
    warm = variant("llama", tmp_path_factory.mktemp("warm"), generation_config={"temperature": 1.5})
    names = [f"--served-model-name={name}" for name in ["looped", "masked", "warm"]]
    with Server(long_ouro, GOLDENS / "llada", warm, *names, "--grpc-port", 0) as server:
        yield server


@pytest.fixture(scope="module")
def client(server):
    with Client(server) as client:
        yield client


def f32(numbers):
    return [float(np.float32(number)) for number in numbers]


def running(server):
    return server.metric("vllm:num_requests_running", model_name="looped")


def test_reflection_lists_the_services(client):
    services = {"vllm.Inference", "vllm.Control", "gyre.v1.Gyre", HEALTH}
    assert services <= set(client.database.get_services())


def test_the_defaults_are_twenty_greedy_tokens_of_text(server, client):
    response = client.call(GENERATE, text="Once upon")
    assert response.outputs.text == server.complete(max_tokens=20)["text"]
    assert response.prompt_info.num_prompt_tokens == len(server.tokenize(prompt="Once upon"))
    finish = response.outputs.finish_info
    assert (finish.finish_reason, finish.num_output_tokens) == (LENGTH, 20)
    assert not [*response.outputs.token_ids, *response.outputs.logprobs]
    assert not response.prompt_info.token_ids
    assert not client.call(GENERATE, text="a", response={"output_text": False}).outputs.text


def test_a_checkpoint_s_temperature_is_the_default(server, client):
    response = client.call(GENERATE, model="warm", text="Once upon", sampling={"seed": 3})
    warm = server.complete(model="warm", max_tokens=20, seed=3, temperature=1.5)
    assert response.outputs.text == warm["text"]


def test_a_stream_has_the_prompt_first_and_then_the_samples_that_http_draws(server, client):
    random = {"seed": -5, "top_k": 40, "top_p": 0.9, "min_p": 0.001}
    penalties = {"presence_penalty": 0.5, "frequency_penalty": 0.25, "repetition_penalty": 1.25}
    body = {
        "prompt": [10, 20],
        "n": 3,
        "max_tokens": 30,
        "temperature": 1.25,
        **random,
        **penalties,
    }
    reply = server.post("/v1/completions", **body, logit_bias={"9": 3}, return_token_ids=True)
    first, *rest = client.call(
        STREAM,
        token_ids={"ids": [10, 20]},
        temperature=1.25,
        sampling=random | {"num_sequences": 3},
        decoding=penalties | {"logit_bias": {9: 3}},
        stopping={"max_new_tokens": 30},
        response=IDS | {"prompt_token_ids": True},
    )
    assert first.prompt_info.token_ids == [10, 20]
    assert not any(response.HasField("prompt_info") for response in rest)
    for choice in reply["choices"]:
        outputs = [r.outputs for r in rest if r.outputs.index == choice["index"]]
        assert "".join(output.text for output in outputs) == choice["text"]
        assert [token for output in outputs for token in output.token_ids] == choice["token_ids"]
        assert [output for output in outputs if output.HasField("finish_info")] == outputs[-1:]
        assert outputs[-1].finish_info.num_output_tokens == len(choice["token_ids"])


def test_logprobs_have_ranks_and_candidates(server, client):
    wants = IDS | {"output_logprobs": True, "output_candidates": {"top_n": 3}}
    wants |= {"prompt_logprobs": True, "prompt_candidates": {"top_n": 20}, "prompt_token_ids": True}
    response = client.call(GENERATE, text="Once upon", response=wants)
    prompt, output = response.prompt_info, response.outputs
    echo = server.complete(max_tokens=20, echo=True, logprobs=0)
    assert "Once upon" + output.text == echo["text"]
    assert [*prompt.logprobs, *output.logprobs] == f32([0, *echo["logprobs"]["token_logprobs"][1:]])
    assert output.ranks == [1] * 20
    for token, logprob, listed in zip(
        output.token_ids, output.logprobs, output.candidate_tokens, strict=True
    ):
        assert [candidate.rank for candidate in listed.tokens] == [1, 2, 3]
        assert (listed.tokens[0].id, listed.tokens[0].logprob) == (token, logprob)
    for token, rank, listed in zip(
        prompt.token_ids, prompt.ranks, prompt.candidate_tokens, strict=True
    ):
        assert rank == {candidate.id: candidate.rank for candidate in listed.tokens}.get(token, 0)


def test_a_stop_says_what_it_was(server, client):
    def finish(token, **stopping):
        decoding = {"logit_bias": {token: 100}}
        outputs = client.call(GENERATE, text="a", decoding=decoding, stopping=stopping).outputs
        assert outputs.finish_info.finish_reason == STOP
        reason = outputs.finish_info.WhichOneof("stop_reason")
        return reason, getattr(outputs.finish_info, reason), outputs.text

    x = server.token("x")
    assert finish(0) == ("eos_token_id", 0, "")
    assert finish(x, stop_token_ids=[x], min_new_tokens=0) == ("stop_token_id", x, "")
    assert finish(x, stop_strings=["y", "xx"]) == ("stop_string", "xx", "")
    assert finish(x, stop_strings=["xx"], include_stop_strings=True)[2] == "xx"


def test_the_prefix_cache_is_reported_and_can_be_bypassed(client):
    def cached(**kv):
        response = client.call(GENERATE, token_ids={"ids": range(50, 90)}, kv=kv)
        return response.outputs.finish_info.num_cached_tokens

    assert [cached(), cached(), cached(bypass_prefix_cache=True), cached(cache_salt="a")] == [
        0,
        32,
        0,
        0,
    ]


@pytest.mark.parametrize(
    ("model", "controls"),
    [
        ("looped", {"depth": {"threshold": 0.5, "min_loops": 2, "kv": "skip"}}),
        ("looped", {"reasoning_effort": "low"}),
        ("masked", {"diffusion": {"canvas": 8}}),
        ("masked", {"diffusion": {"policy": "margin", "steps": 5, "block": 10, "cache": "dual"}}),
    ],
)
def test_controls_have_the_effect_that_they_have_over_http(server, client, model, controls):
    body = {"prompt": "Once upon", "max_tokens": 20, "temperature": 0, "ignore_eos": True}
    reply = server.post("/generate", model=model, **body, **controls)
    request = {"model": model, "text": "Once upon", "stopping": {"ignore_eos": True}}
    whole = client.call(OURS, request=request, controls=controls)
    parts = client.call(OURS + "Stream", request=request, controls=controls)
    assert whole.response.outputs.text == reply["text"]
    for key in ["loops", "steps"]:
        streamed = [entry for part in parts for entry in getattr(part.trace, key)]
        assert getattr(whole.trace, key) == streamed == reply["trace"][key]
    assert present(whole.compute) == {k: v for k, v in reply["compute"].items() if v is not None}
    assert [part.compute for part in parts if part.HasField("compute")] == [whole.compute]


def test_structured_output_is_honoured(client):
    def text(**decoding):
        return client.call(GENERATE, text="a", decoding=decoding, temperature=1).outputs.text

    assert re.fullmatch(r"[0-9]{3}-[a-c]", text(regex="[0-9]{3}-[a-c]"))
    assert text(choice={"choices": ["yes", "no"]}) in ["yes", "no"]
    assert json.loads(text(json=json.dumps({"enum": [17, "x"]}))) in [17, "x"]
    assert text(json_object=True).lstrip().startswith("{")


def test_a_suffix_is_filled_towards(server, client):
    request = {"model": "masked", "text": "Once upon"}
    filled = client.call(OURS, request=request, suffix={"text": " the end"}).response.outputs
    assert filled.text == server.complete(model="masked", max_tokens=20, suffix=" the end")["text"]


@pytest.mark.parametrize("name", ["depth", "diffusion"])
def test_the_messages_have_every_key_of_the_http_objects(server, client, name):
    # A refusal lists the keys that there are.
    error = server.request("POST", "/generate", {"prompt": "a", name: {"?": 0}}).error()
    keys = set(error["message"].split("expected")[1].split("`")[1::2])
    message = client.pool.FindMessageTypeByName(f"gyre.v1.{name.title()}")
    assert set(message.fields_by_name) - {"rollback_surprisal"} == keys


@pytest.mark.parametrize(
    ("fields", "controls"),
    [
        ({"model": "looped"}, {"depth": {"loops": 2}}),
        ({"model": "masked"}, {"diffusion": {"tokens_per_step": 2}}),
        ({"model": "masked", "method": "elbo", "seed": 7}, {"diffusion": {"samples": 4}}),
    ],
)
def test_likelihoods_are_those_of_http(server, client, fields, controls):
    ids = [10, 20, 30, 40]
    reply = server.post("/v1/likelihood", prompt="Once", completion=ids, **fields, **controls)
    texts = {"prompt": {"text": "Once"}, "completion": {"token_ids": {"ids": ids}}}
    scored = client.call(LIKELIHOOD, **texts, **fields, controls=controls)
    assert (scored.logprob, scored.perplexity) == (reply["logprob"], reply["perplexity"])
    assert (scored.tokens, scored.token_logprobs) == (ids, f32(reply["token_logprobs"]))
    assert (scored.trace.loops, scored.trace.steps) == (reply["loops"], reply["steps"] or [])
    assert scored.compute.core_passes == reply["compute"]["core_passes"]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"text": None}, "prompt"),
        ({"text": None, "token_ids": {"ids": []}}, "prompt"),
        ({"text": None, "token_ids": {"ids": [10**6]}}, "prompt"),
        ({"request_id": "a" * 2000}, "request_id"),
        ({"temperature": math.nan}, "temperature"),
        ({"sampling": {"top_p": math.nan}}, "top_p"),
        ({"sampling": {"min_p": math.inf}}, "min_p"),
        ({"sampling": {"num_sequences": 129}}, "n"),
        ({"decoding": {"repetition_penalty": math.nan}}, "repetition_penalty"),
        ({"decoding": {"logit_bias": {10**6: 1}}}, "logit_bias"),
        ({"decoding": {"allowed_token_ids": [1]}}, "allowed_token_ids"),
        ({"stopping": {"max_new_tokens": 2**32 - 1}}, "maximum context length"),
        ({"stopping": {"thinking_token_budget": 0}}, "thinking_token_budget"),
        ({"response": {"output_logprobs": True, "output_candidates": {"all": True}}}, "top_n"),
        ({"response": {"prompt_logprobs": True, "prompt_candidates": {"top_n": 21}}}, "20"),
        ({"decoding": {"json": "{"}}, "json"),
        ({"decoding": {"grammar": "root ::= 'a'"}}, "grammar"),
        ({"lora_name": "a"}, "lora_name"),
        ({"media": [{}]}, "media"),
        ({"truncate_prompt_tokens": 1}, "truncate_prompt_tokens"),
    ],
)
@pytest.mark.parametrize("method", [GENERATE, STREAM])
def test_a_bad_request_is_an_invalid_argument(client, method, fields, words):
    code, message = client.error(method, **{"text": "a"} | fields)
    assert (code, words in message) == ("INVALID_ARGUMENT", True), message


@pytest.mark.parametrize(
    ("controls", "field"),
    [
        ({"depth": {"exit": "soon"}}, "depth.exit"),
        ({"depth": {"threshold": math.nan}}, "depth.threshold"),
        ({"depth": {"rollback_surprisal": 1}}, "depth.rollback"),
        ({"diffusion": {"steps": 2}}, "diffusion"),
        ({"reasoning_effort": "é" * 10**5}, "reasoning_effort"),
    ],
)
def test_a_bad_control_is_named(client, controls, field):
    code, message = client.error(OURS, request={"text": "a"}, controls=controls)
    assert (code, message.split(":")[0]) == ("INVALID_ARGUMENT", field)


def test_other_refusals_have_their_own_codes(client):
    assert client.error(GENERATE, text="a", model="other")[0] == "NOT_FOUND"
    assert client.error(GENERATE, text="a" * (8 << 20))[0] == "OUT_OF_RANGE"
    assert "GenerateStream" in client.error(GENERATE, text="a", sampling={"num_sequences": 2})[1]
    assert client.error(f"{HEALTH}/Check", service="other")[0] == "NOT_FOUND"
    assert client.error(f"{HEALTH}/Check", service="a" * 5000)[0] == "OUT_OF_RANGE"
    for method in set(client.methods("vllm.Control")) - {"GetServerInfo", "GetModelInfo", "Abort"}:
        assert client.error(f"vllm.Control/{method}")[0] == "UNIMPLEMENTED"


def test_control_describes_the_first_model(server, client, long_ouro):
    model = client.call("vllm.Control/GetModelInfo")
    assert (model.model_id, model.served_model_name) == (str(long_ouro), "looped")
    info = client.call("vllm.Control/GetServerInfo")
    assert (info.max_model_len, info.max_running_requests) == (65536, 256)
    shape = {"block_size": info.kv_block_size, "num_gpu_blocks": info.total_kv_blocks}
    assert server.metric("vllm:cache_config_info", model_name="looped", **shape) == 1


def test_abort_ends_the_calls_with_that_id_and_cancelling_ends_any(server, client):
    whole = client.begin(GENERATE, **ENDLESS, request_id="same")
    stream = client.begin(STREAM, **ENDLESS, request_id="same", sampling={"num_sequences": 2})
    other = client.begin(GENERATE, **ENDLESS)
    eventually(lambda: running(server) == 4)
    client.call("vllm.Control/Abort", request_ids=["same", "unknown", ""])
    outputs = [whole.result().outputs, *(response.outputs for response in stream)]
    ends = [(o.index, o.finish_info.finish_reason) for o in outputs if o.HasField("finish_info")]
    assert ends == [(0, ABORTED), (0, ABORTED), (1, ABORTED)]
    eventually(lambda: running(server) == 1)
    assert other.cancel()
    eventually(lambda: running(server) == 0)


def test_the_key_and_the_limits_are_those_of_http(long_ouro):
    limits = ["--max-num-seqs=1", "--max-queued-seqs=1", "--max-request-passes=250000"]
    with (
        Server(long_ouro, "--grpc-port", 0, "--api-key", "sesame", *limits) as server,
        Client(server, "sesam") as stranger,
        Client(server, "sesame") as client,
    ):
        assert stranger.call(f"{HEALTH}/Check").status == SERVING
        for service in ["vllm.Inference", "vllm.Control", "gyre.v1.Gyre"]:
            for method in stranger.methods(service):
                assert stranger.error(f"{service}/{method}")[0] == "UNAUTHENTICATED"

        code, message = client.error(OURS, request=ENDLESS, controls={"depth": {"loops": 5}})
        assert (code, "300000 core passes" in message) == ("INVALID_ARGUMENT", True)
        calls = [client.begin(STREAM, **ENDLESS)]
        next(calls[0])
        calls.append(client.begin(STREAM, **ENDLESS))
        eventually(lambda: server.metric("vllm:num_requests_waiting") == 1)
        assert client.error(STREAM, text="a")[0] == "RESOURCE_EXHAUSTED"


def test_a_client_that_stops_reading_is_dropped(long_ouro):
    wants = {"output_logprobs": True, "output_candidates": {"top_n": 20}}
    server = Server(long_ouro, "--grpc-port", 0, "--client-timeout", 0.2)
    with server, Client(server, options=[("grpc.http2.bdp_probe", 0)]) as client:
        stalled = client.begin(STREAM, **ENDLESS, sampling={"num_sequences": 64}, response=wants)
        next(stalled)
        eventually(lambda: "stopped reading" in server.log.read_text())
        eventually(lambda: server.metric("vllm:kv_cache_usage_perc") == 0)
        assert client.call(GENERATE, text="a").outputs.num_tokens
        assert stalled.code().name == "CANCELLED"


def test_a_drain_shows_in_health_and_its_deadline_in_the_calls(long_ouro):
    flags = ["--grpc-port", 0, "--shutdown-timeout", 1, "--log-format", "json"]
    with Server(long_ouro, *flags) as server, Client(server) as client:
        watch = client.begin(f"{HEALTH}/Watch")
        assert next(watch).status == SERVING
        whole = client.begin(GENERATE, **ENDLESS, request_id="mine")
        stream = client.begin(STREAM, **ENDLESS)
        eventually(lambda: server.metric("vllm:num_requests_running") == 2)
        server.process.send_signal(signal.SIGTERM)
        assert next(watch).status == NOT_SERVING
        watch.cancel()
        with pytest.raises(Exception, match="shutting down"):
            list(stream)
        assert [call.code().name for call in [whole, stream]] == ["UNAVAILABLE"] * 2
        assert whole.details() == "the server is shutting down"
        client.channel.close()
        assert server.process.wait(PATIENCE) == 0
        lines = map(json.loads, server.log.read_text().splitlines())
        [line] = [line for line in lines if line.get("span", {}).get("grpc_request_id") == "mine"]
        assert (line["path"], line["grpc_status"]) == (f"/{GENERATE}", 14)
