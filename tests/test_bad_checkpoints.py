"""A checkpoint of any kind is data, and a bad one gets one line that names the place and cause."""

import json
import math
import os

import numpy as np
import pytest

from harness import GOLDENS, ROOT, Server, failure, gyre, variant
from reference.solvers.files import Instance, write_torch
from reference.weights import load, write_safetensors

DEMOS = ROOT / "server" / "demos"
SHARD, INDEX = "model-00002-of-00002.safetensors", "model.safetensors.index.json"
# A model of each kind and layout, with one of its files of weights.
WEIGHTS = [
    ("qwen2", SHARD),
    ("mor-token", "pytorch_model.bin"),
    ("llada", "model-00004-of-00006.safetensors"),
    ("demo-diffusion", "order/model.safetensors"),
    ("coconut", "checkpoint_33"),
    ("colar", "base/model.safetensors"),
    ("eqr", "eqr.pth"),
    ("demo-solver", "model.safetensors"),
]
SETTINGS = [
    ("ouro", "config.json"),
    ("ouro", "tokenizer.json"),
    ("ouro", "tokenizer_config.json"),
    ("dream", "vocab.json"),
    ("dream", "merges.txt"),
    ("llada", "generation_config.json"),
    ("qwen2", INDEX),
    ("mux", "gyre.json"),
    ("hrm", "all_config.yaml"),
]
POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n"


def copy(name, parent, **changes):
    return variant(name, parent, DEMOS if name.startswith("demo-") else GOLDENS, **changes)


def refusal(model, *flags):
    return failure("run", model, "a", *flags)


@pytest.mark.parametrize(("name", "file"), WEIGHTS)
def test_damaged_weights_are_named_with_the_cause(tmp_path, name, file):
    folder = copy(name, tmp_path)
    whole = (folder / file).read_bytes()
    cut = "not a whole" if file.endswith("safetensors") else "cut short"
    for content, cause in [
        (whole[: len(whole) * 3 // 4], cut),
        (POINTER, "git lfs pull"),
        (b"GGUF\x03" + bytes(99), "GGUF files are not supported"),
        (b"", "not a"),
    ]:
        (folder / file).write_bytes(content)
        line = refusal(folder)
        assert f"{file}: " in line
        assert cause in line


def test_gguf_is_recognised_as_a_file_and_in_a_folder(tmp_path):
    (tmp_path / "q4.gguf").write_bytes(b"GGUF")
    for model in [tmp_path, tmp_path / "q4.gguf"]:
        assert "GGUF files are not supported" in refusal(model)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("ouro", "vocab_size"),
        ("llada", "mlp_hidden_size"),
        ("mux", "intermediate_size"),
        ("demo-solver", "hidden_size"),
    ],
)
def test_a_wrong_size_is_named(tmp_path, name, key):
    for size in [0, -1, 2**40, 1e99]:
        assert f"`{key}`" in refusal(copy(name, tmp_path / str(size), config={key: size}))
    assert "has shape" in refusal(copy(name, tmp_path, config={key: 1024}))


@pytest.mark.parametrize("name", ["ouro", "dream", "mux", "ponderlm2"])
def test_an_unknown_rope_type_is_named(tmp_path, name):
    folder = variant(name, tmp_path, config={"rope_scaling": {"rope_type": "spiral", "factor": 2}})
    assert '`rope_scaling.rope_type` is "spiral"' in refusal(folder)


def test_sizes_that_only_together_are_absurd_are_refused(tmp_path):
    recursion = {"version": 1, "base_model_type": "llama", "loops": 1024, "lora_rank": 1}
    keys = {"model_type": "relaxed_recursive", "num_hidden_layers": 1024, "recursion": recursion}
    assert "`recursion.loops` is 1024" in refusal(variant("llama", tmp_path, config=keys))

    model = json.loads((GOLDENS / "looped-moe" / "config.json").read_text())["model"]
    keys = {"model": model | {"num_unique_layers": 1024, "num_experts": 1024}}
    assert "num_experts` is 1024" in refusal(variant("looped-moe", tmp_path, config=keys))


