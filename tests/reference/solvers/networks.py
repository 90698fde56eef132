"""The networks, each under its own names. A constructor asks for every tensor of its file."""

import math
from collections.abc import Callable

import numpy as np

from harness import Json

from ..weights import Array, Weights

Map = Callable[[Array], Array]
# Far below the published widths, which gyre must therefore take from the shapes.
INNER = 24


def norm(x: Array) -> Array:
    return np.asarray(x / np.sqrt((x * x).mean(-1, keepdims=True) + 1e-5))


def softmax(x: Array) -> Array:
    weights = np.exp(x - x.max(-1, keepdims=True))
    return np.asarray(weights / weights.sum(-1, keepdims=True))


def glu(w: Weights, module: str, width: int) -> Map:
    name = f"{module}.down_proj.weight"
    down = w.tensors[name] if name in w.tensors else w(name, width, INNER)
    gate, up = np.split(w(f"{module}.gate_up_proj.weight", 2 * down.shape[1], width), 2)
    return lambda x: ((x @ gate.T) / (1 + np.exp(-x @ gate.T)) * (x @ up.T)) @ down.T


def attention(w: Weights, layer: str, width: int, heads: int, rope: bool) -> Map:
    qkv = w(f"{layer}.self_attn.qkv_proj.weight", 3 * width, width)
    out, size = w(f"{layer}.self_attn.o_proj.weight", width, width), width // heads

    def rotate(x: Array) -> Array:
        angles = np.outer(range(x.shape[1]), 1e4 ** -(np.arange(0, size, 2) / size))
        pairs = (x[..., : size // 2] + 1j * x[..., size // 2 :]) * np.exp(1j * angles * rope)
        return np.concatenate([pairs.real, pairs.imag], -1)

    def attend(x: Array) -> Array:
        q, k, v = (x @ qkv.T).reshape(-1, 3, heads, size).transpose(1, 2, 0, 3)
        mixed = softmax(rotate(q) @ rotate(k).swapaxes(1, 2) / math.sqrt(size)) @ v
        return np.asarray(mixed.swapaxes(0, 1).reshape(-1, width) @ out.T)

    return attend


class Recursive:
    """HRM, TRM, EqR or nano-trm, from a config in the first three's spelling."""

    def __init__(self, w: Weights, config: Json) -> None:
        self.config, self.w, kind = config, w, config["model_type"]
        width, vocab, nano = config["hidden_size"], config["vocab_size"], kind == "nano_trm"
        length = config.get("puzzle_emb_ndim", 0)
        self.before = length and (config.get("puzzle_emb_len") or math.ceil(length / width))
        self.rows = self.before + config["seq_len"]
        table = "input_embedding" if nano else "embed_tokens"
        self.table = w(f"{table}.embedding_weight", vocab, width)
        self.prefix = np.zeros((self.before, width))
        if length:
            self.prefix.ravel()[:length] = w("puzzle_emb.weights", 1, length)[0]
        self.positions = None
        if config["pos_encodings"] == "learned":
            self.positions = w("embed_pos.embedding_weight", self.rows, width)
        self.starts = [
            np.zeros(width) if kind == "eqr" else w(f"{'z_' * nano}{level}_init", width, std=1)
            for level in "HL"
        ]
        self.low = self.stack("lenet" if nano else "L_level", config["L_layers"])
        self.high = self.stack("H_level", config["H_layers"]) if kind == "hrm" else self.low
        self.head = w("lm_head.weight", vocab, width)
        self.q = w("q_head.weight", 2 - nano, width), w("q_head.bias", 2 - nano)

    def stack(self, name: str, layers: int) -> Map:
        w, config, width = self.w, self.config, self.config["hidden_size"]
        mixer, rope = config.get("mlp_t"), config["pos_encodings"] == "rope"
        blocks = [
            (
                glu(w, f"{layer}.mlp_t", self.rows)
                if mixer
                else attention(w, layer, width, config["num_heads"], rope),
                glu(w, f"{layer}.mlp", width),
            )
            for layer in (f"{name}.layers.{index}" for index in range(layers))
        ]

        def call(h: Array) -> Array:
            for mix, mlp in blocks:
                h = norm(h.T + mix(h.T)).T if mixer else norm(h + mix(h))
                h = norm(h + mlp(h))
            return h

        return call

    def embed(self, tokens: list[int]) -> Array:
        x = np.concatenate([self.prefix, self.table[tokens]])
        if self.positions is not None:
            x = (x + self.positions) / math.sqrt(2)
        return x * math.sqrt(x.shape[1])

    def read(self, high: Array) -> tuple[Array, float, float]:
        """The cells' logits, the halt logit, and what that must exceed."""
        q = self.q[0] @ high[0] + self.q[1]
        return high[self.before :] @ self.head.T, q[0], q[-1] * (self.config["model_type"] == "hrm")


class Denoiser:
    """TR-LDM, in gyre's layout."""

    def __init__(self, w: Weights, config: Json) -> None:
        self.config, width, vocab = config, config["hidden_size"], config["vocab_size"]
        self.table, self.positions = w("embed_tokens.weight", vocab, width, std=1), np.zeros(1)
        if config["pos_encodings"] == "learned":
            self.positions = w("embed_pos.weight", 2 * config["seq_len"], width, std=1)
        self.branches = []
        for layer in (f"layers.{index}" for index in range(config["num_layers"])):
            mix = attention(w, layer, width, config["num_heads"], config["pos_encodings"] == "rope")
            self.branches += [
                (w.gain(f"{layer}.input_layernorm.weight", width), mix),
                (
                    w.gain(f"{layer}.post_attention_layernorm.weight", width),
                    glu(w, f"{layer}.mlp", width),
                ),
            ]
        self.gain = w.gain("norm.weight", width) if config["final_norm"] else None
        self.head = w("lm_head.weight", vocab, width)
        self.q = w("q_head.weight", 1, width)[0], w("q_head.bias", 1)[0]

    def net(self, h: Array) -> Array:
        for gain, branch in self.branches:
            h = h + branch(norm(h) * gain)
        return h if self.gain is None else norm(h) * self.gain

    def steps(self, puzzle: list[int], steps: int) -> list[tuple[list[int], list[int], float]]:
        """After each step: the filled canvas, the same with its masks back, and the halt logit."""
        config, cells, mask = self.config, len(puzzle), len(self.table) - 1
        canvas, history = [mask] * cells, []
        y = self.table[puzzle + canvas] + self.positions
        z = np.zeros_like(y)
        for step in range(1, steps + 1):
            x = self.table[puzzle + canvas] + self.positions
            if config["reset_z_every"] and step % config["reset_z_every"] == 0:
                z = np.zeros_like(z)
            for _ in range(config["H_cycles"]):
                for _ in range(config["L_cycles"]):
                    z = self.net(x + y + z)
                y = self.net(y + z)
            p = softmax(y[cells:] @ self.head.T)[:, :mask]
            masked = [cell for cell in range(cells) if canvas[cell] == mask]
            filled = [int(p[i].argmax()) if i in masked else canvas[i] for i in range(cells)]
            doubtful = sorted(masked, key=lambda i: (p[i].max(), -i))[
                : cells * (steps - step) // steps
            ]
            canvas = [mask if cell in doubtful else filled[cell] for cell in range(cells)]
            history.append((filled, canvas, float(self.q[0] @ y[0] + self.q[1])))
        return history
