"""The budget of memory: no request within the limits takes the server past it, or past its cap."""

import http.client
import json
import random
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from grpc_client import Client
from harness import (
    GOLDENS,
    JSON,
    PATIENCE,
    ROOT,
    Server,
    eventually,
    failure,
    gyre,
    memory_cap,
    variant,
)

MIB = 1 << 20
ROUTE, CHAT = "/v1/completions", "/v1/chat/completions"
GENERATE, STREAM = "vllm.Inference/Generate", "vllm.Inference/GenerateStream"
KINDS = ["bodies", "parsing", "tokenizing", "stop_lists", "grammars", "replies", "activations"]
# Each byte is a word, which is the most that tokenising can cost.
DIGITS = "1,2,3,4,5,6,7,8,9,0\n"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    config = {"max_position_embeddings": 65536}
    return variant("llama", tmp_path_factory.mktemp("long"), config=config)


def capped(model, *flags, budget="1GiB"):
    """A server that would abort if it took much more than its budget."""
    flags = ["--request-memory", budget, "--kv-cache-size=64MiB", "--grpc-port=0", *flags]
    return Server(model, "--threads=1", "--device=cpu", *flags, under=memory_cap(1280))


def gauge(server, name, kind):
    return server.metric(f"gyre_request_memory_{name}", kind=kind)


def wait_until_all_is_given_back(server):
    eventually(lambda: all(gauge(server, "used_bytes", kind) == 0 for kind in KINDS))


def connect(server, framing):
    """A connection that has sent a request's headers, and has little room for a reply."""
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.settimeout(PATIENCE)
    connection.connect(("127.0.0.1", server.port))
    head = (
        f"POST {ROUTE} HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\n{framing}\r\n\r\n"
    )
    connection.sendall(head.encode())
    return connection


def post_unread(server, body):
    data = json.dumps(body).encode()
    connection = connect(server, f"Content-Length: {len(data)}")
    connection.sendall(data)
    return connection


@pytest.mark.parametrize("framing", [f"Content-Length: {8 * MIB}", "Transfer-Encoding: chunked"])
def test_stalled_uploads_wait_for_room_and_small_requests_pass_them(model, framing):
    with capped(model) as server, Client(server) as client:
        with ExitStack() as uploads:
            for _ in range(200):
                upload = uploads.enter_context(connect(server, framing))
                upload.sendall(b"7f0000\r\n" + b" " * 20000)
            eventually(lambda: gauge(server, "waiting", "bodies") == 200 - 6)
            assert gauge(server, "used_bytes", "bodies") == 6 * 8 * MIB
            assert server.complete()["token_ids"]
            assert server.post(ROUTE, prompt="a", padding=" " * 100_000)["choices"]
            assert client.call(GENERATE, text="a").outputs.num_tokens
            large = client.begin(GENERATE, text="a", lora_name="a" * 3 * MIB)
            eventually(lambda: gauge(server, "waiting", "bodies") == 200 - 6 + 1)
        assert "lora_name" in large.exception().details()
        wait_until_all_is_given_back(server)


def test_large_bodies_take_turns(model):
    padded = {"prompt": "a", "max_tokens": 1, "padding": " " * (8 * MIB - 100)}
    body = json.dumps(padded).encode()
    with capped(model) as server, Client(server) as client, ThreadPoolExecutor(24) as pool:
        calls = [client.begin(GENERATE, text="a", lora_name="a" * 7 * MIB) for _ in range(24)]
        responses = pool.map(lambda _: server.request("POST", ROUTE, body), range(24))
        assert [response.status for response in responses] == [200] * 24
        assert all("lora_name" in call.exception().details() for call in calls)


