"""The training loop that the models share."""

import random
import time
from collections.abc import Iterable

import torch
from torch import Tensor, nn

WARM_UP = 50
"""Steps. The rates then hold for half of the run, and fall in a straight line."""


def begin(seed: int) -> random.Random:
    """One thread makes a run repeatable, and is also the quickest at these sizes."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    return random.Random(seed)


def optimisers(
    matrices: nn.Module, model: nn.Module, rate: float, decay: float
) -> list[torch.optim.Optimizer]:
    """Muon for the matrices of `matrices`, and Adam for the rest of `model`."""
    inner = [weight for weight in matrices.parameters() if weight.dim() == 2]
    rest = [weight for weight in model.parameters() if all(weight is not w for w in inner)]
    return [
        torch.optim.Muon(inner, rate, weight_decay=decay, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(rest, rate, betas=(0.9, 0.95), fused=True),
    ]


def fit(
    optimisers: list[torch.optim.Optimizer],
    steps: int,
    losses: Iterable[tuple[Tensor, dict[str, Tensor]]],
) -> None:
    """Descends each loss in turn, and logs the figures that come with it."""
    groups = [(group, group["lr"]) for each in optimisers for group in each.param_groups]
    weights = [weight for group, _ in groups for weight in group["params"]]
    recent: list[dict[str, Tensor]] = []
    for step, (loss, figures) in zip(range(1, steps + 1), losses, strict=False):
        for group, rate in groups:
            group["lr"] = rate * min(step / WARM_UP, 1, 2 * (steps + 1 - step) / steps)
        torch.autograd.backward(loss)
        nn.utils.clip_grad_norm_(weights, 1.0, foreach=True)
        for optimiser in optimisers:
            optimiser.step()
            optimiser.zero_grad()
        recent.append({"loss": loss.detach(), **figures})
        if step % max(steps // 20, 1) == 0:
            means = {key: torch.stack([row[key] for row in recent]).mean(0) for key in recent[0]}
            report = "  ".join(
                f"{key} {' '.join(f'{value:.3f}' for value in mean.flatten().tolist())}"
                for key, mean in means.items()
            )
            print(f"step {step}  {time.process_time():.0f} s  {report}", flush=True)
            recent.clear()
