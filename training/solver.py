"""Trains demo-solver: a recursive mixer, by the recipe of "Equilibrium Reasoners".

States start at random, and every update is damped and noisy. Each step of the optimiser takes a
batch one segment further; a puzzle that halts gives its place to a new one.
"""

import random
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from training import export
from training.fit import begin, fit, optimisers
from training.layers import Glu
from training.sudoku import Sudoku

WIDTH, INNER, MIXER_INNER, LAYERS, H_CYCLES, L_CYCLES = 48, 96, 96, 2, 2, 2
LAMBDA, NOISE, SEGMENTS = 0.95, 0.01, 8
STEPS, BATCH, RATE, DECAY = {4: 800, 6: 4000}, 64, 4e-3, 0.1
EXPLORE = 0.1
"""The share of puzzles that may not halt at once, so that solved states learn to stay solved."""


def norm(x: Tensor) -> Tensor:
    return F.rms_norm(x, x.shape[-1:], eps=1e-5)


class Block(nn.Module):
    def __init__(self, cells: int) -> None:
        super().__init__()
        self.mlp_t, self.mlp = Glu(cells, MIXER_INNER), Glu(WIDTH, INNER)

    def forward(self, x: Tensor) -> Tensor:
        with torch.autocast("cpu"):
            x = norm(x.mT + self.mlp_t(x.mT)).mT
            return norm(x + self.mlp(x))


class Solver(nn.Module):
    def __init__(self, sudoku: Sudoku) -> None:
        super().__init__()
        # Id 0 is padding, 1 a blank, and k + 1 the digit k.
        self.sudoku, vocab = sudoku, sudoku.size + 2
        self.embed_tokens = nn.Embedding(vocab, WIDTH)
        self.layers = nn.Sequential(*(Block(sudoku.cells) for _ in range(LAYERS)))
        self.lm_head, self.q_head = nn.Linear(WIDTH, vocab, bias=False), nn.Linear(WIDTH, 2)
        nn.init.zeros_(self.q_head.weight)
        nn.init.constant_(self.q_head.bias, -2)

    def call(self, z: Tensor, context: Tensor) -> Tensor:
        return torch.lerp(z, self.layers(z + context), LAMBDA) + NOISE * torch.randn_like(z)

    def forward(self, tokens: Tensor, high: Tensor, low: Tensor) -> tuple[Tensor, Tensor]:
        """One segment. Only its last cycle has a gradient."""
        x = self.embed_tokens(tokens)
        for cycle in range(H_CYCLES):
            with torch.set_grad_enabled(cycle == H_CYCLES - 1):
                for _ in range(L_CYCLES):
                    low = self.call(low, high + x)
                high = self.call(high, low)
        return high, low


def log_stablemax(logits: Tensor) -> Tensor:
    return (logits.abs().log1p() * logits.sign()).log_softmax(-1)


def losses(model: Solver, rng: random.Random) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
    cells = model.sudoku.cells
    puzzles = model.sudoku.training(rng, extra=cells // 4)
    grids, states = torch.zeros(BATCH, 2, cells).long(), torch.zeros(2, BATCH, cells, WIDTH)
    age, least, done = torch.zeros(BATCH), torch.zeros(BATCH), torch.ones(BATCH).bool()
    while True:
        if fresh := int(done.sum()):
            grids[done] = torch.tensor([next(puzzles) for _ in range(fresh)]) + 1
            start = nn.init.trunc_normal_(torch.empty(2, fresh, cells, WIDTH))
            states[:, done], age[done] = 1.136847 * start, 0
            explores = torch.rand(fresh) < EXPLORE
            least[done] = explores * torch.randint(2, SEGMENTS + 1, (fresh,)).float()
        tokens, wanted = grids.clone().unbind(1)
        high, low = model(tokens, *states)
        logits, halt = model.lm_head(high), model.q_head(high[:, 0])[:, 0]
        solved = (logits.argmax(-1) == wanted).all(1).float()
        loss = F.nll_loss(log_stablemax(logits).mT, wanted)
        loss = loss + 0.5 * F.binary_cross_entropy_with_logits(halt, solved)
        states, age = torch.stack([high, low]).detach(), age + 1
        done = (age >= SEGMENTS) | ((halt > 0) & (age >= least))
        yield loss, {"solved": solved.mean(), "segments": age.mean()}


def train(size: int) -> Solver:
    rng = begin(seed=0)
    model = Solver(Sudoku(size))
    for block in model.layers:
        block.compile()
    fit(optimisers(model.layers, model, RATE, DECAY), STEPS[size], losses(model, rng))
    return model


def write(model: Solver, folder: Path) -> None:
    tensors = {
        f"L_level.{name}" if name.startswith("layers") else name: tensor
        for name, tensor in model.state_dict().items()
    }
    # The format scales embeddings by the root of the width.
    tensors["embed_tokens.embedding_weight"] = tensors.pop("embed_tokens.weight") / WIDTH**0.5
    export.write(
        folder,
        tensors,
        config={
            "model_type": "eqr",
            "vocab_size": model.embed_tokens.num_embeddings,
            "hidden_size": WIDTH,
            "H_cycles": H_CYCLES,
            "L_cycles": L_CYCLES,
            "L_layers": LAYERS,
            "mlp_t": True,
            "pos_encodings": "none",
            "puzzle_emb_ndim": 0,
            "puzzle_emb_len": 0,
            "halt_max_steps": 2 * SEGMENTS,
            "lambda_": LAMBDA,
            "noise_scale": NOISE,
        },
        gyre={"solver": {"task": "sudoku", "size": model.sudoku.size}},
    )
