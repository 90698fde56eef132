"""Denoisers from the hub's files: the BERT family, and GPT-2's weights and tokenizer."""

import json
import math
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from harness import ONLINE, Server, variant
from reference.weights import read_safetensors, write_safetensors

TEMPLATE = ["She opened the ", 1, " and ", 1, " into the ", 1, "."]
FRANCE = {"prompt": "The capital of France is", "suffix": ".", "max_tokens": 1, "logprobs": 3}
BERT = "google-bert/bert-base-uncased"


@pytest.fixture(scope="module")
def roberta():
    with Server("FacebookAI/roberta-base", env=ONLINE) as server:
        yield server


def check(server, token, probabilities):
    reply = server.post("/generate", template=TEMPLATE, temperature=0)
    assert reply["text"] == "She opened the door and stepped into the hallway."
    assert reply["trace"]["steps"] == [0, 1, 2]
    choice = server.complete(**FRANCE)
    assert choice["token_ids"] == [token]
    top = map(math.exp, choice["logprobs"]["top_logprobs"][0].values())
    assert list(top) == pytest.approx(probabilities, abs=1e-3)


def test_roberta_fills_gaps(roberta):
    check(roberta, 2201, [0.9036, 0.0803, 0.0048])
    choice = roberta.complete("The weather today is", max_tokens=12)
    assert choice["text"] == " cloudy, but it's not going to be that bad."


def test_many_prompts_share_the_work_on_a_suffix():
    # WordPiece drops white space, so this fits the context.
    body = {"prompt": ["a"] * 1023 + ["a " * 600], "max_tokens": 1, "suffix": " " * (7 << 20) + "."}
    with Server("distilbert/distilbert-base-uncased", env=ONLINE) as server:
        error = server.request("POST", "/v1/completions", body).error()
    assert error["code"] == "context_length_exceeded"


def test_distilbert_fills_gaps():
    with Server("distilbert/distilbert-base-uncased", env=ONLINE) as server:
        check(server, 16766, [0.1427, 0.0902, 0.0881])


def test_bert_fills_gaps_and_loops(tmp_path):
    config = tmp_path / "gyre.json"
    config.write_text(json.dumps({"diffusion": {"loop": {"start": 1, "len": 2, "max": 12}}}))
    with Server(BERT, "--model-config", config, env=ONLINE) as server:
        check(server, 3000, [0.4168, 0.0714, 0.0634])
        twice = server.complete(depth={"loops": 2}, **FRANCE)["logprobs"]["token_logprobs"]
        assert math.exp(twice[0]) == pytest.approx(0.654, abs=1e-3)
        # Its first loops move it by 0.588, 0.298, 0.217 and 0.205.
        for threshold, loops in [(0.59, 1), (0.58, 2), (0.29, 3), (0.21, 4), (0.1, 12)]:
            choice = server.complete(depth={"threshold": threshold}, trace=True, **FRANCE)
            assert choice["trace"]["loops"] == [loops]


def test_gpt2_as_a_causal_denoiser_decodes_as_gpt2(gpt2, tmp_path):
    home = Path(os.environ.get("HF_HOME", Path.home() / ".cache" / "huggingface"))
    repo = Path(os.environ.get("HF_HUB_CACHE", home / "hub")) / "models--openai-community--gpt2"
    source = repo / "snapshots" / (repo / "refs" / "main").read_text().strip()
    for name in ["config.json", "tokenizer.json"]:
        shutil.copy(source / name, tmp_path)
    with (
        (source / "model.safetensors").open("rb") as old,
        (tmp_path / "model.safetensors").open("wb") as new,
    ):
        header = json.loads(old.read(int.from_bytes(old.read(8), "little")))
        names = {"__metadata__": "__metadata__", "wte.weight": "embed_tokens.weight"}
        text = json.dumps(
            {names.get(k, f"denoise_model.{k}"): v for k, v in header.items()}
        ).encode()
        new.write(len(text).to_bytes(8, "little") + text)
        shutil.copyfileobj(old, new)
    causal = {"visibility": "block_causal", "block_size": 1}
    (tmp_path / "gyre.json").write_text(json.dumps({"diffusion": causal}))
    with Server(tmp_path) as server:
        got = server.complete("The capital of France", max_tokens=10, logprobs=0)
    want = gpt2.complete("<|endoftext|>The capital of France", max_tokens=10, logprobs=0)
    assert got["text"] == want["text"]
    assert got["logprobs"]["token_logprobs"] == want["logprobs"]["token_logprobs"]


def test_mdlm_borrows_the_tokenizer_of_gpt2(tmp_path):
    folder = variant("mdlm", tmp_path, config={"vocab_size": 50258})
    tensors = read_safetensors(folder / "model.safetensors")
    for name, tensor in tensors.items():
        if len(tensor) == 278:
            tensors[name] = np.resize(tensor, (50258, *tensor.shape[1:]))
    write_safetensors(folder / "model.safetensors", tensors, "F32")
    for path in folder.glob("tokenizer*"):
        path.unlink()
    with Server(folder, env=ONLINE) as server:
        assert server.tokenize(prompt="Hello world") == [50256, 15496, 995]
