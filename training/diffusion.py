"""Trains demo-diffusion: a masked-diffusion model of finished Sudoku grids, in RoBERTa's layout.

It never sees a puzzle. Solving one is filling in the masks that stand for its blanks.
"""

import random
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from training import export
from training.fit import begin, fit, optimisers
from training.layers import Attention
from training.sudoku import Sudoku

WIDTH, HEADS, INNER, EPS = 64, 4, 128, 1e-5
LAYERS, STEPS = {4: 3, 6: 5}, {4: 600, 6: 4000}
BATCH, RATE, DECAY = 64, 4e-3, 0.1
SPECIAL = ["<s>", "<pad>", "</s>", "<unk>"]
OPENING, CLOSING = SPECIAL.index("<s>"), SPECIAL.index("</s>")


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.attention = Attention(WIDTH, HEADS, bias=True)
        self.up, self.down = nn.Linear(WIDTH, INNER), nn.Linear(INNER, WIDTH)
        self.first, self.second = nn.LayerNorm(WIDTH, EPS), nn.LayerNorm(WIDTH, EPS)

    def forward(self, x: Tensor) -> Tensor:
        with torch.autocast("cpu"):
            x = self.first(x + self.attention(x))
            output: Tensor = self.second(x + self.down(F.gelu(self.up(x))))
        return output


class Denoiser(nn.Module):
    def __init__(self, sudoku: Sudoku) -> None:
        super().__init__()
        self.sudoku = sudoku
        self.vocab = [*SPECIAL, *map(str, range(1, sudoku.size + 1)), "<mask>"]
        self.words = nn.Parameter(0.5 * torch.randn(len(self.vocab), WIDTH))
        self.units = nn.Parameter(0.3 * torch.randn(3 * sudoku.size, WIDTH))
        self.norm = nn.LayerNorm(WIDTH, EPS)
        self.layers = nn.Sequential(*(Block() for _ in range(LAYERS[sudoku.size])))
        self.dense, self.last = nn.Linear(WIDTH, WIDTH), nn.LayerNorm(WIDTH, EPS)
        nn.init.constant_(self.last.weight, 0.2)

    def positions(self) -> Tensor:
        """A cell's is the sum of a vector each for its row, column and box. The frame has none."""
        return F.pad(self.units[torch.tensor(self.sudoku.units)].sum(1), (0, 0, 1, 1))

    def forward(self, grids: Tensor) -> Tensor:
        """The logits of each cell's digits."""
        cells = torch.where(grids == 0, len(self.vocab) - 1, grids - 1 + len(SPECIAL))
        tokens = F.pad(F.pad(cells, (1, 0), value=OPENING), (0, 1), value=CLOSING)
        x = self.layers(self.norm(F.embedding(tokens, self.words) + self.positions()))
        logits: Tensor = self.last(F.gelu(self.dense(x[:, 1:-1]))) @ self.words[len(SPECIAL) : -1].T
        return logits


def mask_rates() -> Tensor:
    """A normal law about 0.5, with a deviation of 0.1, stratified over the batch."""
    quantiles = (torch.arange(BATCH) + torch.rand(BATCH)) / BATCH
    rates: Tensor = 0.5 + 0.1 * torch.special.ndtri(quantiles)
    return rates.clamp(0, 1)


def losses(model: Denoiser, rng: random.Random) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
    puzzles = model.sudoku.training(rng, extra=0)
    while True:
        grids = torch.tensor([next(puzzles).solution for _ in range(BATCH)])
        masked = torch.rand(grids.shape) < mask_rates()[:, None]
        logits, wanted = model(grids.masked_fill(masked, 0))[masked], grids[masked] - 1
        # The bell takes the place of the bound's 1/t weight.
        right = (logits.argmax(-1) == wanted).float().mean()
        yield F.cross_entropy(logits, wanted), {"right cells": right}


def train(size: int) -> Denoiser:
    rng = begin(seed=0)
    model = Denoiser(Sudoku(size))
    for block in model.layers:
        block.compile()
    fit(optimisers(model.layers, model, RATE, DECAY), STEPS[size], losses(model, rng))
    return model


MODULES = {
    "attention.qkv_proj": "attention.self.qkv",
    "attention.o_proj": "attention.output.dense",
    "first": "attention.output.LayerNorm",
    "up": "intermediate.dense",
    "down": "output.dense",
    "second": "output.LayerNorm",
}


def write(model: Denoiser, folder: Path) -> None:
    modules: dict[str, nn.Module] = {
        "roberta.embeddings.LayerNorm": model.norm,
        "lm_head.dense": model.dense,
        "lm_head.layer_norm": model.last,
    }
    for layer, block in enumerate(model.layers):
        for ours, theirs in MODULES.items():
            modules[f"roberta.encoder.layer.{layer}.{theirs}"] = block.get_submodule(ours)
    # RoBERTa's positions begin at row 2.
    positions = F.pad(model.positions(), (0, 0, 2, 0))
    tensors = {
        "roberta.embeddings.word_embeddings.weight": model.words,
        "roberta.embeddings.position_embeddings.weight": positions,
        "roberta.embeddings.token_type_embeddings.weight": torch.zeros(1, WIDTH),
        # Training's softmax was over the digits alone.
        "lm_head.bias": torch.tensor([0.0 if token.isdigit() else -1e4 for token in model.vocab]),
    }
    for prefix, module in modules.items():
        tensors |= module.state_dict(prefix=f"{prefix}.")
    export.write(
        folder,
        export.unfuse(tensors, "qkv", "query", "key", "value"),
        config={
            "architectures": ["RobertaForMaskedLM"],
            "model_type": "roberta",
            "hidden_size": WIDTH,
            "intermediate_size": INNER,
            "num_hidden_layers": len(model.layers),
            "num_attention_heads": HEADS,
            "layer_norm_eps": EPS,
            "vocab_size": len(model.vocab),
            "type_vocab_size": 1,
            "max_position_embeddings": len(positions),
        },
        generation_config={"temperature": 0.0},
        tokenizer=export.characters(model.vocab),
        tokenizer_config={"bos_token": "<s>", "mask_token": "<mask>"},
        gyre={
            "diffusion": {"bos_token_id": OPENING, "order_network": "order"},
            "solver": {"task": "sudoku", "digits": list(range(len(SPECIAL), len(model.vocab) - 1))},
        },
    )
