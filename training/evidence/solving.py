"""Unmasking policies, beams, depth, restarts and guidance, on the Sudoku models."""

import itertools
import math
import random
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from statistics import mean

from training.evidence import adding, page
from training.evidence.client import Client, Json
from training.evidence.page import Point
from training.sudoku import Puzzle, Sudoku

DENOISER, SOLVER, PUZZLES = "demo-diffusion-6x6", "demo-solver-6x6", 300
POLICIES = ["confidence", "margin", "entropy", "learned", "left_to_right", "random"]


@cache
def puzzles(size: int, count: int = PUZZLES) -> list[Puzzle]:
    rng, sudoku = random.Random("evidence"), Sudoku(size)
    return [sudoku.held_out(rng) for _ in range(count)]


def attempts(client: Client, asked: list[Puzzle], body: Json) -> list[tuple[bool, int]]:
    """Whether each was solved, and its forward passes, which on a solver are segments."""
    text = Sudoku(math.isqrt(len(asked[0].givens))).text

    def ask(seed: int, puzzle: Puzzle) -> tuple[bool, int]:
        reply = client.post("/v1/solve", {"puzzle": text(puzzle.givens), "seed": seed, **body})
        right = reply["solution"].split() == text(puzzle.solution).split()
        return right, reply["compute"]["forward_passes"]

    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(ask, itertools.count(1), asked))


def solve(client: Client, model: str, asked: list[Puzzle], **body: object) -> Point:
    rights, passes = zip(*attempts(client, asked, {"model": model, **body}), strict=True)
    return Point(mean(passes), 100 * mean(rights))


@cache
def hard(client: Client) -> list[Puzzle]:
    """Those that two segments leave unsolved, from a start that no measurement uses again."""
    asked = puzzles(6, 10 * PUZZLES)
    tried = attempts(client, asked, {"model": SOLVER, "segments": 2, "halt": False, "seed": 0})
    return [puzzle for puzzle, (right, _) in zip(asked, tried, strict=True) if not right]


def headline(client: Client) -> None:
    mixes = itertools.product([1, 2, 3], [1, 2, 3])
    asked = [problem for lengths in mixes for problem in adding.problems(lengths, 100)]
    rows = {}
    for label, depth in {"": {}, ', `exit: "gate"`': {"exit": "gate"}}.items():
        point, compute = adding.add(client, asked, depth=depth)
        saved = compute["core_passes_saved"] / (
            compute["core_passes_saved"] + compute["core_passes"]
        )
        cost = f"{point.cost:.2f} loops a token; {saved:.0%} of all core passes saved"
        rows[f"`{adding.MODEL}`{label}"] = [f"{point.right:.1f}%", cost]
    for model in "demo-diffusion", DENOISER, "demo-solver", SOLVER:
        point = solve(client, model, puzzles(6 if model.endswith("6x6") else 4))
        unit = "segments" if "solver" in model else "steps"
        rows[f"`{model}`"] = [f"{point.right:.1f}%", f"{point.cost:.1f} {unit}"]
    page.table("headline", ["Model, at its defaults", "Right", "Mean cost"], rows)


def policies(client: Client) -> None:
    steps = [1, 2, 4, 8, 28]
    series = {
        f"`{policy}`": [
            solve(client, DENOISER, puzzles(6), diffusion={"policy": policy, "steps": count}).right
            for count in steps
        ]
        for policy in POLICIES
    }
    page.curves("policies", "steps", steps, series)
    levels = [0.6, 0.8, 0.9, 0.99]
    points = [
        solve(client, DENOISER, puzzles(6), diffusion={"threshold": level}) for level in levels
    ]
    page.table("thresholds", ["`threshold`", *levels], {"solved, at mean steps": points})


def beams(client: Client) -> None:
    widths, series = [1, 2, 4], {}
    for policy, block in ("confidence", 28), ("confidence", 7), ("random", 7):
        keys = {"policy": policy, "steps": 8, "block": block}
        series[f"`{policy}`, `block` {block}"] = [
            solve(client, DENOISER, puzzles(6), temperature=1, diffusion=keys | {"beams": k}).right
            for k in widths
        ]
    page.curves("beams", "beams", widths, series)


def depth(client: Client) -> None:
    segments = [1, 2, 4, 8, 16, 32]

    def sweep(asked: list[Puzzle], **body: object) -> list[Point]:
        return [solve(client, SOLVER, asked, segments=count, **body) for count in segments]

    few = f"the {len(hard(client))} hard"
    halted = sweep(hard(client), halt=True)
    series = {
        "any puzzle": sweep(puzzles(6), halt=False),
        few: sweep(hard(client), halt=False),
        f"{few}, `noise` 0.5": sweep(hard(client), halt=False, noise=0.5),
        f"{few}, `halt`": halted,
    }
    rights = {key: [point.right for point in row] for key, row in series.items()}
    page.curves("depth", "segments", segments, rights)
    costs = (f"{point.cost:.1f}" for point in halted)
    page.table("halting", ["`segments`", *segments], {"mean segments run with `halt`": costs})


def search(client: Client, **body: object) -> float:
    return solve(client, SOLVER, hard(client), segments=3, halt=False, **body).right


def restarts(client: Client) -> None:
    counts = [1, 2, 4, 8]
    series = {
        f"`{rule}`": [search(client, restarts=count, select=rule) for count in counts]
        for rule in ("convergence", "residual", "vote", "halt")
    }
    page.curves("restarts", "restarts", counts, series)


def guidance(client: Client) -> None:
    counts = [2, 4, 8, 16]
    series = {
        f"`guidance` {beta}": [
            search(client, noise=0.3, particles=count, guidance=beta) for count in counts
        ]
        for beta in (0, 0.25, 4)
    }
    page.curves("guidance", "particles", counts, series)