def test_a_wait_for_room_ends_in_a_429(model):
    endless = {"prompt": [10], "max_tokens": 60000, "ignore_eos": True, "n": 2, "logprobs": 20}
    with (
        capped(model, "--client-timeout=0.2", budget="256MiB") as server,
        Client(server) as client,
        server.begin("POST", ROUTE, endless),
    ):
        eventually(lambda: gauge(server, "used_bytes", "replies") > 0)
        response = server.request("POST", ROUTE, endless)
        assert "--request-memory" in response.error(429)["message"]
        assert response.headers["Retry-After"] == "1"
        long = {"text": "a", "stopping": {"max_new_tokens": 10000}}
        wordy = {"output_logprobs": True, "output_candidates": {"top_n": 20}}
        assert client.error(GENERATE, **long, response=wordy)[0] == "RESOURCE_EXHAUSTED"
        # Without candidates, the same call pays only for its first tokens in advance.
        long["stopping"]["stop_token_ids"] = list(range(256))
        assert client.call(GENERATE, **long, response={"output_logprobs": True})
        assert server.complete()["token_ids"]


def test_a_body_that_would_swell_in_parsing_is_refused_unparsed(model):
    swelling = b"[" + b"[0]," * (2 * MIB - 100) + b"[]]"
    with capped(model) as server, Client(server) as client:
        before = server.peak_memory()
        for path, field in [
            (ROUTE, "prompt"),
            (CHAT, "messages"),
            ("/generate", "template"),
            ("/v1/likelihood", "completion"),
            ("/v1/solve", "tokens"),
            ("/tokenize", "messages"),
            ("/detokenize", "tokens"),
        ]:
            body = b'{"%s": %s}' % (field.encode(), swelling)
            error = server.request("POST", path, body).error(413)
            assert error["code"] == "memory_limit_exceeded"
            assert "--request-memory" in error["message"]
        code, message = client.error("vllm.Control/Abort", request_ids=[""] * MIB)
        assert (code, "--request-memory" in message) == ("OUT_OF_RANGE", True)
        assert server.peak_memory() - before < 64 * MIB


def test_a_text_beyond_the_context_is_refused_without_being_tokenised_whole(model):
    text = DIGITS * 390_000
    with capped(model, "--max-model-len=8192") as server, Client(server) as client:
        before = server.peak_memory()
        for path, body in [
            (ROUTE, {"prompt": text}),
            (CHAT, {"messages": [{"role": "user", "content": text}]}),
            ("/v1/likelihood", {"prompt": "a", "completion": text}),
        ]:
            error = server.request("POST", path, body).error()
            assert error["code"] == "context_length_exceeded"
            assert int(re.search(r"at least (\d+) tokens", error["message"])[1]) < 100_000
        assert "maximum context length is 8192" in client.error(GENERATE, text=text)[1]
        assert server.peak_memory() - before < 200 * MIB


def test_many_prompts_are_not_all_tokenised_at_once(model):
    body = {"prompt": DIGITS * 1600}
    with capped(model, "--max-model-len=64") as server, ThreadPoolExecutor(64) as pool:
        before = server.peak_memory()
        responses = pool.map(lambda _: server.request("POST", ROUTE, body), range(64))
        assert {response.error()["code"] for response in responses} == {"context_length_exceeded"}
        assert server.peak_memory() - before < 256 * MIB


def test_a_long_text_gets_the_ids_that_it_would_get_whole(model):
    # No word spans the ends of a paragraph, and one alone is short enough to be tokenised whole.
    paragraph = "A " + (ROOT / "tests" / "prose.txt").read_text()[:3000] + " 1234567 é語😀.\n"
    text = paragraph * 200
    with capped(model, budget="256MiB") as server:
        plain = server.tokenize(prompt=text, add_special_tokens=False)
        assert plain == server.tokenize(prompt=paragraph, add_special_tokens=False) * 200
        assert server.tokenize(prompt=text) == server.tokenize(prompt="") + plain
        assert server.post("/detokenize", tokens=plain)["prompt"] == text
        wait_until_all_is_given_back(server)


