"""Fetching models, against a mock of the hub."""

import json
import shutil

import pytest

from harness import (
    FULL_DISK,
    GOLDENS,
    PATIENCE,
    Server,
    eventually,
    failure,
    free_port,
    gyre,
    variant,
)
from mock_hub import MODEL, MockHub

OURO, SHARDED = GOLDENS / "ouro", GOLDENS / "qwen2"
TEXT_FILES = ["config.json", "tokenizer.json", "tokenizer_config.json"]
INDEX = "model.safetensors.index.json"


@pytest.fixture
def hub(tmp_path):
    with MockHub(tmp_path / "home") as hub:
        yield hub


def answer(model, *flags, env=None):
    done = gyre("run", model, "Once", "--temperature", 0, "--max-tokens", 16, *flags, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_only_the_files_needed_are_fetched_and_only_once(hub):
    commit = hub.publish(OURO, **dict.fromkeys(["pytorch_model.bin", "vocab.json"], b"unused"))
    assert answer(MODEL, env=hub.env) == answer(OURO)
    assert hub.fetched() == sorted([*TEXT_FILES, "model.safetensors"])

    repo = hub.cache / "models--acme--tiny"
    assert (repo / "refs" / "main").read_text() == commit
    assert (repo / "snapshots" / commit / "config.json").resolve().parent == repo / "blobs"
    assert answer(MODEL, env=hub.env) == answer(OURO)
    assert hub.fetched() == []


def test_inspect_fetches_only_the_config(hub):
    hub.publish(OURO)
    assert gyre("inspect", MODEL, env=hub.env).stdout == gyre("inspect", OURO).stdout != ""
    assert hub.fetched() == ["config.json"]


def test_an_unsupported_model_is_refused_before_its_weights(hub, tmp_path):
    hub.publish(variant("ouro", tmp_path, config={"model_type": "mystery", "architectures": []}))
    assert "mystery" in failure("run", MODEL, env=hub.env)
    assert hub.fetched() == ["config.json"]


def test_a_cached_model_needs_no_hub(hub):
    commit = hub.publish(OURO)
    offline = hub.env | {"HF_HUB_OFFLINE": "1"}
    assert "HF_HUB_OFFLINE" in failure("run", MODEL, env=offline)
    gyre("inspect", MODEL, env=hub.env)
    assert "tokenizer" in failure("run", MODEL, env=offline)

    expected = answer(MODEL, env=hub.env)
    hub.down = True
    assert answer(MODEL, env=hub.env) == expected
    assert answer(MODEL, env=offline) == expected
    assert answer(MODEL, "--revision", commit, env=offline) == expected
    assert "cannot reach the hub" in failure("run", MODEL, "--revision", "v2", env=hub.env)


def test_revisions_are_kept_apart_and_a_branch_is_followed(hub, tmp_path):
    env = hub.env | {"HF_HUB_CACHE": str(tmp_path / "elsewhere")}
    hub.publish(OURO)
    hub.publish(SHARDED, "refs/pr/1")
    assert answer(MODEL, env=env) == answer(OURO)
    assert answer(MODEL, "--revision", "refs/pr/1", env=env) == answer(SHARDED)
    hub.fetched()
    hub.publish(SHARDED)
    assert answer(MODEL, env=env) == answer(SHARDED)
    assert hub.fetched() == []
    assert not hub.cache.exists()


def test_a_gated_model_needs_the_token_which_goes_to_the_hub_alone(hub):
    hub.publish(OURO)
    hub.token = "sesame"
    assert "HF_TOKEN" in failure("run", MODEL, env=hub.env)
    assert answer(MODEL, env=hub.env | {"HF_TOKEN": "sesame"}) == answer(OURO)
    shutil.rmtree(hub.cache)
    (hub.cache.parent / "token").write_text("sesame\r\n", "utf-16")
    assert answer(MODEL, env=hub.env) == answer(OURO)
    assert hub.leaked == []


def test_a_missing_model_is_one_line(hub):
    assert "no such model" in failure("run", "acme/absent", env=hub.env)


def test_a_broken_download_is_never_loaded_and_resumes(hub):
    hub.publish(SHARDED)
    hub.cut_after = 1000
    shard = "model-00001-of-00002.safetensors"
    assert shard in failure("run", MODEL, env=hub.env)
    hub.cut_after = None
    assert answer(MODEL, env=hub.env) == answer(SHARDED)
    assert [start for name, start in hub.downloads if name == shard] == [0, 1000, 2000, 3000, 4000]


def test_a_full_disk_leaves_no_model_and_the_download_resumes(hub):
    hub.publish(OURO)
    line = failure("run", MODEL, "a", env=hub.env, under=FULL_DISK)
    assert "model.safetensors: cannot write to the cache" in line
    assert "offline" in failure("run", MODEL, env=hub.env | {"HF_HUB_OFFLINE": "1"})
    assert answer(MODEL, env=hub.env) == answer(OURO)
    assert hub.downloads[-1] == ("model.safetensors", 64 << 10)


@pytest.mark.parametrize(
    ("model", "golden"), [(MODEL, "a2d-qwen3"), ("sapientinc/HRM-checkpoint-sudoku-extreme", "hrm")]
)
def test_a_model_never_loads_without_the_settings_that_did_not_arrive(hub, model, golden):
    hub.publish(GOLDENS / golden, model=model)
    hub.failing = {"gyre.json"}
    assert "gyre.json: cannot reach the hub" in failure("inspect", model, env=hub.env)
    assert "offline" in failure("inspect", model, env=hub.env | {"HF_HUB_OFFLINE": "1"})


def test_an_index_cannot_name_a_file_outside_the_snapshot(hub):
    hub.publish(SHARDED, **{INDEX: json.dumps({"weight_map": {"w": "../w"}}).encode()})
    assert "../w" in failure("run", MODEL, env=hub.env)


@pytest.mark.parametrize("interrupted", [False, True])
def test_the_server_answers_probes_while_it_loads(hub, interrupted):
    hub.publish(OURO)
    hub.flowing.clear()
    with Server(MODEL, env=hub.env, port=free_port()) as server:
        eventually(lambda: hub.downloads)
        assert "loading" in server.request("GET", "/health").error(503)["message"]
        assert server.request("POST", "/generate", {"prompt": "Once"}).error(503)
        assert server.metric("vllm:num_requests_running") == 0
        if interrupted:
            server.process.terminate()
            assert server.process.wait(PATIENCE) == 0
        else:
            hub.flowing.set()
            eventually(lambda: server.request("GET", "/health").status == 200)
            assert server.name == MODEL
