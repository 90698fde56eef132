"""The server's life: keys, queues, hang-ups, metrics and shutdown."""

import json
import select
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import openai
import pytest

from harness import GOLDENS, JSON, PATIENCE, Server, eventually

ROUTE = "/v1/completions"
# Hours of work, of which most sequences wait in the queue.
ENDLESS = {"prompt": [10], "max_tokens": 60000, "n": 128, "ignore_eos": True}
GAUGES = ["vllm:num_requests_running", "vllm:num_requests_waiting", "vllm:kv_cache_usage_perc"]


def load(server):
    return [server.metric(name) for name in GAUGES]


def test_models_are_listed_and_found_by_a_name_with_a_slash(ouro):
    [model] = ouro.sdk().models.list().data
    assert (model.id, model.root, model.max_model_len) == ("tiny/ouro", str(GOLDENS / "ouro"), 512)
    assert ouro.sdk().models.retrieve("tiny/ouro") == model
    assert ouro.request("GET", "/v1/models/tiny/ouro").json == model.to_dict()


def test_text_survives_the_tokenizer_routes(llama):
    reply = llama.post("/tokenize", prompt="the é 😀")
    assert (reply["count"], reply["max_model_len"]) == (len(reply["tokens"]), 512)
    text = llama.post("/detokenize", tokens=reply["tokens"])["prompt"]
    assert text == "<|begin_of_text|>the é 😀"
    config = json.loads((GOLDENS / "llama" / "tokenizer_config.json").read_text())
    keys = ["eos_token", "bos_token", "pad_token", "chat_template"]
    assert llama.request("GET", "/tokenizer_info").json == {key: config.get(key) for key in keys}


def test_the_key_guards_every_route_but_health_and_metrics():
    with Server(GOLDENS / "llama", env={"GYRE_API_KEY": "sesame"}) as server:
        assert server.sdk("sesame").models.list().data
        for key in ["sesam", "sesame2", "Sesame"]:
            with pytest.raises(openai.AuthenticationError):
                server.sdk(key).models.list()
        posts = [ROUTE, "/v1/chat/completions", "/generate", "/v1/generate", "/v1/likelihood"]
        posts += ["/tokenize", "/detokenize"]
        for path in [*posts, "/v1/models", "/v1/models/x", "/tokenizer_info"]:
            response = server.request("POST" if path in posts else "GET", path)
            assert response.error(401)["code"] == "invalid_api_key"
        assert [server.request("GET", path).status for path in ["/health", "/metrics"]] == [200] * 2


def test_requests_may_share_a_client_given_id(ouro):
    body = {"prompt": "Once", "max_tokens": 100, "seed": 0, "request_id": "same"}
    headers = JSON | {"X-Request-Id": "same"}
    with ThreadPoolExecutor(8) as pool:
        replies = list(
            pool.map(lambda _: ouro.request("POST", ROUTE, body, headers).json, range(8))
        )
    assert len({reply["id"] for reply in replies}) == 8
    assert all(reply["choices"] == replies[0]["choices"] for reply in replies)


@pytest.mark.parametrize("stream", [False, True])
def test_a_hang_up_frees_running_and_queued_work(long_ouro, stream):
    with Server(long_ouro, "--max-num-seqs", 4) as server:
        with server.begin("POST", ROUTE, ENDLESS | {"stream": stream}):
            eventually(lambda: load(server)[:2] == [4, 124])
            assert 0 < load(server)[2] <= 1
        eventually(lambda: load(server) == [0, 0, 0])
        eventually(lambda: server.metric("vllm:request_success_total", finished_reason="abort"))


def test_a_hang_up_leaves_its_neighbours_unchanged(long_ouro):
    body = {"max_tokens": 1500, "ignore_eos": True, "logprobs": 1}
    with Server(long_ouro) as server, ThreadPoolExecutor(1) as pool:
        alone = server.complete(**body)
        neighbour = pool.submit(server.complete, **body)
        for _ in range(20):
            with server.begin("POST", ROUTE, ENDLESS | {"n": 2, "stream": True}) as connection:
                assert connection.getresponse().readline().startswith(b"data: ")
        assert neighbour.result() == alone


