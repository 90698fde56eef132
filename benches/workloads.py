"""The benchmarks' standard workloads, and how their speed is measured."""

import json
import random
import statistics
import time
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from serving import OPENER

Body = dict[str, object]

PASSAGE = Path(__file__).resolve().parent.parent / "tests" / "prose.txt"
TOPICS = ["a lighthouse keeper", "a lost dog", "a night train", "a village bakery", "an old map"]


@dataclass
class Workload:
    clients: int
    # Makes the requests of one round.
    requests: Callable[[random.Random], list[Body]]
    # Which tokens count. With "decoding" the time runs from the first token, so the prompt is free.
    counts: Literal["prompt", "output", "decoding"] = "output"


def random_tokens(rng: random.Random, count: int) -> list[int]:
    return [rng.randrange(256, 40_000) for _ in range(count)]


def completion(prompt: list[int], max_tokens: int = 64, temperature: float = 0) -> Body:
    return {
        "prompt": prompt,
        "max_tokens": max_tokens,
        "temperature": temperature,
        "ignore_eos": True,
    }


def ragged(rng: random.Random, count: int) -> list[Body]:
    """Requests of about 32 prompt and 64 output tokens, with the same lengths in every round."""
    lengths = random.Random(0)
    return [
        completion(random_tokens(rng, lengths.randint(16, 48)), lengths.randint(32, 96))
        for _ in range(count)
    ]


def long_context(rng: random.Random, temperature: float) -> list[Body]:
    """Only the prompt's end changes, so after the first round the prefix cache has the rest."""
    prompt = random_tokens(random.Random(0), 3068) + random_tokens(rng, 4)
    return [completion(prompt, temperature=temperature)]


def chat(content: str) -> list[Body]:
    return [
        {"messages": [{"role": "user", "content": content}], "max_tokens": 128, "temperature": 0}
    ]


def copy_passage(rng: random.Random) -> list[Body]:
    paragraph = rng.choice(PASSAGE.read_text().strip().split("\n\n"))
    return chat(f"Repeat this text exactly, word for word:\n\n{paragraph}")


WORKLOADS = {
    "single": Workload(1, lambda rng: [completion(random_tokens(rng, 16))]),
    "sampled": Workload(1, lambda rng: [completion(random_tokens(rng, 16), temperature=1)]),
    "four": Workload(4, lambda rng: [completion(random_tokens(rng, 16)) for _ in range(4)]),
    "four-ragged": Workload(4, lambda rng: ragged(rng, 8)),
    "batch": Workload(16, lambda rng: ragged(rng, 32)),
    "prefill": Workload(
        1, lambda rng: [completion(random_tokens(rng, 512), 1) for _ in range(2)], counts="prompt"
    ),
    "long": Workload(1, lambda rng: long_context(rng, 0), counts="decoding"),
    "long-sampled": Workload(1, lambda rng: long_context(rng, 1), counts="decoding"),
    "copy": Workload(1, copy_passage),
    "write": Workload(1, lambda rng: chat(f"Write a story about {rng.choice(TOPICS)}.")),
}


def stream(url: str, body: Body) -> tuple[dict[str, int], float]:
    """Returns the reply's usage, and the seconds from its first chunk to its last."""
    route = "/v1/chat/completions" if "messages" in body else "/v1/completions"
    body = body | {"stream": True, "stream_options": {"include_usage": True}}
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(url + route, json.dumps(body).encode(), headers)
    with OPENER.open(request, timeout=600) as response:
        chunks = [(time.perf_counter(), line) for line in response if line.startswith(b"data: {")]
    usage = json.loads(chunks[-1][1].removeprefix(b"data: "))["usage"]
    return usage, chunks[-1][0] - chunks[0][0]


def tokens_per_second(url: str, workload: Workload, requests: list[Body]) -> float:
    began = time.perf_counter()
    with ThreadPoolExecutor(workload.clients) as pool:
        replies = list(pool.map(lambda body: stream(url, body), requests))
    if workload.counts == "decoding":
        return statistics.mean(
            (usage["completion_tokens"] - 1) / seconds for usage, seconds in replies
        )
    field = "prompt_tokens" if workload.counts == "prompt" else "completion_tokens"
    return sum(usage[field] for usage, _ in replies) / (time.perf_counter() - began)
