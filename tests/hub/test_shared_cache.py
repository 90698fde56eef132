"""gyre and `huggingface_hub` read the same variables, and share one cache."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harness import PATIENCE, failure
from mock_hub import MODEL

from .helpers import INDEX, OFFLINE, OURO, SHARDED, SHARDS, TEXT_FILES, answer, pull, repo

FILES = [*TEXT_FILES, INDEX, *SHARDS]


def theirs(expression, env):
    """The value of an expression over `huggingface_hub`, which reads its settings on import."""
    imports = "import json, huggingface_hub.constants, huggingface_hub as hf"
    code = f"{imports}; print(json.dumps({expression}))"
    quiet = dict.fromkeys(["HF_HUB_DISABLE_TELEMETRY", "HF_HUB_DISABLE_XET", "DO_NOT_TRACK"], "1")
    # To it, an empty variable is not an unset one.
    env = {name: value for name, value in (os.environ | quiet | env).items() if value}
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def download_with_theirs(env):
    return theirs(f"[hf.hf_hub_download({MODEL!r}, name) for name in {FILES}]", env)


def test_what_gyre_pulled_serves_huggingface_hub(hub):
    hub.publish(SHARDED)
    snapshot = pull(hub.env)
    assert download_with_theirs(hub.env | OFFLINE) == [str(snapshot / name) for name in FILES]
    absent = f"hf.try_to_load_from_cache({MODEL!r}, 'gyre.json') is hf._CACHED_NO_EXIST"
    scan = "(scan := hf.scan_cache_dir()).warnings, [repo.nb_files for repo in scan.repos]"
    assert theirs(f"[{absent}, {scan}]", hub.env) == [True, [], [len(FILES)]]

    # It finds the blobs by their names, too.
    hub.fetched()
    hub.publish(SHARDED)
    download_with_theirs(hub.env)
    assert hub.fetched() == []


def test_what_huggingface_hub_downloaded_serves_gyre(hub):
    hub.publish(SHARDED)
    download_with_theirs(hub.env)
    hub.fetched()
    assert answer(MODEL, env=hub.env | OFFLINE) == answer(SHARDED)
    hub.publish(SHARDED)
    assert answer(MODEL, env=hub.env) == answer(SHARDED)
    assert hub.fetched() == []


@pytest.mark.parametrize(
    ("variables", "cache"),
    [
        ({}, ".cache/huggingface/hub"),
        ({"HF_HOME": "~/hf"}, "hf/hub"),
        ({"HF_HOME": "$HOME/${DISK}2/$NO_SUCH_NAME"}, "big2/$NO_SUCH_NAME/hub"),
        ({"XDG_CACHE_HOME": "~/xdg"}, "xdg/huggingface/hub"),
        ({"HF_HOME": "~/hf", "HUGGINGFACE_HUB_CACHE": "~/old"}, "old"),
        ({"HUGGINGFACE_HUB_CACHE": "~/old", "HF_HUB_CACHE": "~/new"}, "new"),
    ],
)
def test_both_find_the_cache_in_the_same_place(hub, tmp_path, monkeypatch, variables, cache):
    hub.publish(OURO)
    monkeypatch.chdir(tmp_path)
    env = hub.env | {"HOME": str(tmp_path), "DISK": "big", "HF_HOME": "", "XDG_CACHE_HOME": ""}
    env |= variables
    assert pull(env).parents[2] == tmp_path / cache
    assert Path(theirs("hf.constants.HF_HUB_CACHE", env)) == tmp_path / cache


@pytest.mark.parametrize(
    "variables",
    [
        {"HF_TOKEN": "sesame", "HUGGING_FACE_HUB_TOKEN": "stale"},
        {"HUGGING_FACE_HUB_TOKEN": " sesame\n"},
        {"HF_TOKEN_PATH": "~/secret"},
    ],
)
def test_both_find_the_same_token(hub, tmp_path, variables):
    hub.publish(OURO)
    hub.token = "sesame"
    hub.cache.parent.mkdir()
    (hub.cache.parent / "token").write_text("stale")
    (tmp_path / "secret").write_text("sesame\n")
    env = hub.env | {"HOME": str(tmp_path)} | variables
    pull(env)
    assert theirs("hf.get_token()", env) == "sesame"


def test_a_gated_model_needs_the_token_which_goes_to_the_hub_alone(hub):
    hub.publish(OURO)
    hub.token = "sesame"
    line = failure("run", MODEL, env=hub.env)
    assert all(words in line for words in ["is restricted", "gated", "HF_TOKEN"])
    assert "folder" not in line
    assert answer(MODEL, env=hub.env | {"HF_TOKEN": "sesame"}) == answer(OURO)
    shutil.rmtree(repo(hub))
    (hub.cache.parent / "token").write_text("sesame\r\n", "utf-16")
    assert answer(MODEL, env=hub.env) == answer(OURO)
    assert hub.leaked == []


@pytest.mark.parametrize(
    ("name", "value"),
    [("HF_ENDPOINT", "mirror.invalid"), ("HF_TOKEN", "a\nb"), ("GYRE_HUB_RETRY_TIME", "soon")],
)
def test_a_malformed_variable_is_named(hub, name, value):
    assert name in failure("pull", MODEL, env=hub.env | {name: value})


def test_transformers_offline_is_obeyed(hub):
    hub.publish(OURO)
    assert "not in the cache" in failure("pull", MODEL, env=hub.env | {"TRANSFORMERS_OFFLINE": "1"})
    assert hub.requests == []
