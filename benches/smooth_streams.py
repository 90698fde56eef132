"""Measures how a long prompt disturbs a running stream, and what the stream costs the prompt.

    python benches/smooth_streams.py ouro
    python benches/smooth_streams.py ouro --speculate off

Each round runs a stream alone, a prompt alone, and then the prompt beside a stream. It starts the
server itself, on 127.0.0.1. Flags that it does not know go to `gyre serve`. The model needs a
vocabulary of 40,000 tokens, such as `checkpoint.py` gives.
"""

import argparse
import json
import random
import statistics
import time
import urllib.request
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import astuple, dataclass
from itertools import islice, pairwise

from serving import OPENER, post, serve

# The tokens of a stream that are timed while it is alone.
TOKENS_ALONE = 48
# A stream is closed long before it reaches this length.
MAX_STREAM_TOKENS = 2000


@dataclass
class Round:
    median_gap_alone: float
    median_gap_beside: float
    longest_gap_beside: float
    prompt_alone: float
    prompt_beside: float

    def __str__(self) -> str:
        gaps = [self.median_gap_alone, self.median_gap_beside, self.longest_gap_beside]
        return (
            "".join(f"{1000 * gap:10.1f} ms" for gap in gaps)
            + f"{self.longest_gap_beside / self.median_gap_alone:8.1f}"
            + f"{self.prompt_alone:12.2f} s{self.prompt_beside:8.2f} s"
            + f"{self.prompt_beside / self.prompt_alone:8.2f}"
        )


def random_tokens(rng: random.Random, count: int) -> list[int]:
    return [rng.randrange(1000, 40000) for _ in range(count)]


def token_times(url: str, prompt: list[int], temperature: float) -> Generator[float]:
    """Starts a stream, and yields the time at which each of its chunks arrives."""
    body = {
        "prompt": prompt,
        "max_tokens": MAX_STREAM_TOKENS,
        "temperature": temperature,
        "ignore_eos": True,
        "stream": True,
    }
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(url, json.dumps(body).encode(), headers)
    with OPENER.open(request, timeout=600) as response:
        for line in response:
            if line.startswith(b"data: {"):
                yield time.monotonic()


def prompt_seconds(url: str, prompt: list[int]) -> float:
    began = time.monotonic()
    post(url, {"prompt": prompt, "max_tokens": 1})
    return time.monotonic() - began


def gaps_between(times: list[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(times)]


def measure(url: str, rng: random.Random, prompt_len: int, temperature: float) -> Round:
    prompt_alone = prompt_seconds(url, random_tokens(rng, prompt_len))
    stream = token_times(url, random_tokens(rng, 32), temperature)
    with closing(stream), ThreadPoolExecutor(1) as pool:
        times_alone = list(islice(stream, TOKENS_ALONE))
        prompt_beside = pool.submit(prompt_seconds, url, random_tokens(rng, prompt_len))
        times_beside = times_alone[-1:]
        for arrival in stream:
            times_beside.append(arrival)
            if prompt_beside.done():
                break
        else:
            raise SystemExit("the stream ended before the prompt did")
    gaps_beside = gaps_between(times_beside)
    return Round(
        median_gap_alone=statistics.median(gaps_between(times_alone)),
        median_gap_beside=statistics.median(gaps_beside),
        longest_gap_beside=max(gaps_beside),
        prompt_alone=prompt_alone,
        prompt_beside=prompt_beside.result(),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("model")
    parser.add_argument("--binary", default="target/release/gyre")
    parser.add_argument("--prompt-tokens", type=int, default=2048)
    parser.add_argument("--temperature", type=float, default=0.0, help="that of the stream")
    parser.add_argument("--rounds", type=int, default=3)
    arguments, flags = parser.parse_known_args()

    rng = random.Random(0)
    # Without a prefix cache each prompt reuses the pages of the one before, so that none of the
    # timed ones waits for the operating system to supply fresh memory.
    with serve(arguments.binary, arguments.model, "--prefix-cache-size", "0", *flags) as (base, _):
        url = f"{base}/v1/completions"
        prompt_seconds(url, random_tokens(rng, arguments.prompt_tokens))
        print("    gap alone   gap beside      longest   ratio  prompt alone    beside   ratio")
        rounds = []
        for _ in range(arguments.rounds):
            rounds.append(measure(url, rng, arguments.prompt_tokens, arguments.temperature))
            print(rounds[-1], flush=True)
    medians = map(statistics.median, zip(*map(astuple, rounds), strict=True))
    print(f"{Round(*medians)}  (medians)")


if __name__ == "__main__":
    main()
