"""A backbone with a seeded head for some method: served by the binary, beside its reference."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from harness import Json, Server

from .. import backbones
from ..subject import TOLERANCE, serving
from ..weights import Array, Seeded, write_safetensors
from .backbone import Backbone
from .methods import Expected, Run

# Ordinary tokens serve as markers, so that any backbone has their rows.
START, END, PLACEHOLDER, OPEN, CLOSE = 200, 201, 202, 203, 204
MARKERS = {"start_token_id": START, "end_token_id": END}
METHODS: dict[str, Json] = {
    "ponderlm2": {"steps": 1, "embed_scale": 3.0, "prefill": "jacobi", "iterations": 2},
    "coconut": MARKERS | {"steps": 3},
    "codi": MARKERS | {"steps": 3},
    "pccot": MARKERS | {"steps": 5, "iterations": 2, "latent_token_id": PLACEHOLDER},
    "colar": MARKERS | {"steps": 3, "latent_scale": 0.12},
    "ltf": {"end_token_id": END, "steps": 3},
    "hybridcot": {"start_token_id": START, "steps": 3, "math_token_ids": [OPEN, CLOSE]},
}
TINY = {"gpt2": backbones.GPT2 | {"n_positions": 128}, "llama": backbones.BASE}
RANK = 5


def tiny(family: str, folder: Path, fixed: dict[str, Array] | None = None, **keys: Any) -> Backbone:
    """Seeded, but for the `fixed` tensors."""
    w, config = Seeded(), TINY[family] | keys
    w.tensors |= fixed or {}
    (backbones.gpt2 if family == "gpt2" else backbones.llama)(w, config)
    return Backbone(w.save(folder, config), config, w.tensors)


def head(method: str, width: int) -> dict[str, Array]:
    w, inner = Seeded(), width + 7
    layers: dict[str, list[Any]] = {
        "codi": [("prj.1", inner, width), ("prj.3", width, inner), ("prj.ln", width)],
        "pccot": [("prj.0", width, width), ("prj.2", width, width), ("prj.3", width)],
        "hybridcot": [("latent_proj", width, width)],
    }
    policy: list[Any] = [("fc.0", inner, width), ("fc.2", inner, inner), ("fc.3", inner)]
    policy += [("mean", width, inner), ("log_std", width, inner)]
    layers["colar"] = layers["ltf"] = [(f"latent_policy.{name}", *shape) for name, *shape in policy]
    for module, *shape in layers.get(method, []):
        (w.gain if len(shape) == 1 else w)(f"{module}.weight", *shape)
        w(f"{module}.bias", shape[0])
    return w.tensors


def lora(model: Backbone) -> dict[str, Array]:
    """A pair for every matrix of the layers."""
    w = Seeded()
    for name, matrix in model.tensors.items():
        if matrix.ndim == 2 and (".h." in name or ".layers." in name):
            outputs, inputs = matrix.T.shape if model.is_gpt2 else matrix.shape
            w(name.replace("weight", "lora_A.weight"), RANK, inputs)
            w(name.replace("weight", "lora_B.weight"), outputs, RANK, std=0.1)
    return w.tensors


@dataclass
class Subject:
    server: Server
    model: Backbone
    keys: Json

    def expect(
        self, prompt: list[int], completion: list[int], latent: Json, seed: int = 0, sample: int = 0
    ) -> Expected:
        text = self.keys.get("answer_prompt", "The answer is:" * (self.keys["method"] == "pccot"))
        lead = self.server.tokenize(prompt=text, add_special_tokens=False)
        return Run(self.model, self.keys | latent, seed, sample).follow(prompt, completion, lead)

    def ask(self, prompt: list[int], latent: Json, **body: Any) -> Any:
        usual = {"max_tokens": 4, "temperature": 0, "seed": 0, "logprobs": 0, "ignore_eos": True}
        body = usual | {"trace": True, "return_token_ids": True, "latent": latent} | body
        return self.server.post("/v1/completions", prompt=prompt, **body)

    def score(self, prompt: list[int], completion: list[int], **latent: Any) -> Any:
        body = {"prompt": prompt, "completion": completion, "latent": latent, "seed": 0}
        return self.server.post("/v1/likelihood", **body)

    def check(self, prompt: list[int], latent: Json, **body: Any) -> Any:
        """Every choice's tokens and thoughts must have the probabilities of the reference."""
        reply, steps = self.ask(prompt, latent, **body), 0
        for sample, choice in enumerate(reply["choices"]):
            tokens = choice["token_ids"]
            expected = self.expect(prompt, tokens, latent, body.get("seed", 0), sample)
            assert_scores(choice["logprobs"]["token_logprobs"], tokens, expected)
            for thoughts, rows in zip(choice["trace"]["thoughts"], expected.thoughts, strict=True):
                for thought, logprobs in zip(thoughts, rows, strict=True):
                    ids, got = zip(
                        *((t["id"], t["probability"]) for t in thought["hint"]), strict=True
                    )
                    for wanted in [logprobs[list(ids)], np.sort(logprobs)[:-6:-1]]:
                        assert np.log(got) == pytest.approx(wanted, rel=0, abs=TOLERANCE)
            steps += expected.steps
        assert reply["compute"]["latent_steps"] == steps
        return reply


def assert_scores(got: list[float], tokens: list[int], expected: Expected) -> None:
    wanted = expected.logprobs[range(len(tokens)), tokens]
    assert got == pytest.approx(wanted, rel=0, abs=TOLERANCE)


@contextmanager
def tuned(
    base: Backbone,
    folder: Path,
    method: str,
    added: dict[str, Array] | None = None,
    pool: str = "64MiB",
    **keys: Any,
) -> Iterator[Subject]:
    """Serves `base` with the method's usual head, and the `added` tensors over that."""
    tensors = head(method, base.embedding.shape[1]) | (added or {})
    # A checkpoint cannot be empty, so where there is no head it repeats the final norm.
    norm = "transformer.ln_f.weight" if base.is_gpt2 else "model.norm.weight"
    folder.mkdir(exist_ok=True)
    write_safetensors(folder / "tuned", tensors or {norm: base.tensors[norm]}, "F32")
    keys = {"method": method} | METHODS[method] | keys
    files = {"checkpoint": "tuned", "base_model": str(base.folder)}
    (folder / "gyre.json").write_text(json.dumps({"latent": keys | files}))
    model = replace(
        base, tensors=base.tensors | tensors, lora_scale=keys.get("lora_alpha", 0) / RANK
    )
    with serving(folder, "--model-config", folder / "gyre.json", pool=pool) as server:
        yield Subject(server, model, keys)
