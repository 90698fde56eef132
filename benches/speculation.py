"""Measures what speculation gains: tokens a second with it, over those with `--speculate off`.

    python benches/speculation.py ouro --workloads single sampled four batch long
    python benches/speculation.py HuggingFaceTB/SmolLM2-360M-Instruct --workloads copy write

It starts both servers itself, on 127.0.0.1, and they take turns at the same requests. Flags that it
does not know go to `gyre serve`. `copy` and `write` need a trained chat model, and the others a
vocabulary of 40,000 tokens, such as `checkpoint.py` gives.
"""

import argparse
import json
import random
import re
import statistics
import time
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from serving import OPENER, serve

Body = dict[str, object]

PASSAGE = Path(__file__).resolve().parent.parent / "tests" / "prose.txt"
TOPICS = ["a lighthouse keeper", "a lost dog", "a night train", "a village bakery", "an old map"]


@dataclass
class Workload:
    clients: int
    # Makes the requests of one round.
    requests: Callable[[random.Random], list[Body]]
    # Whether the time runs from the first token, so that the prompt does not count.
    times_decoding: bool = False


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
    "long": Workload(1, lambda rng: long_context(rng, 0), times_decoding=True),
    "long-sampled": Workload(1, lambda rng: long_context(rng, 1), times_decoding=True),
    "copy": Workload(1, copy_passage),
    "write": Workload(1, lambda rng: chat(f"Write a story about {rng.choice(TOPICS)}.")),
}


def stream(url: str, body: Body) -> tuple[int, float]:
    """Returns the reply's tokens, and the seconds from its first chunk to its last."""
    route = "/v1/chat/completions" if "messages" in body else "/v1/completions"
    body = body | {"stream": True, "stream_options": {"include_usage": True}}
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(url + route, json.dumps(body).encode(), headers)
    with OPENER.open(request, timeout=600) as response:
        chunks = [(time.perf_counter(), line) for line in response if line.startswith(b"data: {")]
    usage = json.loads(chunks[-1][1].removeprefix(b"data: "))["usage"]
    return usage["completion_tokens"], chunks[-1][0] - chunks[0][0]


def tokens_per_second(url: str, workload: Workload, requests: list[Body]) -> float:
    began = time.perf_counter()
    with ThreadPoolExecutor(workload.clients) as pool:
        replies = list(pool.map(lambda body: stream(url, body), requests))
    if workload.times_decoding:
        return statistics.mean((tokens - 1) / seconds for tokens, seconds in replies)
    return sum(tokens for tokens, _ in replies) / (time.perf_counter() - began)


def draft_counts(url: str) -> list[float]:
    """The drafts that the server has checked so far, and those that it has accepted."""
    with OPENER.open(url + "/metrics", timeout=60) as response:
        page = response.read().decode()
    names = ["gyre_draft_tokens_total", "gyre_accepted_draft_tokens_total"]
    return [sum(map(float, re.findall(rf"^{name}\S* (\S+)$", page, re.M))) for name in names]


def compare(name: str, on: str, off: str, rounds: int, seed: int) -> None:
    workload, rng = WORKLOADS[name], random.Random(f"{name} {seed}")
    before = draft_counts(on)
    rates = []
    for _ in range(rounds):
        requests = workload.requests(rng)
        rates.append([tokens_per_second(url, workload, requests) for url in (on, off)])
    drafts, accepted = (now - then for now, then in zip(draft_counts(on), before, strict=True))
    ratios = [with_drafts / without for with_drafts, without in rates]
    with_drafts, without = map(statistics.median, zip(*rates, strict=True))
    print(
        f"{name}: {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}); "
        f"{with_drafts:.1f} against {without:.1f} tokens/s; "
        f"{accepted:.0f} of {drafts:.0f} drafts accepted",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures what speculation gains.")
    parser.add_argument("model")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=["single"])
    parser.add_argument("--binary", default="target/release/gyre")
    parser.add_argument("--speculate", default="auto", help="the mode to compare with `off`")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0, help="decides the prompts")
    args, flags = parser.parse_known_args()
    with (
        serve(args.binary, args.model, "--speculate", args.speculate, *flags) as (on, _),
        serve(args.binary, args.model, "--speculate", "off", *flags) as (off, _),
    ):
        for url in (on, off):
            stream(url, completion([1, 2, 3], max_tokens=4))
        for name in args.workloads:
            compare(name, on, off, args.rounds, args.seed)


if __name__ == "__main__":
    main()
