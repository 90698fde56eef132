"""Trains a denoiser's order of unmasking, as SAS does.

The denoiser is frozen. A policy samples several orders for each puzzle, the true digits are
revealed in them, and the orders in which the denoiser found those digits likeliest are reinforced.
"""

import random
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from training import export
from training.diffusion import Denoiser
from training.fit import begin, fit

WIDTH, FEATURES = 32, 3
STEPS, PUZZLES, ORDERS, RATE = 150, 8, 8, 0.05


class Policy(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.in_proj, self.head = nn.Linear(FEATURES, WIDTH), nn.Linear(WIDTH, 1)

    def forward(self, logprobs: Tensor) -> Tensor:
        """Scores each cell by its top probability, its entropy and its place on the canvas."""
        cells, chances = logprobs.shape[1], logprobs.exp()
        top, entropy = chances.amax(-1), -(chances * logprobs).sum(-1)
        place = (torch.arange(1, cells + 1) / (cells + 2)).expand_as(top)
        scores: Tensor = self.head(self.in_proj(torch.stack([top, entropy, place], -1)).relu())
        return scores.squeeze(-1)


def losses(
    policy: Policy, denoiser: Denoiser, rng: random.Random
) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
    puzzles, rows = denoiser.sudoku.training(rng, extra=0), torch.arange(PUZZLES * ORDERS)
    while True:
        batch = torch.tensor([next(puzzles) for _ in range(PUZZLES)])
        grids, solutions = batch.repeat_interleave(ORDERS, 0).unbind(1)
        reward, logprob = torch.zeros(len(rows)), torch.zeros(len(rows))
        while (unfinished := (grids == 0).any(1)).any():
            with torch.no_grad():
                predicted = denoiser(grids).log_softmax(-1)
            choices = policy(predicted).masked_fill(grids != 0, -1e9).log_softmax(-1)
            cell = torch.multinomial(choices.exp(), 1).squeeze(1)
            digit = solutions[rows, cell]
            reward += predicted[rows, cell, digit - 1] * unfinished
            logprob = logprob + choices[rows, cell] * unfinished
            grids = grids.index_put((rows, cell), digit)
        groups = reward.view(PUZZLES, ORDERS)
        advantage = (groups - groups.mean(1, True)) / (groups.std(1, keepdim=True) + 1e-4)
        yield -(advantage.flatten() * logprob).mean(), {"reward": reward.mean()}


def train(denoiser: Denoiser) -> Policy:
    rng = begin(seed=1)
    policy = Policy()
    with torch.compiler.set_stance("force_eager"):
        fit([torch.optim.Adam(policy.parameters(), RATE)], STEPS, losses(policy, denoiser, rng))
    return policy


def write(policy: Policy, folder: Path) -> None:
    config = {"kind": "mlp", "n_features": FEATURES, "d_model": WIDTH, "activation": "relu"}
    export.write(folder, policy.state_dict(), config=config)
