"""GPT-2 and Llama on a whole sequence of input vectors, under any positions and any mask."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harness import Json

from ..blocks import silu, softmax
from ..weights import Array

Mask = NDArray[np.bool_]


def gelu(x: Array) -> Array:
    return np.array(x * (1 + np.vectorize(math.erf, "d")(x / math.sqrt(2))) / 2)


def layer_norm(x: Array, tensors: dict[str, Array], module: str) -> Array:
    x = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5)
    return np.array(x * tensors[f"{module}.weight"] + tensors[f"{module}.bias"])


def attend(q: Array, k: Array, v: Array, mask: Mask) -> Array:
    """Each argument is [heads, rows, size]; keys and values may have fewer heads."""
    k, v = (np.repeat(x, len(q) // len(x), axis=0) for x in [k, v])
    scores = np.where(mask, q @ k.transpose(0, 2, 1) / math.sqrt(q.shape[-1]), -np.inf)
    return np.array(np.concatenate(list(softmax(scores) @ v), axis=-1))


@dataclass
class Backbone:
    folder: Path
    config: Json
    tensors: dict[str, Array]
    # LoRA pairs among the tensors are applied beside their matrices, never merged.
    lora_scale: float = 0

    @classmethod
    def real_gpt2(cls) -> "Backbone":
        """From the hub's cache, where serving it has put it. It stays in f32."""
        home = Path(os.environ.get("HF_HOME", Path.home() / ".cache" / "huggingface"))
        repo = Path(os.environ.get("HF_HUB_CACHE", home / "hub")) / "models--openai-community--gpt2"
        folder = repo / "snapshots" / (repo / "refs" / "main").read_text().strip()
        tensors = {}
        with (folder / "model.safetensors").open("rb") as file:
            size = int.from_bytes(file.read(8), "little")
            for name, entry in json.loads(file.read(size)).items():
                if name.endswith((".weight", ".bias")) and not name.endswith(".attn.bias"):
                    file.seek(8 + size + entry["data_offsets"][0])
                    values = np.fromfile(file, "<f4", math.prod(entry["shape"]))
                    tensors[f"transformer.{name}"] = values.reshape(entry["shape"])
        return cls(folder, json.loads((folder / "config.json").read_text()), tensors)

    @property
    def is_gpt2(self) -> bool:
        return bool(self.config["model_type"] == "gpt2")

    @property
    def embedding(self) -> Array:
        return self.tensors[
            "transformer.wte.weight" if self.is_gpt2 else "model.embed_tokens.weight"
        ]

    def logprobs(self, h: Array) -> Array:
        head = self.tensors.get("lm_head.weight", self.embedding)
        logits = (h.astype(head.dtype) @ head.T).astype(np.float64)
        return np.array(logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True))

    def linear(self, x: Array, module: str) -> Array:
        weight = self.tensors[f"{module}.weight"]
        y = x.astype(weight.dtype) @ (weight if self.is_gpt2 else weight.T)
        if (down := self.tensors.get(f"{module}.lora_A.weight")) is not None:
            y = y + self.lora_scale * x @ down.T @ self.tensors[f"{module}.lora_B.weight"].T
        return np.array(y + self.tensors.get(f"{module}.bias", 0), np.float64)

    def __call__(self, x: Array, positions: list[int], mask: Mask) -> Array:
        """Each row's output, after the final norm."""
        return (self.gpt2 if self.is_gpt2 else self.llama)(x, positions, mask)

    def gpt2(self, x: Array, positions: list[int], mask: Mask) -> Array:
        x = x + self.tensors["transformer.wpe.weight"][positions]
        for at in (f"transformer.h.{layer}" for layer in range(self.config["n_layer"])):
            qkv = self.linear(layer_norm(x, self.tensors, f"{at}.ln_1"), f"{at}.attn.c_attn")
            q, k, v = qkv.reshape(len(x), 3, self.config["n_head"], -1).transpose(1, 2, 0, 3)
            x = x + self.linear(attend(q, k, v, mask), f"{at}.attn.c_proj")
            u = self.linear(layer_norm(x, self.tensors, f"{at}.ln_2"), f"{at}.mlp.c_fc")
            u = u * (1 + np.tanh(math.sqrt(2 / math.pi) * (u + 0.044715 * u * u * u))) / 2
            x = x + self.linear(u, f"{at}.mlp.c_proj")
        return layer_norm(x, self.tensors, "transformer.ln_f")

    def llama(self, x: Array, positions: list[int], mask: Mask) -> Array:
        size = self.config["head_dim"]
        half = size // 2
        turn = np.exp(
            1j * np.outer(positions, self.config["rope_theta"] ** (-np.arange(half) / half))
        )

        def rms(x: Array, module: str) -> Array:
            scale = np.sqrt((x * x).mean(-1, keepdims=True) + self.config["rms_norm_eps"])
            return np.array(x / scale * self.tensors[f"{module}.weight"])

        def rope(x: Array) -> Array:
            pairs = (x[..., :half] + 1j * x[..., half:]) * turn
            return np.concatenate([pairs.real, pairs.imag], axis=-1)

        for at in (f"model.layers.{layer}" for layer in range(self.config["num_hidden_layers"])):
            u = rms(x, f"{at}.input_layernorm")
            q, k, v = (
                self.linear(u, f"{at}.self_attn.{name}_proj")
                .reshape(len(x), -1, size)
                .swapaxes(0, 1)
                for name in "qkv"
            )
            x = x + self.linear(attend(rope(q), rope(k), v, mask), f"{at}.self_attn.o_proj")
            u = rms(x, f"{at}.post_attention_layernorm")
            u = silu(self.linear(u, f"{at}.mlp.gate_proj")) * self.linear(u, f"{at}.mlp.up_proj")
            x = x + self.linear(u, f"{at}.mlp.down_proj")
        return rms(x, "model.norm")
