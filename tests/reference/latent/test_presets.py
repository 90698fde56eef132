"""Each published checkpoint's layout, with seeded weights, served by name from a mock hub."""

import json
from dataclasses import replace

import numpy as np
import pytest

from harness import Server, failure, gyre
from mock_hub import MockHub

from ..weights import Seeded, write_safetensors
from .subject import RANK, Subject, head, lora, tiny

GPT2, LLAMA = "openai-community/gpt2", "meta-llama/Llama-3.2-1B-Instruct"
QUESTION = " What is  6 * 7? "
COLAR_FILE = "logs/colar/qsa-gsm/colar-final/checkpoints/colar_best.ckpt"
PEFT = "base_model.model."


@pytest.fixture(scope="module")
def bases(tmp_path_factory):
    """Narrow, but with the real vocabularies' sizes."""
    gpt2 = {"vocab_size": 50257, "n_embd": 6, "n_layer": 1}
    llama = {"vocab_size": 128256, "hidden_size": 6, "tie_word_embeddings": True}
    llama |= {"max_position_embeddings": 256}
    return {
        GPT2: tiny("gpt2", tmp_path_factory.mktemp("gpt2"), **gpt2),
        LLAMA: tiny("llama", tmp_path_factory.mktemp("llama"), **llama),
    }


@pytest.fixture
def hub(tmp_path, bases):
    with MockHub(tmp_path / "home") as hub:
        for name, base in bases.items():
            hub.publish(base.folder, model=name)
        yield hub


def extended(base, rows, added):
    """With rows for markers, and more tensors."""
    table = "transformer.wte.weight" if base.is_gpt2 else "model.embed_tokens.weight"
    grown = np.vstack([base.embedding, Seeded()("markers", rows, 6)])
    return replace(base, tensors=base.tensors | {table: grown} | added, lora_scale=32 / RANK)


def save(folder, name, tensors, **files):
    (folder / name).parent.mkdir(parents=True)
    write_safetensors(folder / name, tensors, "F32")
    for stem, keys in files.items():
        (folder / f"{stem}.json").write_text(json.dumps(keys))
    return folder


def peft_name(name, tensors):
    """The name in the state dict of a model that PEFT has wrapped."""
    module, _, kind = name.rpartition(".")
    if ".lora_" in name:
        return f"{PEFT}{module}.default.{kind}"
    return PEFT + (f"{module}.base_layer.{kind}" if f"{module}.lora_A.weight" in tensors else name)


def check(hub, name, model, keys, text, *, whole):
    """A plain question must become `text`, and get the answer that these keys describe."""
    with Server(name, "--dtype", "f32", "--threads", 1, env=hub.env) as server:
        # The tokenizer begins a text with one token of its own, but CoLaR was trained without.
        posed = server.tokenize(prompt=QUESTION)
        bare = server.tokenize(prompt=text, add_special_tokens=False)
        assert posed[keys["method"] != "colar" :] == bare
        reply = Subject(server, model, keys).check(posed, {"noise": 0} if "noise" in keys else {})
        assert reply["compute"]["latent_steps"] == keys["steps"]
    # The base model's weights are fetched only where the checkpoint does not replace them.
    weights = [file for file in hub.fetched() if not file.endswith(".json")]
    assert len(weights) == (1 if whole else 2), weights


@pytest.mark.parametrize(
    ("task", "file"), [("gsm8k", "checkpoint_33"), ("prosqa", "checkpoint_40")]
)
def test_coconut(hub, bases, tmp_path, task, file):
    model, name = extended(bases[GPT2], 3, {}), f"connordilgren/gpt2-{task}-coconut"
    tensors = {f"base_causallm.{name}": tensor for name, tensor in model.tensors.items()}
    hub.publish(
        save(tmp_path / "repo", file, tensors | {"embedding.weight": model.embedding}), model=name
    )
    keys = {"method": "coconut", "steps": 6, "start_token_id": 50257, "end_token_id": 50258}
    check(hub, name, model, keys, QUESTION + "\n", whole=True)


@pytest.mark.parametrize(
    ("name", "file", "base"),
    [
        ("MisakiTaro0414/MUX", "mux-gpt2-gsm8k.bin", GPT2),
        ("MisakiTaro0414/MUX/mux-llama1b-gsm8k.bin", "mux-llama1b-gsm8k.bin", LLAMA),
        ("zen-E/CODI-gpt2", "model.safetensors", GPT2),
        ("zen-E/CODI-llama3.2-1b-Instruct", "model.safetensors", LLAMA),
        ("internlm/SIM_COT-GPT2-CODI", "model-00001-of-00001.safetensors", GPT2),
    ],
)
def test_codi(hub, bases, tmp_path, name, file, base):
    backbone, projection = extended(bases[base], 3, lora(bases[base])), head("codi", 6)
    own = backbone.tensors
    tensors = {"codi." + peft_name(name, own): tensor for name, tensor in own.items()} | projection
    files = {}
    if name == "zen-E/CODI-llama3.2-1b-Instruct":
        tensors |= {"dynamic_cls.1.weight": np.ones((6, 6)), "dynamic_cls.3.bias": np.ones(7)}
    if "SIM_COT" in name:
        tensors, files = tensors | {"decoder.transformer.h.0.ln_1.bias": np.ones(6)}, {"config": {}}
    hub.publish(
        save(tmp_path / "repo", file, tensors, **files), model=name.removesuffix("/" + file)
    )
    pad = len(bases[base].embedding)
    keys = {"method": "codi", "steps": 6, "start_token_id": pad + 1, "end_token_id": pad + 2}
    check(
        hub, name, replace(backbone, tensors=own | projection), keys, "What is 6 * 7?", whole=True
    )


