"""The real binary with `--device cuda`: its kernels, its answers, its passes and its failures."""

import json
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import GOLDENS, ROOT, Server, failure, gyre, variant
from test_goldens import check

OURO = GOLDENS / "ouro"
TINY = sorted(
    path.parent.name for path in GOLDENS.glob("*/expected.json") if '"hub"' not in path.read_text()
)
PTX = "".join(path.read_text() for path in (ROOT / "kernels/src/cuda/ptx").glob("*.ptx"))


def serve(emulated, model, *flags, **settings):
    env = emulated | {f"EMULATED_{name.upper()}": str(value) for name, value in settings.items()}
    return Server(model, "--device", "cuda", *flags, env=env)


def events(log):
    return [line.split() for line in log.read_text().splitlines()]


@pytest.mark.parametrize("seed", [1, 2])
def test_every_kernel_agrees_with_its_reference(emulated, tmp_path, seed):
    env = emulated | {"EMULATED_SEED": str(seed), "EMULATED_LOG": str(tmp_path / "log")}
    flags = ["--cases", 8] if seed == 1 else ["--cases", 16, "--no-timings"]
    done = gyre("self-test", "--device", "cuda", *flags, env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "device: cuda (emulated GPU, sm_80)" in done.stdout
    assert ("GB/s" in done.stdout) == (seed == 1)
    log = events(tmp_path / "log")
    assert {e[1] for e in log if e[0] == "launch"} == set(re.findall(r"\.entry (\w+)", PTX))
    assert ["leak"] not in log


@pytest.mark.parametrize("name", TINY)
def test_goldens(emulated, name, subtests):
    golden = json.loads((GOLDENS / name / "expected.json").read_text())
    # A solver's longer cases repeat the same launches, for 15 s more.
    golden["cases"] = [case for case in golden["cases"] if case["request"].get("segments", 0) <= 2]
    with serve(emulated, GOLDENS / name, "--dtype", "f32") as server:
        assert "emulated GPU" in server.log.read_text()
        check(server, golden, subtests)


@pytest.fixture(scope="module")
def fold(tmp_path_factory):
    """A model with adapters for each loop."""
    folder = tmp_path_factory.mktemp("fold")
    assert gyre("convert", GOLDENS / "llama", folder, "--loops", 2, "--rank", 4).returncode == 0
    return folder


@pytest.mark.parametrize(
    ("name", "flags", "settings"),
    [
        ("ouro", ["--dtype", "bf16"], {"depth": {"threshold": 0.5}}),
        (
            "huginn",
            ["--quantize", "int4"],
            {"depth": {"loops": 3, "exit": "delta", "threshold": 0.5}},
        ),
        ("looped-moe", ["--dtype", "f32"], {}),
        ("llada", ["--quantize", "int8"], {"diffusion": {"steps": 2}}),
        ("fold", ["--dtype", "bf16"], {"depth": {"exit": "margin", "threshold": 0.1}}),
    ],
)
def test_a_batch_changes_no_bit(emulated, fold, name, flags, settings):
    model = fold if name == "fold" else GOLDENS / name
    prompts = [[(7 * i + length) % 200 + 5 for i in range(length)] for length in (1, 5, 18, 41, 3)]
    body = {
        "max_tokens": 5,
        "temperature": 0.8,
        "top_p": 0.9,
        "seed": 3,
        "logprobs": 2,
        "trace": True,
    }

    def answers(threads, *more, seed):
        with (
            serve(emulated, model, *flags, *more, seed=seed) as server,
            ThreadPoolExecutor(threads) as pool,
        ):
            return list(
                pool.map(lambda prompt: server.complete(prompt, **body, **settings), prompts)
            )

    alone = answers(1, "--speculate", "off", seed=1)
    assert answers(len(prompts), "--max-num-batched-tokens", 24, seed=2) == alone


@pytest.mark.parametrize("dtype", ["f32", "bf16"])
def test_adapters_give_what_they_do_on_the_cpu(emulated, fold, dtype):
    def logprobs(server):
        with server:
            return server.complete(list(range(5, 45)), max_tokens=0, echo=True, logprobs=0)[
                "logprobs"
            ]["token_logprobs"][1:]

    expected = logprobs(Server(fold, "--device", "cpu", "--dtype", dtype))
    bound = {"f32": 1e-4, "bf16": 0.1}[dtype]
    assert logprobs(serve(emulated, fold, "--dtype", dtype)) == pytest.approx(expected, abs=bound)


@pytest.mark.parametrize(
    ("name", "depth"),
    [("ouro", {"exit": "delta", "threshold": 0.01}), ("looped-moe", {}), ("mor-expert", {})],
)
def test_a_pass_is_one_upload_one_graph_and_one_wait(emulated, tmp_path, name, depth):
    log = tmp_path / "log"
    with serve(emulated, GOLDENS / name, "--speculate", "off", log=log) as server:

        def passes():
            lines = server.request("GET", "/metrics").text.splitlines()
            return sum(
                float(line.split()[-1]) for line in lines if line.startswith("gyre_pass_rows_count")
            )

        for _ in range(3):
            server.complete([9], max_tokens=8, depth=depth, ignore_eos=True)
        before, seen = passes(), len(events(log))
        server.complete([11], max_tokens=12, depth=depth, ignore_eos=True)
        count, new = passes() - before, events(log)[seen:]
    kinds = Counter(event[0] for event in new)
    assert count > 12
    assert kinds["upload"] == kinds["synchronise"] == count
    assert kinds["replay"] >= 0.9 * count
    assert max(int(event[1]) for event in new if event[0] in ("upload", "download")) < 1024
    assert "grow" not in kinds


def blocks(server):
    text = server.request("GET", "/metrics").text
    return [int(n) for n in re.findall(r'num_gpu_blocks="(\d+)"', text)]


def test_models_share_the_free_memory(emulated, long_ouro, tmp_path):
    with serve(emulated, long_ouro, memory=256 << 20) as server:
        [alone] = blocks(server)
    other = variant("ouro", tmp_path, config={"max_position_embeddings": 65536})
    with serve(emulated, long_ouro, other.rename(tmp_path / "other"), memory=256 << 20) as server:
        both = blocks(server)
        assert server.complete(model=server.name)["token_ids"]
    # A block is 16 tokens of two layers' keys and values in four loops, 64 wide in bf16.
    assert 0.85 < alone * 32768 / (256 << 20) < 1
    assert both == pytest.approx([alone / 2] * 2, rel=0.1)


UNFIT = [
    ({"EMULATED_DEVICES": "0"}, "no CUDA-capable device"),
    ({"EMULATED_DRIVER": "11080"}, "for CUDA 11.8"),
    ({"EMULATED_SM": "75"}, "compute capability 7.5"),
    ({"EMULATED_MEMORY": str(6 << 20)}, "too little memory"),
    ({"EMULATED_MEMORY": "1000"}, "out of memory"),
]


@pytest.mark.parametrize(("env", "cause"), UNFIT)
def test_cuda_exits_on_an_unfit_gpu(emulated, env, cause):
    assert cause in failure("serve", OURO, "--port", 0, "--device", "cuda", env=emulated | env)


def test_cuda_exits_on_a_pool_or_heads_that_are_too_large(emulated, tmp_path):
    command = ["run", "--device", "cuda"]
    assert "too little memory" in failure(
        *command, OURO, "a", "--kv-cache-size", "2GiB", env=emulated
    )
    wide = variant("ouro", tmp_path, config={"head_dim": 256})
    (wide / "model.safetensors").unlink()
    assert "128 at most" in failure(*command, wide, "a", env=emulated)


def test_an_int8_kv_cache_is_for_the_cpu(emulated):
    flags, cause = ["--kv-cache-dtype", "int8"], "no int8 KV cache"
    assert cause in failure("run", "--device", "cuda", OURO, "a", *flags, env=emulated)
    with Server(OURO, *flags, env=emulated) as server:
        assert re.search(f"using the CPU, because .*{cause}", server.log.read_text())
        assert server.complete()["token_ids"]


def test_without_a_driver_cuda_exits_and_auto_takes_the_cpu():
    # The loader finds no library, or else a real one finds no GPU.
    env, cause = (
        {"LD_LIBRARY_PATH": "", "CUDA_VISIBLE_DEVICES": ""},
        "no NVIDIA driver|no CUDA-capable",
    )
    assert re.search(cause, failure("run", OURO, "a", "--device", "cuda", env=env))
    assert re.search(cause, failure("self-test", "--device", "cuda", env=env))
    done = gyre("self-test", "--cases", 2, "--no-timings", env=env)
    assert done.returncode == 0
    assert re.search(f"device: cpu .*, because .*({cause})", done.stdout)
    with Server(OURO, env=env) as server:
        assert re.search(f"using the CPU, because .*({cause})", server.log.read_text())


@pytest.mark.parametrize(
    ("env", "cause"),
    [
        *UNFIT,
        ({"EMULATED_BROKEN_MMA": "1"}, "failed its check of products"),
        ({"EMULATED_FAULT": "embed"}, "injected"),
    ],
)
def test_auto_falls_back_and_says_why(emulated, env, cause):
    with Server(OURO, env=emulated | env) as server:
        assert re.search(f"using the CPU, because .*{cause}", server.log.read_text())
        assert server.complete()["token_ids"]


@pytest.mark.parametrize(("flags", "device"), [([], "cuda ("), (["--device", "cpu"], "cpu (")])
def test_auto_takes_a_sound_gpu(emulated, flags, device):
    with Server(OURO, *flags, env=emulated) as server:
        assert device in server.log.read_text()
        assert server.complete()["token_ids"]


def test_the_self_test_fails_on_wrong_arithmetic(emulated):
    done = gyre("self-test", "--cases", 2, env=emulated | {"EMULATED_BROKEN_MMA": "1"})
    assert done.returncode == 1
    assert re.search(r"\| products .* FAILED case 1: value", done.stdout)
    assert re.search(r"\| norms .* ok", done.stdout)


def test_a_fault_fails_the_requests_and_the_health_check(emulated, long_ouro):
    # Only a history of several chunks is merged, so the fault comes in mid-request.
    with serve(emulated, long_ouro, fault="merge_parts") as server, ThreadPoolExecutor(2) as pool:
        assert server.complete(max_tokens=2)["token_ids"]
        assert server.request("GET", "/health").status == 200
        body = {
            "prompt": [[5] * 3, [6] * 250],
            "max_tokens": 1000,
            "ignore_eos": True,
            "depth": {"loops": 1},
        }
        replies = list(
            pool.map(lambda _: server.request("POST", "/v1/completions", body), range(2))
        )
        assert all(reply.status >= 500 for reply in replies)
        assert any("the device has faulted" in reply.text for reply in replies)
        server.request("GET", "/health").error(503)
        assert server.request("POST", "/v1/completions", {"prompt": [5]}).status >= 500
        assert "an injected fault" in server.log.read_text()
