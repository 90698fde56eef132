"""A model that says its lines: each position of its context has the next token written in."""

import json
import re
from pathlib import Path

import numpy as np

from harness import Json, Server, variant
from reference.weights import Array, write_safetensors

# Positions before the first script, and from one to the next. Elsewhere all tokens are as likely.
FIRST, STRIDE = 1500, 300
WIDTH = 320


def checkpoint(parent: Path, template: str, tags: list[str], scripts: list[str]) -> Path:
    """`tags` become special tokens. The rest of a script is ASCII, a character to a token."""
    folder = variant("ouro", parent)
    vocab = json.loads((folder / "tokenizer.json").read_text())["model"]["vocab"]
    vocab |= {tag: len(vocab) + index for index, tag in enumerate(tags)}
    vocab |= {" ": vocab["Ġ"], "\n": vocab["Ċ"]}
    pieces = "|".join(map(re.escape, [*tags, "<think>", "</think>", "<|endoftext|>"])) + "|(?s:.)"
    positions = np.zeros((FIRST + STRIDE * len(scripts), WIDTH))
    for index, script in enumerate(scripts):
        for at, piece in enumerate(re.findall(pieces, script + "<|endoftext|>")):
            positions[FIRST + STRIDE * index + at - 1, vocab[piece]] = 1

    tensors: dict[str, Array] = {"wte.weight": np.zeros((WIDTH, WIDTH)), "wpe.weight": positions}
    for norm in ["h.0.ln_1", "h.0.ln_2", "ln_f"]:
        tensors |= {f"{norm}.weight": np.ones(WIDTH), f"{norm}.bias": np.zeros(WIDTH)}
    for name, shape in {
        "attn.c_attn": (WIDTH, 3 * WIDTH),
        "attn.c_proj": (WIDTH, WIDTH),
        "mlp.c_fc": (WIDTH, 16),
        "mlp.c_proj": (16, WIDTH),
    }.items():
        tensors |= {f"h.0.{name}.weight": np.zeros(shape), f"h.0.{name}.bias": np.zeros(shape[1])}
    tensors = {f"transformer.{name}": values for name, values in tensors.items()}
    write_safetensors(
        folder / "model.safetensors", tensors | {"lm_head.weight": np.eye(WIDTH)}, "F32"
    )
    sizes = {"vocab_size": WIDTH, "n_embd": WIDTH, "n_head": 5, "n_layer": 1, "n_inner": 16}
    files = {
        "config": {"model_type": "gpt2", "tie_word_embeddings": False, "eos_token_id": 0}
        | {"n_positions": len(positions)}
        | sizes,
        "tokenizer_config": {"chat_template": template, "additional_special_tokens": tags},
    }
    for stem, keys in files.items():
        (folder / f"{stem}.json").write_text(json.dumps(keys))
    return folder


def cue(server: Server, script: int, **body: object) -> Json:
    """A chat request whose prompt ends where this script begins."""
    short = len(server.tokenize(messages=[{"role": "user", "content": "~"}], **body))
    content = "~" * (FIRST + STRIDE * script - short + 1)
    return {"messages": [{"role": "user", "content": content}], "temperature": 0, **body}