def colar(bases, folder):
    pairs = {
        name: pair for name, pair in lora(bases[LLAMA]).items() if ".q_" in name or ".v_" in name
    }
    tensors = {"llm." + peft_name(name, {}): pair for name, pair in pairs.items()}
    save(folder, COLAR_FILE, tensors | head("colar", 6))
    return extended(bases[LLAMA], 0, pairs | head("colar", 6))


def test_colar(hub, bases, tmp_path):
    model = colar(bases, tmp_path / "repo")
    hub.publish(tmp_path / "repo", model="AlbertTan/CoLaR")
    keys = {"method": "colar", "steps": 64, "noise": 0, "latent_scale": 0.018}
    keys |= {"start_token_id": 14711, "end_token_id": 14711}
    text = f"Question: {QUESTION} Let's think step by step:(Thinking speed: 5)"
    check(hub, "AlbertTan/CoLaR", model, keys, text, whole=False)
    offline = gyre(
        "run", "AlbertTan/CoLaR", "Why?", "--max-tokens", 1, env=hub.env | {"HF_HUB_OFFLINE": "1"}
    )
    assert offline.returncode == 0, offline.stderr


@pytest.mark.parametrize("saves_table", [False, True])
def test_pccot(hub, bases, tmp_path, saves_table):
    base, pairs = bases[GPT2], lora(bases[GPT2])
    model, trained = extended(base, 4, pairs), [50257, 50258, 50259, 50260, 50256]
    tensors = {PEFT + name: pair for name, pair in pairs.items()}
    table = PEFT + "transformer.wte.token_adapter."
    if saves_table:
        tensors[table + "base_layer.weight"] = model.embedding.copy()
    model.embedding[trained] = tensors[table + "trainable_tokens_delta"] = Seeded()("new", 5, 6)
    markers = {"bot_token_id": 50257, "eot_token_id": 50258, "latent_token_id": 50259}
    folder = save(
        tmp_path / "repo",
        "adapter_model.safetensors",
        tensors,
        config=base.config | {"model_type": "pccot-gpt2", "num_iterations": 3},
        pccot_args=markers | {"num_latent_tokens": 24, "answer_prompt": "So:"},
        adapter_config={"lora_alpha": 32, "trainable_token_indices": {"wte": trained}},
    )
    hub.publish(folder, model="whynlp/pccot-gpt2")
    keys = {"method": "pccot", "steps": 24, "iterations": 3, "answer_prompt": "So:"}
    keys |= {"start_token_id": 50257, "end_token_id": 50258, "latent_token_id": 50259}
    check(hub, "whyNLP/pccot-gpt2", model, keys, QUESTION, whole=False)


def test_a_download_is_known_by_its_folder_and_inspected_without_weights(hub, bases, tmp_path):
    colar(bases, tmp_path / "CoLaR")
    done = gyre("inspect", tmp_path / "CoLaR", env=hub.env)
    assert "colar, at most 64 steps" in done.stdout, done
    assert hub.fetched() == ["config.json"]


def test_either_model_of_a_download_can_be_named(hub, bases, tmp_path):
    folder, file = tmp_path / "MUX", "mux-llama1b-gsm8k.bin"
    save(folder, file, {"x": np.ones(1)})
    (folder / "mux-gpt2-gsm8k.bin").touch()
    (tmp_path / "choice.json").write_text(json.dumps({"latent": {"checkpoint": file}}))
    assert "gpt2" in gyre("inspect", folder, env=hub.env).stdout
    for model in [[folder / file], [folder, "--model-config", tmp_path / "choice.json"]]:
        assert "llama" in gyre("inspect", *model, env=hub.env).stdout


def test_part_of_a_fine_tune_is_never_left_out(hub, bases, tmp_path):
    model, name = extended(bases[GPT2], 3, {}), "connordilgren/gpt2-gsm8k-coconut"
    tensors = model.tensors | {"transformer.wte.lora_embedding_A": np.ones((RANK, 6))}
    hub.publish(save(tmp_path / "repo", "checkpoint_33", tensors), model=name)
    assert "lora_embedding_A" in failure("run", name, "Why?", env=hub.env)


def test_a_base_model_that_is_not_to_be_had_is_named(hub, bases, tmp_path):
    colar(bases, tmp_path / "CoLaR")
    line = failure("run", tmp_path / "CoLaR", "Why?", env=hub.env | {"HF_HUB_OFFLINE": "1"})
    assert "latent.base_model" in line
    assert LLAMA in line


def test_a_description_from_the_hub_names_no_path_outside_its_model(hub, tmp_path):
    (tmp_path / "repo").mkdir()
    (tmp_path / "repo" / "gyre.json").write_text('{"latent": {"checkpoint": "../../weights"}}')
    hub.publish(tmp_path / "repo")
    assert "../../weights" in failure("run", "acme/tiny", "Why?", env=hub.env)
