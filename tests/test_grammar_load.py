"""Grammars under load: their memory, and the wait for the compiler."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from grpc_client import Client
from harness import GOLDENS, Server, eventually, memory_cap

COMPLETIONS = "/v1/completions"
GENERATE = "vllm.Inference/Generate"
# A lexer for these takes 3 MiB, so a copy for each of 256 sequences would pass the cap.
WORDS = [f"w{n * 7919}" for n in range(10_000)]


@pytest.fixture(scope="module")
def server():
    flags = ["--request-memory", "512MiB", "--kv-cache-size", "32MiB", "--grpc-port", 0]
    with Server(GOLDENS / "ouro", *flags, "--threads", 1, under=memory_cap(1024)) as server:
        yield server


def record(prefix, length):
    names = [f"field_{prefix}_{n}" for n in range(length)]
    return {"properties": {name: {"type": "string"} for name in names}, "required": names}


def used(server, kind):
    return server.metric("gyre_request_memory_used_bytes", kind=kind)


def test_sequences_do_not_each_copy_their_lexer(server):
    before = server.peak_memory()
    body = {"prompt": ["a", "b"], "n": 128, "max_tokens": 12, "seed": 1}
    choices = server.post(COMPLETIONS, **body, guided_json={"enum": WORDS})["choices"]
    assert {json.loads(choice["text"]) for choice in choices} <= set(WORDS)
    with Client(server) as client:
        decoding = {"json": json.dumps({"enum": WORDS[1:]})}
        calls = [client.begin(GENERATE, text="a", decoding=decoding) for _ in range(64)]
        assert {json.loads(call.result().outputs.text) for call in calls} <= set(WORDS)
    assert server.peak_memory() - before < 150 << 20


def test_an_answer_is_the_same_beside_others_that_share_its_grammar(server):
    def text(seed):
        regex = "[a-f]*[aeb][a-f]{200}"
        body = {"prompt": "a", "max_tokens": 60, "seed": seed, "guided_regex": regex}
        return server.post(COMPLETIONS, **body)["choices"][0]["text"]

    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(text, range(8)))
    assert together[:3] == [text(seed) for seed in range(3)]


def test_a_queue_of_large_grammars_holds_up_nothing_and_leaves_with_its_clients(server):
    finished = server.metric("gyre_core_passes_total")
    with ExitStack() as connections, Client(server) as client:
        for n in range(30):
            body = {"prompt": "a", "max_tokens": 1, "guided_json": record(n, 1500)}
            connections.enter_context(server.begin("POST", COMPLETIONS, body))
        schemas = [json.dumps(record(n, 1500)) for n in range(30, 60)]
        calls = [client.begin(GENERATE, text="a", decoding={"json": s}) for s in schemas]
        eventually(lambda: server.metric("gyre_core_passes_total") > finished)

        assert server.complete(max_tokens=2)["finish_reason"] == "length"
        assert server.complete("a long prompt " * 9, guided_regex="[0-9]{3}")["text"].isdigit()
        assert not all(call.done() for call in calls)
        for call in calls:
            call.cancel()
    eventually(lambda: used(server, "parsing") == 0)
    assert server.log.read_text().count("hung up") >= 10


def test_a_grammar_that_could_never_fit_is_refused_by_the_limits_name():
    with Server(GOLDENS / "ouro", "--request-memory", "128MiB", "--grpc-port", 0) as server:
        body = {"prompt": "a", "guided_json": {"enum": WORDS}}
        message = server.request("POST", COMPLETIONS, body).error()["message"]
        assert "its grammar" in message
        assert "--request-memory" in message
        with Client(server) as client:
            decoding = {"json": json.dumps({"enum": WORDS})}
            assert "its grammar" in client.error(GENERATE, text="a", decoding=decoding)[1]
        assert server.complete(guided_choice=["well"])["text"] == "well"
