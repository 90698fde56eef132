import importlib
import sys

import pytest

from harness import ROOT

from .tools import OFFLINE, run


@pytest.fixture(scope="session")
def package(tmp_path_factory):
    """The Python client, from its wheel."""
    folder = tmp_path_factory.mktemp("wheel")
    run(
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        folder,
        cwd=ROOT / "clients/python",
    )
    [wheel] = folder.glob("*.whl")
    flags = ["--python", sys.executable, "--no-cache", "--no-deps", "--target", folder / "site"]
    run("uv", "pip", "install", *flags, wheel)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder / "site")
        return importlib.import_module("gyre_client")


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """For the libraries that run in this process."""
    for name, value in OFFLINE.items():
        monkeypatch.setenv(name, value)