def test_stop_lists_are_held_once_at_about_their_size(model):
    stop = [f"{index:4}" * 1024 for index in range(256)]
    body = {"prompt": [10], "max_tokens": 60000, "min_tokens": 60000, "stop": stop, "n": 8}
    with capped(model) as server, ExitStack() as requests:
        for _ in range(4):
            requests.enter_context(server.begin("POST", ROUTE, body | {"stream": True}))
        eventually(lambda: server.metric("vllm:num_requests_running") == 4 * 8)
        assert 4 * MIB < gauge(server, "used_bytes", "stop_lists") < 4.5 * MIB
        assert gauge(server, "used_bytes", "parsing") == 0
        requests.close()
        wait_until_all_is_given_back(server)


def test_a_scored_echo_is_small_and_is_charged_until_it_has_been_read(model):
    rng = random.Random(0)
    prompts = [rng.choices(range(10, 99), k=100) for _ in range(400)]
    body = {"prompt": prompts, "echo": True, "logprobs": 20, "max_tokens": 0}
    with capped(model, "--prefix-cache-size=0", "--max-num-seqs=4") as server:
        [first] = server.post(ROUTE, **body | {"prompt": prompts[0]})["choices"]
        before = server.peak_memory()
        with post_unread(server, body) as reader:
            response = http.client.HTTPResponse(reader)
            response.begin()
            assert gauge(server, "used_bytes", "replies") > 40_000 * 20 * 8
            choices = json.load(response)["choices"]
        assert (len(choices), choices[0]) == (400, first)
        assert server.peak_memory() - before < 40_000 * 800
        wait_until_all_is_given_back(server)


def test_a_reply_that_could_never_fit_is_refused_at_once(model):
    with capped(model, budget="128MiB") as server, Client(server) as client:
        for body in [
            {"prompt": [10] * 5000, "n": 128, "echo": True, "logprobs": 20},
            {"prompt": [10], "n": 128, "max_tokens": 5000, "logprobs": 20},
        ]:
            error = server.request("POST", ROUTE, body).error()
            assert error["code"] == "memory_limit_exceeded"
            assert "--request-memory" in error["message"]
        ids = {"ids": [10] * 30000}
        wants = {"prompt_logprobs": True, "prompt_candidates": {"top_n": 20}}
        code, message = client.error(GENERATE, token_ids=ids, response=wants)
        assert (code, "--request-memory" in message) == ("INVALID_ARGUMENT", True)
        assert server.metric("vllm:prompt_tokens_total") == 0


def test_requests_without_max_tokens_are_not_charged_for_the_whole_context(model):
    body = {"messages": [{"role": "user", "content": "a"}], "logit_bias": {"10": 100}}
    with capped(model, budget="128MiB") as server, ExitStack() as requests:
        for _ in range(64):
            requests.enter_context(server.begin("POST", CHAT, body))
        eventually(lambda: server.metric("vllm:num_requests_running") == 64)


def test_tokens_that_a_slow_reader_leaves_are_charged_until_there_is_no_room(model):
    body = {"prompt": [10], "max_tokens": 60000, "ignore_eos": True, "n": 64, "logprobs": 20}
    with capped(model, budget="64MiB") as server, Client(server) as client:

        def wait_for_the_end():
            eventually(lambda: server.metric("vllm:num_requests_running") > 0)
            eventually(lambda: server.metric("vllm:num_requests_running") == 0)

        with post_unread(server, body | {"stream": True}) as reader:
            wait_for_the_end()
            response = http.client.HTTPResponse(reader)
            response.begin()
            *_, error, done, _ = response.read().decode().split("\n\n")
        assert ("--request-memory" in error, done) == (True, "data: [DONE]")
        wait_until_all_is_given_back(server)
        assert client.call(STREAM, text="a")