def test_a_full_queue_says_to_retry(long_ouro):
    flood = ENDLESS | {"prompt": [[10]] * 8, "max_tokens": 20000}
    with Server(long_ouro, "--max-num-seqs", 1) as server:
        with server.begin("POST", ROUTE, flood):
            eventually(lambda: load(server)[:2] == [1, 1023])
            response = server.request("POST", ROUTE, ENDLESS | {"n": 2, "stream": True})
            assert response.error(429)["type"] == "rate_limit_error"
            assert response.headers["Retry-After"] == "1"
        eventually(lambda: load(server) == [0, 0, 0])
        assert server.complete()["token_ids"]


def test_a_queued_stream_sends_no_role_early_and_comments_only_if_asked(long_ouro):
    chat = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 1, "stream": True}
    server = Server(long_ouro, "--max-num-seqs", 1, "--sse-keep-alive", 0.01)
    with server, server.begin("POST", ROUTE, ENDLESS):
        eventually(lambda: load(server)[:2] == [1, 127])
        with server.begin("POST", "/v1/chat/completions", chat) as connection:
            assert connection.getresponse().read(9) == b":\n\n" * 3


def test_huge_prompts_hold_up_neither_health_nor_small_requests():
    huge = json.dumps({"prompt": "a b " * 400_000}).encode()
    server = Server(GOLDENS / "ouro", env={"TOKIO_WORKER_THREADS": "1"})
    with server, ExitStack() as stack:
        slow = [stack.enter_context(server.begin("POST", ROUTE, huge)) for _ in range(3)]
        assert server.request("GET", "/health").status == 200
        assert server.tokenize(prompt="a")
        answered, _, _ = select.select([connection.sock for connection in slow], [], [], 0)
        assert answered == []
        assert [connection.getresponse().status for connection in slow] == [400] * 3


def test_preemption_changes_no_answer(ouro):
    body = {"prompt": [10, 20], "n": 8, "max_tokens": 126, "seed": 0, "ignore_eos": True}
    body |= {"logprobs": 1}
    roomy = ouro.post(ROUTE, **body)
    pool = roomy["compute"]["kv_bytes"] // 4
    with Server(GOLDENS / "ouro", "--dtype", "f32", "--kv-cache-size", pool) as server:
        cramped = server.post(ROUTE, **body)
        assert (cramped["choices"], cramped["compute"]) == (roomy["choices"], roomy["compute"])
        assert server.metric("vllm:num_preemptions_total") > 0


@pytest.mark.parametrize("on", [True, False])
def test_a_prompt_is_reused_by_requests_with_the_same_salt(on):
    body = {"prompt": list(range(5, 45)), "n": 2, "seed": 0, "logprobs": 1}
    with Server(GOLDENS / "ouro", "--prefix-cache-size", "1MiB" if on else 0) as server:
        replies = [server.post(ROUTE, **body, cache_salt=salt) for salt in "aab"]
        cached = [reply["usage"]["prompt_tokens_details"]["cached_tokens"] for reply in replies]
        # Whole pages of 16 tokens are shared.
        assert cached == [0, 32 * on, 0]
        assert replies[0]["choices"] == replies[1]["choices"] == replies[2]["choices"]
        assert server.metric("vllm:prefix_cache_queries_total") == 6 * 40 * on
        assert 2 * 32 * on <= server.metric("vllm:prefix_cache_hits_total") <= 4 * 32 * on
        eventually(lambda: load(server) == [0, 0, 0])


