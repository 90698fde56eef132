"""vllm-router in front of two replicas, with the flags that it has on Kubernetes."""

import re
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from harness import PATIENCE, Server, eventually, free_port

from .tools import container, daemon, manifest

ROUTE = "/v1/completions"
HI = [{"role": "user", "content": "Hi"}]
ENDLESS = {"prompt": [10], "max_tokens": 60000, "n": 128, "ignore_eos": True}


@contextmanager
def router(urls, model):
    # Fixed addresses on loopback take the place of the cluster's.
    placed = ("--host", "--port", "--prometheus-", "--service-discovery", "--selector")
    flags = container(manifest("Deployment", "gyre-router"))["args"]
    port = free_port()
    flags = [
        *(flag for flag in flags if not flag.startswith(placed)),
        *("--host=127.0.0.1", f"--port={port}", "--worker-urls", *urls),
        *("--prometheus-host=127.0.0.1", f"--prometheus-port={free_port()}"),
    ]
    # For gRPC workers it tokenises by itself.
    env = {"VLLM_ROUTER_TOKENIZER": str(model)}
    with daemon("vllm-router", *flags, port=port, ready="/readiness", env=env) as endpoint:
        yield endpoint


@contextmanager
def fleet(model, scheme):
    with ExitStack() as stack:
        flags = ["--max-num-seqs", 1, "--grpc-port", 0]
        replicas = [stack.enter_context(Server(model, *flags)) for _ in range(2)]
        urls = [re.search(rf"{scheme}://[\d.:]+", each.log.read_text())[0] for each in replicas]
        yield stack.enter_context(router(urls, model)), *replicas


@pytest.fixture(scope="module")
def shared(long_ouro):
    with fleet(long_ouro, "http") as servers:
        yield servers


def prompt(number):
    """Ids, which gRPC workers need. No two begin alike, so no prefix cache draws one to it."""
    return [10 + number, 20, 30]


def ask(server, number):
    """A completion's text. Every other one is streamed."""
    body = {"prompt": prompt(number), "max_tokens": 16, "seed": number}
    chunks = server.stream(ROUTE, **body) if number % 2 else [server.post(ROUTE, **body)]
    assert chunks[-1]["choices"][0]["finish_reason"]
    # Where the router decodes, it drops a last character that is cut short.
    return "".join(chunk["choices"][0]["text"] for chunk in chunks).rstrip("\ufffd")


def load(replica):
    return sum(replica.metric(f"vllm:num_requests_{state}") for state in ["running", "waiting"])


def test_requests_that_overlap_are_spread(shared):
    front, *replicas = shared
    with ExitStack() as requests:
        for number in range(8):
            body = {"prompt": prompt(number), "max_tokens": 60000, "ignore_eos": True}
            requests.enter_context(front.begin("POST", ROUTE, body | {"stream": True}))
            eventually(lambda sent=number + 1: sum(map(load, replicas)) == sent)
        assert [load(replica) for replica in replicas] == [4, 4]
    # A client's hang-up passes through the router.
    eventually(lambda: sum(map(load, replicas)) == 0)


def test_bad_requests_do_not_shut_out_a_replica(shared):
    for _ in range(20):
        assert shared[0].request("POST", ROUTE, {"prompt": "a", "n": 0}).status == 400
    assert ask(shared[0], 0) == ask(shared[1], 0)


@pytest.mark.parametrize(
    ("route", "body"),
    [
        (ROUTE, {"prompt": "Once", "trace": True}),
        ("/v1/chat/completions", {"messages": HI, "trace": True}),
        ("/v1/generate", {"prompt": "Once"}),
        ("/v1/likelihood", {"prompt": "Once", "completion": " upon"}),
    ],
)
def test_our_routes_and_controls_pass_through(shared, route, body):
    body = body | {"max_tokens": 4, "seed": 1, "depth": {"loops": 2}}
    routed, direct = (server.post(route, **body) for server in shared[:2])
    assert routed["compute"]["mean_loops"] == 2
    own = {"id": None, "created": None, "usage": None}
    assert routed | own == direct | own


def test_the_routers_probes_answer(shared):
    probes = container(manifest("Deployment", "gyre-router"))
    for probe in ["readinessProbe", "livenessProbe"]:
        assert shared[0].request("GET", probes[probe]["httpGet"]["path"]).status == 200


@pytest.mark.parametrize("scheme", ["http", "grpc"])
def test_no_request_is_lost_when_a_replica_drains(long_ouro, scheme):
    with fleet(long_ouro, scheme) as (front, leaving, staying), ThreadPoolExecutor(12) as pool:
        # Until this hangs up, whatever reaches the replica waits there, and the drain cannot end.
        with leaving.begin("POST", ROUTE, ENDLESS):
            eventually(lambda: load(leaving) == 128)
            before = [pool.submit(ask, front, number) for number in range(12)]
            eventually(lambda: load(leaving) - 128 + sum(reply.done() for reply in before) == 12)
            assert load(leaving) > 128
            leaving.process.send_signal(signal.SIGTERM)
            eventually(lambda: leaving.request("GET", "/health").status == 503)
            during = [ask(front, number) for number in range(12, 24)]
        assert leaving.process.wait(PATIENCE) == 0
        after = [ask(front, number) for number in range(24, 36)]
        texts = [reply.result() for reply in before] + during + after
        assert texts == [ask(staying, number) for number in range(36)]
