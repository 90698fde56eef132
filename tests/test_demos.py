"""The built-in models as a whole: how they are shipped, named and started."""

import json
import shutil

import pytest

from harness import GOLDENS, ROOT, Server, failure, gyre

DEMOS = ROOT / "server" / "demos"
NAMES = sorted(folder.name for folder in DEMOS.iterdir())


def test_they_take_at_most_five_megabytes():
    sizes = [path.stat().st_size for path in DEMOS.rglob("*") if path.is_file()]
    assert 0 < sum(sizes) <= 5_000_000


def test_serve_alone_serves_them_all_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    places = dict.fromkeys(["HOME", "HF_HOME", "XDG_CACHE_HOME", "TMPDIR"], str(tmp_path))
    # The harness wants one argument, and this one names no model.
    with Server("--threads=1", env=places) as server:
        models = server.request("GET", "/v1/models").json["data"]
        assert sorted(model["id"] for model in models) == NAMES
        assert server.complete("387+56=")["text"] == "443"
        assert server.post("/v1/solve", puzzle="1... ..2. .3.. ...4")["valid"]
        assert server.url in server.log.read_text()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", NAMES)
def test_a_name_is_the_checkpoint_in_its_folder(name):
    built_in, folder = gyre("inspect", name), gyre("inspect", DEMOS / name)
    assert (built_in.returncode, built_in.stdout) == (0, folder.stdout)


def test_a_folder_of_the_same_name_comes_first(tmp_path, monkeypatch):
    shutil.copytree(GOLDENS / "llama", tmp_path / "demo-add")
    monkeypatch.chdir(tmp_path)
    assert gyre("inspect", "demo-add").stdout.split()[:2] == ["family", "llama"]


def test_a_file_replaces_their_defaults(tmp_path):
    (tmp_path / "shallow.json").write_text(json.dumps({"depth": {"loops": 2}}))
    done = gyre("run", "demo-add", "387+56=", "--model-config", tmp_path / "shallow.json")
    assert done.stdout == "443\n"
    assert "mean loops 2.00" in done.stderr


def test_they_have_no_revisions():
    assert "demo-add is built in" in failure("inspect", "demo-add", "--revision", "main")


@pytest.mark.parametrize(
    ("command", "name", "text", "window"),
    [
        ("depth", "demo-add", "387+56=443", 11),
        ("policies", "demo-diffusion", "1234341221434321", 16),
    ],
)
def test_the_benchmarks_take_them(tmp_path, command, name, text, window):
    (tmp_path / "text").write_text(text)
    flags = ["--text", tmp_path / "text", "--window", window, "--prompt-tokens", 7]
    done = gyre("bench", command, name, *flags)
    assert done.returncode == 0, done.stderr
    assert "perplexity" in done.stdout
