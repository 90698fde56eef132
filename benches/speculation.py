"""Measures what speculation gains: tokens a second with it, over those with `--speculate off`.

    python benches/speculation.py ouro --workloads single sampled four batch long
    python benches/speculation.py HuggingFaceTB/SmolLM2-360M-Instruct --workloads copy write

It starts both servers itself, on 127.0.0.1, and they take turns at the same requests. Flags that it
does not know go to `gyre serve`. `copy` and `write` need a trained chat model, and the others a
vocabulary of 40,000 tokens, such as `checkpoint.py` gives.
"""

import argparse
import random
import re
import statistics

from serving import OPENER, serve
from workloads import WORKLOADS, completion, stream, tokens_per_second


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
