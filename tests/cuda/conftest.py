import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def emulated():
    """The variables that put the emulator in the driver's place. Without it, tests fail."""
    command = [Path(__file__).parent / "emulated", "printenv", "LD_LIBRARY_PATH"]
    path = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return {"LD_LIBRARY_PATH": path.strip()}
