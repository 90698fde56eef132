"""`gyre convert`: a fold is compared with plain models that are unrolled here."""

import json
import math
import operator
import random
import struct
import subprocess
from array import array
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import (
    BINARY,
    FULL_DISK,
    GOLDENS,
    ONLINE,
    Server,
    environment,
    eventually,
    failure,
    gyre,
    variant,
)

GPT2 = "openai-community/gpt2"
LAYER = "model.layers.{}.{}"


def read(folder):
    """Shapes and values by name, from f32 or bf16."""
    data = (folder / "model.safetensors").read_bytes()
    start = 8 + int.from_bytes(data[:8], "little")
    header, tensors = json.loads(data[8:start]), {}
    header.pop("__metadata__", None)
    for name, info in header.items():
        raw = data[start + info["data_offsets"][0] : start + info["data_offsets"][1]]
        if info["dtype"] == "BF16":
            raw = array("I", [half << 16 for half in array("H", raw)]).tobytes()
        tensors[name] = (info["shape"], list(array("f", raw)))
    return tensors


def llama(parent, layers):
    """The golden Llama, in f32, with these layers in place of its own."""
    folder = variant("llama", parent, config={"num_hidden_layers": len(layers)})
    tensors = {name: tensor for name, tensor in read(folder).items() if ".layers." not in name}
    for index, layer in enumerate(layers):
        tensors |= {LAYER.format(index, name): tensor for name, tensor in layer.items()}
    header, data = {}, b""
    for name, (shape, values) in tensors.items():
        offsets = [len(data), len(data) + 4 * len(values)]
        header[name] = {"dtype": "F32", "shape": shape, "data_offsets": offsets}
        data += array("f", values).tobytes()
    text = json.dumps(header).encode()
    (folder / "model.safetensors").write_bytes(struct.pack("<Q", len(text)) + text + data)
    return folder


def layer_of(tensors, index):
    prefix = LAYER.format(index, "")
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}


@pytest.fixture(scope="module")
def layers():
    """Six layers that differ in every tensor."""
    first, rng = layer_of(read(GOLDENS / "llama"), 0), random.Random(0)
    return [
        {name: (shape, rng.sample(values, len(values))) for name, (shape, values) in first.items()}
        for _ in range(6)
    ]


@pytest.fixture(scope="module")
def source(layers, tmp_path_factory):
    return llama(tmp_path_factory.mktemp("source"), layers)


def convert(model, output, *flags):
    done = gyre("convert", model, output, *flags, env=ONLINE)
    assert done.returncode == 0, done.stderr
    return done.stdout


def answer(server, **body):
    choice = server.complete(**{"max_tokens": 12, "ignore_eos": True, "logprobs": 1} | body)
    return choice["token_ids"], choice["logprobs"]["token_logprobs"]


def assert_alike(fold, plain, **body):
    with Server(fold, "--dtype", "f32") as looped, Server(plain, "--dtype", "f32") as unrolled:
        ids, logprobs = answer(unrolled)
        assert answer(looped, **body) == (ids, pytest.approx(logprobs, abs=1e-3))


@pytest.mark.parametrize(
    ("init", "groups"),
    [
        ("stepwise", [[0], [2], [5]]),  # 2.5 rounds to even
        ("average", [[0, 3], [1, 4], [2, 5]]),
        ("lower", [[0], [1], [2]]),
    ],
)
def test_rank_0_is_the_tied_model(layers, source, tmp_path, init, groups):
    def mean(group, name):
        columns = zip(*(layers[index][name][1] for index in group), strict=True)
        return layers[0][name][0], [sum(column) / len(group) for column in columns]

    assert "further training" in convert(source, tmp_path / "fold", "--loops", 2, "--init", init)
    shared = [{name: mean(group, name) for name in layers[0]} for group in groups]
    assert_alike(tmp_path / "fold", llama(tmp_path, shared * 2))


def test_a_low_rank_runs_as_if_its_adapters_were_merged(layers, source, tmp_path):
    fold = tmp_path / "fold"
    assert "further training" in convert(source, fold, "--loops", 3, "--rank", 4)
    tensors, merged = read(fold), []
    for index, original in enumerate(layers):
        lap, stored = index // 2, layer_of(tensors, index % 2)
        merged.append({name: stored[name] for name in original})
        for name, (shape, shared) in merged[-1].items():
            if len(shape) == 2:
                a, b = (stored[name.replace("weight", f"lora_{x}.{lap}.weight")][1] for x in "AB")
                rows = [b[4 * row : 4 * row + 4] for row in range(shape[0])]
                columns = [a[column :: shape[1]] for column in range(shape[1])]
                term = [sum(map(operator.mul, row, column)) for row in rows for column in columns]
                merged[-1][name] = (shape, list(map(operator.add, shared, term)))
                # An adapter is a projection of the difference, so Pythagoras holds.
                left = math.dist(original[name][1], merged[-1][name][1])
                whole = math.dist(original[name][1], shared)
                assert left < whole == pytest.approx(math.hypot(left, *term), rel=1e-4)
    assert_alike(fold, llama(tmp_path, merged))


