"""256 clients of every temper on mixed models. GYRE_SOAK_SECONDS=1200 makes it a real soak."""

import asyncio
import http.client
import json
import os
import random
import re
import time
from collections import Counter
from pathlib import Path

import aiohttp
import pytest

from harness import GOLDENS, PATIENCE, Server, eventually

CLIENTS = 256
SECONDS = float(os.environ.get("GYRE_SOAK_SECONDS", 10))
MODELS = {name: GOLDENS / name for name in ["ouro", "llada", "mux"]} | {"sudoku": "demo-solver"}
CONTROLS = [
    {"model": "ouro"},
    {"model": "ouro", "n": 2},
    {"model": "ouro", "depth": {"threshold": 0.5}},
    {"model": "ouro", "depth": {"threshold": 0.3, "kv": "backfill"}},
    {"model": "ouro", "guided_regex": "[a-f]{3}-[0-9]+"},
    {"model": "llada", "diffusion": {"tokens_per_step": 4}},
    {"model": "llada", "diffusion": {"threshold": 0.1, "cache": "dual", "block": 4}},
    {"model": "mux", "latent": {"steps": 3}},
]
BAD = [
    b"{",
    b"[" * 500,
    b'{"prompt": []}',
    b'{"prompt": [99999]}',
    b'{"prompt": "a", "model": "other"}',
    b'{"prompt": "a", "depth": {"loops": 0}}',
]


def questions():
    for seed in range(4):
        prompt = [*range(40, 40 + 9 * seed), 7, seed]
        for controls in CONTROLS:
            body = {"prompt": prompt, "max_tokens": 8 + 4 * seed, "seed": seed, "logprobs": 1}
            yield "/v1/completions", body | controls
        puzzle = {"model": "sudoku", "puzzle": "1... ..2. .3.. ...4", "seed": seed}
        yield "/v1/solve", puzzle | {"restarts": 1 + seed, "segments": 2, "trace": True}


def gist(replies):
    """What a reply, or the chunks of a stream, must have under any load."""
    if replies[-1]["object"] == "solution":
        return replies[-1]["tokens"], replies[-1]["trace"]
    choices = {}
    for choice in (choice for reply in replies for choice in reply["choices"]):
        text, logprobs = choices.get(choice["index"], ("", []))
        more = (choice["logprobs"] or {}).get("token_logprobs", [])
        choices[choice["index"]] = text + choice["text"], logprobs + more
    return choices


async def behave(session, dice, solo):
    """Does one thing that a client might, and says what."""
    (path, body), answer = dice.choice(solo)
    [temper] = dice.choices(["plain", "stream", "slow", "hang up", "bad"], [4, 3, 1, 1, 1])
    if temper == "bad":
        headers = {"Content-Type": "application/json"}
        async with session.post(path, data=dice.choice(BAD), headers=headers) as reply:
            assert reply.status in (400, 404), await reply.text()
        return temper
    async with session.post(path, json=body | {"stream": temper != "plain"}) as reply:
        assert reply.status == 200, await reply.text()
        if temper == "hang up":
            await asyncio.sleep(dice.random() / 5)
            reply.close()
            return temper
        replies = [await reply.json()] if temper == "plain" else []
        async for line in reply.content:
            if line.startswith(b"data: {"):
                replies.append(json.loads(line.removeprefix(b"data: ")))
                await asyncio.sleep(0.05 if temper == "slow" else 0)
    assert gist(replies) == answer, body
    return temper


async def crowd(server, solo, seed, seconds):
    end, seen = time.monotonic() + seconds, Counter()

    async def client(dice):
        while True:
            temper = await behave(session, dice, solo)
            seen[temper] += 1
            if time.monotonic() > end:
                return

    connector, timeout = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout(total=PATIENCE)
    async with aiohttp.ClientSession(server.url, connector=connector, timeout=timeout) as session:
        await asyncio.gather(*(client(random.Random(seed + n)) for n in range(CLIENTS)))
    return seen


def resident_mib(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s+(\d+)", status)[1]) / 1024


@pytest.fixture
def server():
    names = [word for name in MODELS for word in ["--served-model-name", name]]
    # The pool is small, so that requests are preempted.
    with Server(*MODELS.values(), *names, "--kv-cache-size", "8MiB") as server:
        yield server


def test_a_crowd_gets_solo_answers_in_flat_memory(server):
    solo = [((path, body), gist([server.post(path, **body)])) for path, body in questions()]
    seen = asyncio.run(crowd(server, solo, 0, SECONDS / 3))
    warm = resident_mib(server)
    seen += asyncio.run(crowd(server, solo, CLIENTS, SECONDS * 2 / 3))
    print(f"{seen}; {warm:.0f} MiB when warm, and {resident_mib(server):.0f} MiB at the end")

    assert len(seen) == 5
    assert resident_mib(server) < warm + 48
    assert server.metric("vllm:num_preemptions_total", model_name="ouro") > 0
    for gauge in ["num_requests_running", "num_requests_waiting", "kv_cache_usage_perc"]:
        for name in MODELS:
            eventually(lambda g=gauge, n=name: server.metric(f"vllm:{g}", model_name=n) == 0)


def test_a_connection_costs_little_memory(server):
    before = resident_mib(server)
    connections = [http.client.HTTPConnection("127.0.0.1", server.port) for _ in range(CLIENTS)]
    for connection in connections:
        connection.request("GET", "/health")
        assert connection.getresponse().status == 200
    assert resident_mib(server) < before + CLIENTS / 8
