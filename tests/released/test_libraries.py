"""What the libraries exported at each release is still there, unchanged. Additions are free.

The Rust crates are held to that by the programs in `rust/`, which `cargo test` compiles, and the
Python client by python_client.txt. `pin_rust.py` and `pin_python.py` say how to pin a new release.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harness import PATIENCE, ROOT, environment

from .pin_python import PINNED

HERE = Path(__file__).parent
CRATES = {"gyre_engine": ROOT / "engine", "gyre_client": ROOT / "clients/rust"}
PYTHON_CLIENT = ROOT / "clients/python/src"


def broken_facts(source):
    """The pinned lines that are not true of the client whose package is in `source`."""
    done = subprocess.run(
        [sys.executable, "-c", "import pin_python; print(*pin_python.facts(), sep='\\n')"],
        env=environment({"PYTHONPATH": f"{source}:{HERE}"}),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    sys.stderr.write(done.stderr)
    return sorted(set(PINNED.read_text().splitlines()) - set(done.stdout.splitlines()))


def test_the_python_client_keeps_what_it_released():
    broken = broken_facts(PYTHON_CLIENT)
    assert not broken, "programs may rely on these:\n" + "\n".join(broken)


def test_a_break_of_the_python_client_is_reported_and_an_addition_is_not(tmp_path):
    source = shutil.copytree(PYTHON_CLIENT, tmp_path / "src")
    with (source / "gyre_client/__init__.py").open("a") as package:
        package.write(
            "del Latent.__annotations__['noise']\n"
            "Latent.__annotations__['steps'] = int | str\n"
            "Latent.__annotations__['novel'] = int\n"
        )
    assert broken_facts(source) == [
        "Latent[noise] accepts float",
        "fields.Latent[noise] accepts float",
    ]


@pytest.mark.parametrize("crate", CRATES)
def test_cargo_compiles_the_program_of_every_release(crate):
    folder = CRATES[crate] / "tests"
    included = re.findall(r'^#\[path = "(.*)"\]$', (folder / "released.rs").read_text(), re.M)
    programs = {path.resolve() for path in HERE.glob(f"rust/{crate}_*.rs")}
    assert programs
    assert {(folder / path).resolve() for path in included} == programs
