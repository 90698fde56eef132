"""Requests just under every limit, among small ones. GYRE_SOAK_SECONDS=600 makes it a real soak.

Run it with `-s` to see the figures.
"""

import asyncio
import json
import re
import time
from collections import Counter, defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from io import BytesIO
from itertools import count
from random import Random
from statistics import median

import aiohttp
import grpc
import pytest

from grpc_client import Client
from harness import JSON, PATIENCE, Server, eventually, memory_cap
from large_requests import (
    CHAT,
    COMPLETIONS,
    GENERATE,
    HI,
    MAKERS,
    MAX_BODY_BYTES,
    PUZZLE,
    SECONDS,
    SOLVE,
    checkpoints,
)

MIB = 1 << 20
# The budget is the least that docs/memory.md gives for 8 MiB of text, so that it often fills.
BUDGET_MIB, POOL_MIB = 640, 160
# What docs/memory.md allows beyond the weights, the pool and the budget.
UNCHARGED_MIB = 512
# This also counts what is mapped and never touched, such as most of each thread's stack.
DATA_CAP_MIB = 2048
CLIENT_TIMEOUT = 5
# The stalled uploads and the calls on one connection take over half of these.
MAX_OPEN_REQUESTS = 1024
NUM_STALLED = 256
NUM_LARGE_CLIENTS = 8

SMALL = {"prompt": [40, 41, 42, 7], "max_tokens": 4, "seed": 1, "logprobs": 1}
SMALL_REQUESTS = {
    "plain": (COMPLETIONS, SMALL | {"model": "plain"}),
    "regex": (COMPLETIONS, SMALL | {"model": "plain", "guided_regex": "[a-f]{3}-[0-9]+"}),
    "looped": (COMPLETIONS, SMALL | {"model": "looped", "depth": {"threshold": 0.5}}),
    "masked": (COMPLETIONS, SMALL | {"model": "masked"}),
    "latent": (COMPLETIONS, SMALL | {"model": "latent", "prompt": "1+1"}),
    "chat": (CHAT, {"messages": HI, "max_tokens": 4, "seed": 1, "logprobs": True}),
    "solve": (SOLVE, {"puzzle": PUZZLE, "segments": 1, "seed": 1}),
    "grpc": (
        GENERATE,
        {
            "text": "Once",
            "stopping": {"max_new_tokens": 4},
            "response": {"output_token_ids": True, "output_logprobs": True},
        },
    ),
}

# What may become of a large request. Any other outcome fails the test.
ACCEPTED, REFUSED_AS_DUE, TOLD_TO_RETRY = "accepted", "refused as due", "told to retry"

UPLOAD = f"POST {COMPLETIONS} HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\n"
# What each kind of stalled client sends before it stops.
STALLS = {
    "half_sent_headers": UPLOAD + "X-Padding: " + "a" * 30_000,
    "stalled_uploads": f"{UPLOAD}Content-Length: {MAX_BODY_BYTES}\r\n\r\n" + " " * 30_000,
}


class RefusedError(Exception):
    """An error from either protocol that is not the server's own fault."""

    def __init__(self, message, is_retryable):
        super().__init__(message)
        self.is_retryable = is_retryable


async def check_status(reply):
    if reply.status != 200:
        message = await reply.text()
        assert reply.status in (400, 413, 429), message
        raise RefusedError(message, is_retryable=reply.status == 429)


async def wait_for_grpc(function):
    """The result of one of a gRPC call's blocking methods."""
    try:
        return await asyncio.to_thread(function)
    except grpc.RpcError as error:
        code = error.code().name
        if code not in ("INVALID_ARGUMENT", "OUT_OF_RANGE", "RESOURCE_EXHAUSTED"):
            raise
        raise RefusedError(error.details(), is_retryable=code == "RESOURCE_EXHAUSTED") from None


def linger_seconds(dice):
    """How long a client stays before it hangs up. Now and then it outstays its timeout."""
    return min(dice.expovariate(1 / 2), 3 * CLIENT_TIMEOUT)


def pause_seconds(dice):
    """How long a client waits between reads: not at all, a little, or for good."""
    return dice.choice([0, 0, 0.1, PATIENCE])


def budget_gauges(metrics, name):
    """For each share, the largest value over the models, which share all but activations."""
    values = Counter()
    pattern = rf'^gyre_request_memory_{name}{{.*kind="(\w+)".*}} (\S+)$'
    for share, value in re.findall(pattern, metrics, re.MULTILINE):
        values[share] = max(values[share], float(value))
    return values


