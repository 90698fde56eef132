"""Exit rules, KV rules and self-speculation, on demo-add."""

import random

from training import sums
from training.evidence import page
from training.evidence.client import Client, Json
from training.evidence.page import Point

MODEL, X, Y = "demo-add", "mean loops", "sums right, %"
THRESHOLDS: dict[str, list[float]] = {
    "gate": [0.01, 0.1, 0.5, 0.9, 0.99],
    "entropy": [1, 0.5, 0.1, 0.01, 0.001],
    "margin": [0.2, 0.5, 0.9, 0.99, 0.9999],
    "delta": [16, 8, 4, 2, 1],
    "cosine": [0.5, 0.1, 0.03, 0.01, 0.001],
    "entropy_diff": [1, 0.1, 0.01, 0.001, 0.0001],
    "kl": [1, 0.1, 0.01, 0.001, 0.0001],
    "minp_kl": [1, 0.1, 0.01, 0.001, 0.00001],
    "argmax_stability": [1, 2, 3],
}
KV_RULES = [
    "full",
    "last_exited",
    "skip",
    "hybrid",
    "backfill",
    "state_copy",
    "last",
    "first",
    "mean",
    "recursive",
]


def problems(lengths: tuple[int, int], count: int) -> list[sums.Sum]:
    rng = random.Random("evidence")
    return [sums.draw(rng, lengths, held_out=True) for _ in range(count)]


HARD = problems((3, 3), 1000)
"""Shorter sums seldom need a second loop."""


def add(client: Client, asked: list[sums.Sum], **body: object) -> tuple[Point, Json]:
    prompts = [problem.prompt for problem in asked]
    reply = client.post("/v1/completions", {"model": MODEL, "prompt": prompts, **body})
    right = sum(c["text"] == p.answer for c, p in zip(reply["choices"], asked, strict=True))
    return Point(reply["compute"]["mean_loops"], 100 * right / len(asked)), reply["compute"]


def measure(client: Client, **depth: object) -> Point:
    return add(client, HARD, depth=depth, max_tokens=6)[0]


def exits(client: Client) -> None:
    depths = [1, 2, 3, 4, 8, 12, 16]
    fixed = [measure(client, loops=loops) for loops in depths]
    rights = [f"{point.right:.1f}" for point in [*fixed, measure(client, exit="weighted")]]
    page.table("loops", ["`loops`", *depths, "4, `weighted`"], {Y: rights})

    series = {
        rule: [measure(client, exit=rule, threshold=threshold) for threshold in thresholds]
        for rule, thresholds in THRESHOLDS.items()
    }
    rows = {
        f"`{rule}`": [f"{t:g}: {p}" for t, p in zip(THRESHOLDS[rule], points, strict=True)]
        + [""] * (5 - len(points))
        for rule, points in series.items()
    }
    page.table("exits", ["`exit`", "eager", "", "", "", "cautious"], rows)
    page.panels("exits", X, Y, series, baseline=fixed[:4])


def kv(client: Client) -> None:
    thresholds = [0.1, 0.5, 0.9, 0.99, 1]
    series = {
        rule: [measure(client, exit="gate", threshold=level, kv=rule) for level in thresholds]
        for rule in KV_RULES
    }
    page.table("kv", ["`kv`", *thresholds], {f"`{rule}`": row for rule, row in series.items()})
    page.panels("kv", X, Y, series, [measure(client, loops=loops) for loops in range(1, 5)])


def speculation(client: Client) -> None:
    def counters() -> list[float]:
        """The drafts from early loops that were checked, and those that were accepted."""
        return [
            client.counter(f"{prefix}_draft_tokens_total", MODEL)
            - client.counter(f"{prefix}_ngram_draft_tokens_total", MODEL)
            for prefix in ("gyre", "gyre_accepted")
        ]

    def acceptance(lengths: tuple[int, int], loops: int, temperature: int) -> str:
        before = counters()
        # One at a time, since a busy server does not draft.
        for seed, problem in enumerate(problems(lengths, 300)):
            add(client, [problem], depth={"loops": loops}, temperature=temperature, seed=seed)
        drafted, accepted = (now - then for now, then in zip(counters(), before, strict=True))
        return f"{100 * accepted / drafted:.1f}% of {drafted:.0f}"

    settings = {"greedy": (4, 0), "temperature 1": (4, 1), "greedy, 8 loops": (8, 0)}
    rows = {
        f"{n} + {n}": [acceptance((n, n), *setting) for setting in settings.values()]
        for n in (2, 3)
    }
    page.table("speculation", ["Digits", *settings], rows)