def test_speculation_changes_no_answer():
    answers, drafts = [], {}
    # The biases keep the text to two tokens, so that lookups find matches.
    request = {"max_tokens": 100, "ignore_eos": True, "logprobs": 1, "logit_bias": {10: 50, 11: 50}}
    for mode in ["auto", "loops", "ngram", "off"]:
        with Server(GOLDENS / "ouro", "--speculate", mode) as server:
            answers.append(server.complete(**request))
            total, looked_up = (
                server.metric(f"gyre_{source}draft_tokens_total") for source in ["", "ngram_"]
            )
            assert server.metric("gyre_accepted_draft_tokens_total") <= total
            assert server.metric("gyre_accepted_ngram_draft_tokens_total") <= looked_up
            drafts[mode] = (total > looked_up, looked_up > 0)
    assert answers == [answers[0]] * 4
    assert any(drafts.pop("auto"))
    assert drafts == {"loops": (True, False), "ngram": (False, True), "off": (False, False)}


def test_metrics_count_what_was_served():
    name = 'a "b"\\'
    with Server(GOLDENS / "ouro", "--served-model-name", name, "--speculate", "off") as server:

        def series():
            lines = server.request("GET", "/metrics").text.splitlines()
            return [line.rsplit(" ", 1)[0] for line in lines if not line.startswith("#")]

        at_start = series()
        assert all(r'model_name="a \"b\"\\"' in line and 'engine="0"' in line for line in at_start)
        server.complete([10, 20, 30], max_tokens=5, ignore_eos=True, max_loops=3)
        server.complete([10], logit_bias={"0": 100})
        assert series() == at_start

        for name, labels, value in [
            ("vllm:prompt_tokens_total", {}, 4),
            ("vllm:generation_tokens_total", {}, 6),
            ("vllm:request_success_total", {"finished_reason": "length"}, 1),
            ("vllm:request_success_total", {"finished_reason": "stop"}, 1),
            ("vllm:request_success_total", {"finished_reason": "abort"}, 0),
            ("vllm:time_to_first_token_seconds_count", {}, 2),
            ("vllm:inter_token_latency_seconds_count", {}, 4),
            ("vllm:request_time_per_output_token_seconds_count", {}, 1),
            ("vllm:e2e_request_latency_seconds_bucket", {"le": "+Inf"}, 2),
            ("vllm:request_queue_time_seconds_count", {}, 2),
            ("vllm:request_prefill_time_seconds_count", {}, 2),
            ("vllm:request_decode_time_seconds_count", {}, 2),
            ("vllm:request_prompt_tokens_sum", {}, 4),
            ("vllm:request_generation_tokens_sum", {}, 6),
            ("vllm:cache_config_info", {}, 1),
            ("gyre_exit_depth_bucket", {"le": "3"}, 5),
            ("gyre_exit_depth_bucket", {"le": "4"}, 6),
            ("gyre_core_passes_total", {}, 7 * 3 + 4),
            ("gyre_loops_saved_total", {}, 7),
            ("gyre_pass_rows_sum", {"stage": "core"}, 7 * 3 + 4),
        ]:
            assert server.metric(name, **labels) == value, name


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_lets_replies_finish_and_refuses_new_ones(long_ouro, number):
    short = {"prompt": [10], "max_tokens": 5, "ignore_eos": True}
    with Server(long_ouro, "--max-num-seqs", 1) as server:
        # Until the endless request hangs up, the short one waits behind it.
        with server.begin("POST", ROUTE, ENDLESS) as blocker:
            eventually(lambda: load(server)[:2] == [1, 127])
            with server.begin("POST", ROUTE, short) as waiting:
                eventually(lambda: load(server)[1] == 128)
                server.process.send_signal(number)
                eventually(lambda: server.request("GET", "/health").status == 503)
                assert server.request("POST", ROUTE, short).error(503)["type"] == "server_error"
                blocker.close()
                assert json.load(waiting.getresponse())["usage"]["completion_tokens"] == 5
        assert server.process.wait(PATIENCE) == 0
        assert "cutting off" not in server.log.read_text()