class Soak:
    def __init__(self, server, session, small_grpc, large_grpc):
        self.server, self.session = server, session
        self.small_grpc, self.large_grpc = small_grpc, large_grpc
        # The kinds of large request take turns, and each is with one client at a time.
        self.kinds = {make.__name__: make for make in MAKERS} | STALLS
        self.turns = deque(Random(0).sample(list(self.kinds), len(self.kinds)))
        self.dice = {kind: Random(kind) for kind in self.kinds}
        self.outcomes = defaultdict(Counter)
        self.small_seconds = defaultdict(list)
        self.num_small_retries = 0
        self.most_used, self.most_waiting = Counter(), Counter()

    async def run(self):
        solo = {name: await self.ask(*request) for name, request in SMALL_REQUESTS.items()}
        async with asyncio.TaskGroup() as group:
            clients = [self.send_large_requests() for _ in range(NUM_LARGE_CLIENTS)]
            clients += [self.send_small_requests(name, answer) for name, answer in solo.items()]
            tasks = [group.create_task(client) for client in [*clients, self.watch_budget()]]
            await asyncio.sleep(SECONDS)
            # A slow machine gets more time, so that it tests no less.
            deadline = time.monotonic() + PATIENCE
            while self.untested_kinds() and time.monotonic() < deadline:
                await asyncio.sleep(0.1)
            for task in tasks:
                task.cancel()

    def untested_kinds(self):
        return [kind for kind in self.kinds if set(self.outcomes[kind]) <= {TOLD_TO_RETRY}]

    async def watch_budget(self):
        while True:
            async with self.session.get("/health") as health:
                assert health.status == 200
            async with self.session.get("/metrics") as reply:
                metrics = await reply.text()
            self.most_used |= budget_gauges(metrics, "used_bytes")
            self.most_waiting |= budget_gauges(metrics, "waiting")
            await asyncio.sleep(0.2)

    async def ask(self, route, body):
        """What a small request's reply must have under any load."""
        if route == GENERATE:
            outputs = (await wait_for_grpc(self.small_grpc.begin(route, **body).result)).outputs
            return list(outputs.token_ids), list(outputs.logprobs)
        async with self.session.post(route, json=body) as reply:
            await check_status(reply)
            return (await reply.json())["tokens" if route == SOLVE else "choices"]

    async def send_small_requests(self, name, solo_answer):
        while True:
            began = time.monotonic()
            while (answer := await self.ask_unless_queue_is_full(SMALL_REQUESTS[name])) is None:
                self.num_small_retries += 1
                await asyncio.sleep(0.1)
            self.small_seconds[name].append(time.monotonic() - began)
            assert answer == solo_answer, name
            await asyncio.sleep(0.2)

    async def ask_unless_queue_is_full(self, request):
        """A small request may find its model's queue full, but must never lack memory."""
        try:
            return await self.ask(*request)
        except RefusedError as error:
            if error.is_retryable and "the queue is full" in str(error):
                return None
            raise

    async def send_large_requests(self):
        while True:
            kind = self.turns.popleft()
            dice = self.dice[kind]
            if kind in STALLS:
                await self.stall(kind, linger_seconds(dice))
            else:
                request = self.kinds[kind](dice)
                copies = [Random(dice.random()) for _ in range(request.copies)]
                await asyncio.gather(*(self.send(kind, request, own) for own in copies))
            if kind in self.untested_kinds():
                await asyncio.sleep(0.5)
                self.turns.appendleft(kind)
            else:
                self.turns.append(kind)

    async def stall(self, kind, seconds):
        with ExitStack() as connections:
            for _ in range(NUM_STALLED):
                _, writer = await asyncio.open_connection("127.0.0.1", self.server.port)
                connections.callback(writer.transport.abort)
                writer.write(STALLS[kind].encode())
            await asyncio.sleep(1)
            self.outcomes[kind][ACCEPTED] += NUM_STALLED
            await asyncio.sleep(seconds)

    async def send(self, kind, request, dice):
        def accepted():
            assert request.refusal is None, f"{kind} was not refused"
            self.outcomes[kind][ACCEPTED] += 1

        send = self.send_http if request.route.startswith("/") else self.send_grpc
        try:
            await send(request, accepted, linger_seconds(dice), pause_seconds(dice))
        except RefusedError as error:
            if error.is_retryable:
                outcome = TOLD_TO_RETRY
            elif request.refusal is not None and request.refusal in str(error):
                outcome = REFUSED_AS_DUE
            else:
                outcome = f"wrongly refused: {error}"
            self.outcomes[kind][outcome] += 1

    async def send_http(self, request, accepted, linger, pause):
        body = request.body
        data = BytesIO(body if isinstance(body, bytes) else json.dumps(body).encode())
        async with self.session.post(request.route, data=data, headers=JSON) as reply:
            await check_status(reply)
            accepted()
            ending = b""
            # The server may drop a client that pauses, but no other.
            dropped = [aiohttp.ClientError] if pause else []
            with suppress(TimeoutError, *dropped):
                async with asyncio.timeout(linger):
                    async for piece in reply.content.iter_any():
                        ending = (ending + piece)[-2000:]
                        await asyncio.sleep(pause)
            assert b'"server_error"' not in ending, ending

    async def send_grpc(self, request, accepted, linger, pause):
        call = self.large_grpc.begin(request.route, **request.body)
        try:
            if not request.route.endswith("Stream"):
                await wait_for_grpc(call.result)
                return accepted()
            # An accepted stream has headers. A refusal has only trailers, which `next` raises.
            if not await wait_for_grpc(call.initial_metadata):
                await wait_for_grpc(lambda: next(call))
            accepted()
            # A stream that outgrows the budget ends with a refusal.
            with suppress(TimeoutError, RefusedError):
                async with asyncio.timeout(min(linger, CLIENT_TIMEOUT / 2) if pause else linger):
                    while await wait_for_grpc(lambda: next(call, None)) is not None:
                        await asyncio.sleep(pause)
        finally:
            call.cancel()

    def report(self, limits):
        for kind, outcomes in sorted(self.outcomes.items()):
            print(f"{kind:36}", ", ".join(f"{total} {name}" for name, total in outcomes.items()))
        for share, limit in limits.items():
            used, waiting = self.most_used[share] / MIB, self.most_waiting[share]
            print(f"{share:12} at most {used:.0f} of {limit / MIB:.0f} MiB, {waiting:.0f} waiting")
        for name, seconds in sorted(self.small_seconds.items()):
            times = f"median {median(seconds):.3f} s, slowest {max(seconds):.3f} s"
            print(f"small {name:8} {len(seconds)} answers, {times}")
        print(f"those times include {self.num_small_retries} retries at a full queue")