@pytest.mark.parametrize("loops", [1, 2, 3])
def test_each_loop_of_a_full_rank_fold_is_its_layers(layers, source, tmp_path, loops):
    assert "is exact" in convert(source, tmp_path / "fold", "--loops", 3, "--rank", "full")
    assert_alike(tmp_path / "fold", llama(tmp_path, layers[: 2 * loops]), depth={"loops": loops})


@pytest.mark.parametrize(
    ("name", "init"), [("llama", "average"), ("qwen2", "stepwise"), ("gpt2", "average")]
)
def test_a_full_rank_fold_gives_the_goldens_among_other_depths(tmp_path, name, init):
    golden = json.loads((GOLDENS / name / "expected.json").read_text())
    flags = ["--loops", 2, "--rank", "full", "--init", init]
    assert "is exact" in convert(golden.get("hub", GOLDENS / name), tmp_path, *flags)
    cases = [case for case in golden["cases"] if "token_logprobs" in case["expect"]]
    assert cases
    depths = [{}, {"loops": 1}, {"threshold": 0.1}]
    requests = [case["request"] | {"depth": depth} for depth in depths for case in cases]

    with Server(tmp_path, "--dtype", "f32") as server, ThreadPoolExecutor(len(requests)) as pool:
        together = list(pool.map(lambda request: answer(server, **request), requests))
        assert together == [answer(server, **request) for request in requests]
    for case, (ids, logprobs) in zip(cases, together, strict=False):
        expect = case["expect"]
        assert ids == expect["token_ids"]
        assert logprobs == pytest.approx(expect["token_logprobs"], rel=0, abs=golden["tolerance"])
    assert together[0] != together[len(cases)]


def test_it_names_what_keeps_a_fold_from_being_exact(tmp_path):
    said = convert(GOLDENS / "qwen3", tmp_path / "qwen3", "--loops", 2, "--rank", "full")
    assert "not exact" in said
    assert "self_attn.q_norm.weight" in said
    said = convert(GOLDENS / "llama", tmp_path / "llama", "--loops", 2, "--rank", 64)
    assert "share input_layernorm.weight" in said


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("llama", ["--loops", 3], "divide the 2 layers"),
        ("llama", ["--loops", 0], "must be 2 or more"),
        ("llama", ["--loops", 2, "--per-loop-vectors"], "needs a --rank"),
        ("ouro", ["--loops", 2], "only llama, qwen2, qwen3, gpt2"),
        ("mor-token", ["--loops", 2], "this model is mor"),
    ],
)
def test_what_cannot_be_folded_is_refused(tmp_path, name, flags, cause):
    assert cause in failure("convert", GOLDENS / name, tmp_path / "fold", *flags)
    assert not (tmp_path / "fold").exists()


def test_it_never_writes_among_other_files(tmp_path):
    (tmp_path / "tokenizer.json").write_text("mine")
    assert "not empty" in failure("convert", GOLDENS / "llama", tmp_path, "--loops", 2)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_failure_leaves_no_files(layers, tmp_path):
    broken = layers[1] | {"mlp.up_proj.weight": ([128, 64], [math.nan] * 128 * 64)}
    source, fold = llama(tmp_path, [layers[0], broken]), tmp_path / "fold"
    line = failure("convert", source, fold, "--loops", 2, "--rank", 2)
    assert "`model.layers.1.mlp.up_proj.weight` has infinite or NaN" in line
    assert list(fold.iterdir()) == []


def test_so_does_a_full_disk(tmp_path):
    line = failure("convert", GOLDENS / "llama", tmp_path, "--loops", 2, under=FULL_DISK)
    assert "model.safetensors: " in line
    assert list(tmp_path.iterdir()) == []


def test_an_interrupted_fold_does_not_load(tmp_path):
    command = [BINARY, "convert", GPT2, tmp_path, "--loops", "2", "--rank", "64"]
    with subprocess.Popen(command, env=environment(ONLINE)) as process:
        try:
            eventually(lambda: (tmp_path / "model.safetensors").exists() or process.poll())
        finally:
            process.kill()
    assert "config.json" in failure("inspect", tmp_path)
    assert "unfinished conversion" in failure("convert", GOLDENS / "llama", tmp_path, "--loops", 2)