def test_a_small_pickle_cannot_stand_for_a_large_model(tmp_path):
    folder = variant("llama", tmp_path, config={"num_hidden_layers": 64})
    tensors = load(folder).tensors
    (folder / "model.safetensors").unlink()
    # Pickle's own opcodes put the first layer in its memo, and fetch it for every other.
    first = {k.split(".", 3)[3]: v for k, v in tensors.items() if ".layers.0." in k}
    layers = {"0": first, b"q\x00X\x01\x00\x00\x001": b"h\x00"}
    layers |= {str(layer): b"h\x00" for layer in range(2, 64)}
    rest = {name: values for name, values in tensors.items() if ".layers." not in name}
    write_torch(folder / "pytorch_model.bin", rest | {"model.layers": layers})
    assert "its tensors overlap" in refusal(folder)


@pytest.mark.parametrize(
    ("name", "file"),
    [("mor-token", "pytorch_model.bin"), ("coconut", "checkpoint_33"), ("eqr", "eqr.pth")],
)
def test_nothing_in_a_pickle_runs(tmp_path, name, file):
    folder, proof = variant(name, tmp_path), tmp_path / "proof"
    call = b"cos\nmkdir\n(X" + len(bytes(proof)).to_bytes(4, "little") + bytes(proof) + b"tR"
    write_torch(folder / file, {"hook": call, "other": Instance("os.abort", {})})
    assert "holds no dict of tensors" in refusal(folder)
    assert not proof.exists()


@pytest.mark.parametrize(("name", "file"), WEIGHTS + SETTINGS)
def test_a_link_may_not_leave_the_folder(tmp_path, name, file):
    folder = copy(name, tmp_path)
    path = folder / file
    path.symlink_to(path.rename(tmp_path / "outside"))
    assert f"{file}: it links to" in refusal(folder)


def test_a_link_within_the_folder_is_followed_and_the_operators_anywhere(tmp_path):
    folder = variant("ouro", tmp_path)
    (folder / "..data").mkdir()
    (folder / "config.json").rename(folder / "..data" / "config.json")
    (folder / "config.json").symlink_to("..data/config.json")
    (tmp_path / "model").symlink_to(folder)
    done = gyre("inspect", tmp_path / "model", "--model-config", "/dev/stdin", stdin="{}")
    assert done.stdout == gyre("inspect", GOLDENS / "ouro").stdout != ""


def test_a_fold_copies_nothing_from_outside(tmp_path):
    folder = variant("llama", tmp_path)
    (folder / "tokenizer.model").symlink_to(GOLDENS / "ouro" / "config.json")
    assert "it links to" in failure("convert", folder, tmp_path / "fold", "--loops", 2)
    assert list((tmp_path / "fold").iterdir()) == []


def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(variant("ouro", tmp_path) / "gyre.json")
    assert "gyre.json: not a plain file" in refusal(tmp_path / "ouro")


@pytest.mark.parametrize(
    ("name", "file", "key"),
    [
        ("qwen2", INDEX, SHARD),
        ("demo-diffusion", "gyre.json", "diffusion.order_network"),
        ("coconut", "gyre.json", "latent.checkpoint"),
        ("colar", "gyre.json", "latent.base_model"),
        ("eqr", "gyre.json", "solver.checkpoint"),
    ],
)
def test_a_name_may_not_leave_the_folder(tmp_path, name, file, key):
    folder = copy(name, tmp_path)
    text, (group, _, field) = (folder / file).read_text(), key.partition(".")
    own = key if file == INDEX else json.loads(text)[group][field]
    (tmp_path / "outside").mkdir()
    (folder / own).rename(tmp_path / "outside" / own)
    (folder / "door").symlink_to(tmp_path / "outside")
    for way in ["../outside", tmp_path / "outside", "door"]:
        (folder / file).write_text(text.replace(f'"{own}"', f'"{way}/{own}"'))
        line = refusal(folder)
        assert key in line
        assert "outside" in line.replace(f"{way}/{own}", "")
    if group == "latent":
        assert gyre("run", folder, "a", "--model-config", folder / file).returncode == 0


def test_a_base_model_is_not_sought_in_the_working_directory(tmp_path, monkeypatch):
    folder = variant("colar", tmp_path)
    (folder / "base").rename(tmp_path / "base")
    monkeypatch.chdir(tmp_path)
    assert "cannot find the base model" in refusal(folder)