def test_a_request_of_many_prompts_joins_a_queue_that_is_in_use(model):
    endless = {"prompt": [10], "max_tokens": 60000, "ignore_eos": True, "stream": True}
    with capped(model, "--max-num-seqs=1", "--max-queued-seqs=8") as server, ExitStack() as others:
        others.enter_context(server.begin("POST", ROUTE, endless | {"n": 2}))
        eventually(lambda: server.metric("vllm:num_requests_running") == 1)
        with server.begin("POST", ROUTE, {"prompt": [[10]] * 8, "max_tokens": 1}) as batch:
            eventually(lambda: server.metric("vllm:num_requests_waiting") == 9)
            assert server.request("POST", ROUTE, {"prompt": [[10]] * 2}, JSON).status == 429
            # The batch leaves an eighth of the queue to small requests, and no more.
            with server.begin("POST", ROUTE, {"prompt": "a", "max_tokens": 1}) as small:
                eventually(lambda: server.metric("vllm:num_requests_waiting") == 10)
                assert server.request("POST", ROUTE, {"prompt": "a"}, JSON).status == 429
                others.close()
                assert small.getresponse().status == 200
            assert len(json.load(batch.getresponse())["choices"]) == 8


def test_a_small_request_does_not_wait_for_a_batch_of_short_prompts(model):
    prompts = [random.Random(seed).choices(range(10, 99), k=200) for seed in range(1000)]
    with capped(model) as server, server.begin("POST", ROUTE, {"prompt": prompts, "max_tokens": 1}):
        eventually(lambda: server.metric("vllm:num_requests_waiting") > 0)
        assert server.complete(max_tokens=1)["token_ids"]
        assert server.metric("vllm:num_requests_waiting") > 0


def test_a_list_of_prompts_is_refused_at_the_first_that_is_too_long(model):
    # The last prompt would be refused for a reason of its own, if it were ever tokenised.
    with capped(model, "--max-model-len=64") as server:
        body = {"prompt": [DIGITS * 100, DIGITS * 100_000]}
        error = server.request("POST", ROUTE, body).error()
        assert error["code"] == "context_length_exceeded"
        assert "at least" not in error["message"]


def test_the_default_budget_has_room_for_a_canvas_and_a_small_one_names_its_limit():
    body = {"prompt": [10] * 4000, "max_tokens": 2, "diffusion": {"steps": 1}}
    flags = ["--device=cpu", "--threads=1"]
    with Server(GOLDENS / "llada", *flags, under=memory_cap(512)) as server:
        assert server.request("POST", ROUTE, body).status == 200
    with Server(GOLDENS / "llada", *flags, "--request-memory=64MiB") as server:
        assert server.request("POST", ROUTE, body).error()["code"] == "memory_limit_exceeded"


@pytest.mark.parametrize("option", ["-d", "-v"])
def test_the_default_pool_and_budget_fit_a_resource_limit_together(option):
    under = ["bash", "-c", f'ulimit {option} {3 << 20}; exec "$@"', "bash"]
    with Server(GOLDENS / "ouro", "--device=cpu", "--threads=1", under=under) as server:
        assert server.complete()["token_ids"]
        budget = sum(gauge(server, "limit_bytes", kind) for kind in KINDS)
        log = server.log.read_text()
    number, unit = re.search(r"KV pool of ([\d.]+) ([MG])iB", log).groups()
    pool = float(number) * MIB * (1024 if unit == "G" else 1)
    assert 256 * MIB < budget < pool < 3072 * MIB - 512 * MIB - budget
    assert "(--request-memory)" in log


def test_flags_that_cannot_fit_are_refused():
    flags = ["--port=0", "--device=cpu", "--kv-cache-size=512MiB", "--request-memory=768MiB"]
    line = failure("serve", GOLDENS / "ouro", *flags, under=memory_cap(1024))
    assert all(words in line for words in ["--request-memory is 768.00 MiB", "may use 1.00 GiB"])
    assert "at least 64MiB" in gyre("serve", "absent", "--request-memory=1MiB").stderr
