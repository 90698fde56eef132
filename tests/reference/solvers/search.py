"""Restarts and guided exploration, one trajectory at a time."""

import copy
import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from harness import Json

from ..weights import Array
from .networks import Recursive, softmax
from .noise import Stream


@dataclass
class Trajectory:
    high: Array
    low: Array
    grid: list[int] = field(default_factory=list)
    halt_logits: list[float] = field(default_factory=list)
    deltas: list[float] = field(default_factory=list)
    score: float = 0


class Search:
    """One request, whose keys are as `/v1/solve` has them."""

    def __init__(self, model: Recursive, request: Json) -> None:
        self.model, self.request, config = model, request, model.config
        self.x, self.seed = model.embed(request["tokens"]), Stream.of(request.get("seed", 0))
        usual = {
            "noise": 0.3 if "particles" in request else config.get("noise_scale", 0),
            "damping": 1 - config.get("lambda_", 1),
            "segments": config["halt_max_steps"],
        }
        keys: Json = {"H_init_std": 0, "L_init_std": 0} | config | usual | request
        self.noise, self.damping, self.segments = keys["noise"], keys["damping"], keys["segments"]
        self.stds = [keys["init_std" if "init_std" in keys else f"{z}_init_std"] for z in "HL"]

    def begin(self, index: int) -> Trajectory:
        high, low = (
            start + std * self.seed.fork(0, index, 0, ~level).normals(self.x.shape, cut=True)
            if std
            else np.broadcast_to(start, self.x.shape)
            for level, (start, std) in enumerate(zip(self.model.starts, self.stds, strict=True))
        )
        return Trajectory(high, low)

    def cycle(self, run: Trajectory, index: int, cycle: int) -> None:
        def update(old: Array, new: Array, call: int) -> Array:
            noise = self.noise and self.seed.fork(0, index, cycle, call).normals(old.shape)
            return np.asarray(self.damping * old + (1 - self.damping) * new + self.noise * noise)

        calls = self.model.config["L_cycles"]
        for call in range(calls):
            run.low = update(run.low, self.model.low(run.low + run.high + self.x), call)
        run.high = update(run.high, self.model.high(run.high + run.low), calls)

    def restart(self, index: int) -> Trajectory:
        run, request, cycles = self.begin(index), self.request, self.model.config["H_cycles"]
        for segment in range(self.segments):
            before = copy.copy(run)
            for cycle in range(cycles):
                self.cycle(run, index, segment * cycles + cycle)
            logits, q, rival = self.model.read(run.high)
            run.grid = logits.argmax(-1).tolist()
            run.halt_logits.append(q)
            if segment and request.get("select") == "residual":
                run.deltas.append(
                    float(np.linalg.norm([run.high - before.high, run.low - before.low]))
                )
            elif segment:
                moved = logits - self.model.read(before.high)[0]
                run.deltas.append(np.linalg.norm(moved, axis=-1).mean())
            halts = request.get("halt") and q - rival > request.get("halt_threshold", 0)
            if halts and segment + 1 >= request.get("min_segments", 1):
                break
        run.score = float(np.mean(run.deltas[-request.get("window", 3) :] or [0]))
        return run

    def restarts(self) -> tuple[list[Trajectory], int]:
        """All of them, and the one that is chosen."""
        runs = [self.restart(index) for index in range(self.request.get("restarts", 1))]
        votes = Counter(tuple(run.grid) for run in runs)
        usual = "convergence" if self.model.config["model_type"] == "eqr" else "vote"
        badness = {
            "convergence": [run.score for run in runs],
            "residual": [run.score for run in runs],
            "vote": [-votes[tuple(run.grid)] for run in runs],
            "halt": [-run.halt_logits[-1] for run in runs],
            "steps": [len(run.halt_logits) for run in runs],
        }[self.request.get("select", usual)]
        return runs, int(np.argmin(np.array(badness)))

    def particles(self) -> tuple[list[Trajectory], int, Json]:
        """All of them, the one that is chosen, and the diagnostics."""
        count, beta = self.request["particles"], self.request.get("guidance", 0.25)
        runs, logs = [self.begin(index) for index in range(count)], np.zeros(count)
        cycles, vocab = self.model.config["H_cycles"], len(self.model.head)
        entropies, spreads, resamplings = [], [], 0
        for step in range(1, self.segments * cycles + 1):
            scores = np.zeros(count)
            for index, run in enumerate(runs):
                self.cycle(run, index, step - 1)
                logits, q, _ = self.model.read(run.high)
                run.grid, scores[index] = logits.argmax(-1).tolist(), -np.logaddexp(0, -q)
                run.halt_logits += [q] * (step % cycles == 0)
            for tilt in np.linspace(0, beta, 200):
                spreads.append(
                    np.cov(scores, aweights=softmax(logs + tilt * scores), ddof=0) ** 0.5
                )
            logs += beta * scores
            weights = softmax(logs)
            shares = np.tensordot(weights, np.eye(vocab)[[run.grid for run in runs]], 1)
            entropies.append(-(shares * np.log(shares + 1e-300)).sum(-1) / math.log(vocab))
            if 1 / (weights @ weights) / count < self.request.get("resample_below", 0.3):
                points = (self.seed.fork(1).uniform(step) + np.arange(count)) / count
                ancestors = np.searchsorted(weights.cumsum(), points, side="right")
                runs, logs = [copy.deepcopy(runs[index]) for index in ancestors], np.zeros(count)
                resamplings += 1
        for run, weight in zip(runs, softmax(logs), strict=True):
            run.score = weight
        mass = [sum(other.score for other in runs if other.grid == run.grid) for run in runs]
        diagnostics = {
            "cell_entropy": entropies[-1].tolist(),
            "path_entropy": np.mean(entropies),
            "contraction": np.mean(entropies) - entropies[-1].mean(),
            "guide_spread": max(spreads),
            "resamplings": resamplings,
        }
        return runs, int(np.argmax(mass)), diagnostics