@pytest.mark.parametrize(
    ("name", "part", "dtype"),
    [
        ("ouro", "early_exit_gate.weight", "F32"),
        ("ouro", "early_exit_gate.bias", "F16"),
        ("looped-moe", "router", "BF16"),
        ("mor-expert", "router", "F32"),
        ("demo-solver", "q_head.bias", "F32"),
    ],
)
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_gate_or_router_that_is_no_number_is_refused(tmp_path, name, part, dtype, value):
    folder = copy(name, tmp_path)
    tensors = load(folder).tensors
    spoilt = next(name for name in tensors if part in name)
    tensors[spoilt] = np.array(tensors[spoilt])
    tensors[spoilt].flat[-1] = value
    write_safetensors(folder / "model.safetensors", tensors, dtype)
    assert f"`{spoilt}` has infinite or NaN" in refusal(folder)


@pytest.mark.parametrize(
    ("name", "defaults", "key"),
    [
        ("ouro", {"depth": {"loop": 2}}, "loop"),
        ("ouro", {"depth": {"threshold": 7}}, "threshold"),
        ("ouro", {"diffusion": {"steps": 2}}, "diffusion"),
        ("llada", {"diffusion": {"policy": "learned"}}, "policy"),
        ("eqr", {"solver": {"task": "sudoku", "restarts": 0}}, "restarts"),
    ],
)
def test_inspect_refuses_the_defaults_that_loading_would(tmp_path, name, defaults, key):
    folder = variant(name, tmp_path, gyre=defaults)
    line = failure("inspect", folder)
    assert line == refusal(folder)
    assert "gyre.json" in line
    assert key in line


def grown(start, step, times):
    tags = [f"set n = namespace(x={start})", f"for _ in range({times})", f"set n.x = {step}"]
    return "".join("{% " + tag + " %}" for tag in [*tags, "endfor"])


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        (grown("'ab'", "n.x ~ n.x", 60), "fuel"),
        (grown("1", "[n.x, n.x]", 60) + "{{ n.x | tojson }}", "fuel"),
        (grown("1", "[n.x, n.x]", 60) + "{{ n.x }}", "fuel"),
        (grown("1", "n", 1) + "{{ n | tojson }}", "nested too deeply"),
        (grown("1", "n", 1) + "{{ n | string }}", "nested too deeply"),
        ("{{ [1, 2] | tojson(indent='x' * 999) }}", "too long"),
        ("{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}", "recursion"),
        ("{% include 'config.json' %}", "template not found"),
        ("{{ raise_exception('sum ' ~ (0" + "+1" * 50000 + ")) }}", "sum 50000"),
        ("a" * 200_000, "200000 bytes"),
        ("{{ 'a' * 17000000 }}", "writes 17000000 bytes"),
        # In these a single instruction would overflow the stack, or never end.
        (grown("1", "[n.x]", 99_999) + "{{ n.x ~ '' }}", "time, memory or stack"),
        (grown("[1]", "n.x + n.x", 30) + "{{ n.x | sum }}", "time, memory or stack"),
    ],
    ids=range(13),
)
def test_a_template_is_bounded(tmp_path, template, cause):
    folder = variant("ouro", tmp_path)
    (folder / "chat_template.jinja").write_text(template)
    assert cause in refusal(folder, "--chat")


def test_a_template_that_crashes_fails_one_request(tmp_path):
    folder, crash = variant("ouro", tmp_path), grown("1", "[n.x]", 99_999) + "{{ n.x ~ '' }}"
    template = "{% if messages[0].content == 'crash' %}" + crash + "{% endif %}ab"
    (folder / "chat_template.jinja").write_text(template)
    with Server(folder) as server:
        for _ in range(2):
            body = {"messages": [{"role": "user", "content": "crash"}]}
            assert "stack" in server.request("POST", "/tokenize", body).error()["message"]
            expected = server.tokenize(prompt="ab", add_special_tokens=False)
            assert server.tokenize(messages=[{"role": "user", "content": "hi"}]) == expected


@pytest.mark.parametrize(
    "part",
    [
        {"normalizer": {"type": "Precompiled", "precompiled_charsmap": "AA=="}},
        {
            "post_processor": {
                "type": "TemplateProcessing",
                "single": [{"SpecialToken": {"id": "absent", "type_id": 0}}],
                "pair": [],
                "special_tokens": {},
            }
        },
    ],
)
def test_a_tokenizer_on_which_its_library_panics(tmp_path, part):
    assert "tokenizer" in failure("run", variant("ouro", tmp_path, tokenizer=part), "Hi")