async def run_soak(server, small_grpc, large_grpc):
    # Each gRPC call that is being waited for takes a thread.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(MAX_OPEN_REQUESTS))
    connector = aiohttp.TCPConnector(limit=0, force_close=True)
    timeout = aiohttp.ClientTimeout(total=PATIENCE)
    async with aiohttp.ClientSession(server.url, connector=connector, timeout=timeout) as session:
        soak = Soak(server, session, small_grpc, large_grpc)
        await soak.run()
    return soak


def is_at_rest(server, new_regex):
    # Unused grammars stay in a cache, which is cut to a quarter of their share at each new one.
    server.complete(guided_regex=new_regex, max_tokens=1)
    metrics = server.request("GET", "/metrics").text
    used, limits = budget_gauges(metrics, "used_bytes"), budget_gauges(metrics, "limit_bytes")
    cached_bytes = used.pop("grammars")
    engines = r"^vllm:(?:num_requests_running|num_requests_waiting|kv_cache_usage_perc){.*} (\S+)$"
    gauges = [*used.values(), *budget_gauges(metrics, "waiting").values()]
    gauges += map(float, re.findall(engines, metrics, re.MULTILINE))
    return cached_bytes <= limits["grammars"] / 4 + MIB and not any(gauges)


def weight_bytes(log):
    units = {"": 1, "Ki": 1 << 10, "Mi": MIB}
    sizes = re.findall(r"([\d.]+) (\w*)B of weights", log)
    return sum(float(number) * units[unit] for number, unit in sizes)


@pytest.fixture
def server(tmp_path):
    models = checkpoints(tmp_path)
    flags = [f"--served-model-name={name}" for name in models]
    flags += [f"--request-memory={BUDGET_MIB}MiB", f"--kv-cache-size={POOL_MIB}MiB"]
    flags += [f"--client-timeout={CLIENT_TIMEOUT}", f"--max-open-requests={MAX_OPEN_REQUESTS}"]
    flags += ["--device=cpu", "--grpc-port=0"]
    with Server(*models.values(), *flags, under=memory_cap(DATA_CAP_MIB)) as server:
        yield server


def test_requests_at_every_limit_stay_within_the_budget_and_spare_small_ones(server):
    limits = budget_gauges(server.request("GET", "/metrics").text, "limit_bytes")
    allowed_mib = weight_bytes(server.log.read_text()) / MIB + POOL_MIB + BUDGET_MIB + UNCHARGED_MIB
    any_length = [("grpc.max_receive_message_length", -1)]
    with Client(server) as small_grpc, Client(server, options=any_length) as large_grpc:
        soak = asyncio.run(run_soak(server, small_grpc, large_grpc))
    soak.report(limits)
    peak_mib = server.peak_memory() / MIB
    print(f"peak memory was {peak_mib:.0f} MiB, of {allowed_mib:.0f} MiB allowed")

    assert peak_mib <= allowed_mib
    assert not re.findall(r".*(?:\bERROR\b|\bstatus=5\d\d).*", server.log.read_text())
    # A server could keep its memory low by turning everything away.
    assert not soak.untested_kinds()
    assert set(soak.small_seconds) == set(SMALL_REQUESTS)
    assert set().union(*soak.outcomes.values()) <= {ACCEPTED, REFUSED_AS_DUE, TOLD_TO_RETRY}
    retry_rates = [counts[TOLD_TO_RETRY] / counts.total() for counts in soak.outcomes.values()]
    assert sum(retry_rates) < len(retry_rates) / 2
    assert soak.most_waiting.total() > 0, "the budget never filled"
    assert all(soak.most_used[share] <= limit for share, limit in limits.items())
    new_regexes = map(str, count())
    eventually(lambda: is_at_rest(server, next(new_regexes)))
