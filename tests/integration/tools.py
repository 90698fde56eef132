"""Runs the third-party programs that `tests/install` provides, offline, and reads `deploy/`."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from harness import PATIENCE, ROOT, Endpoint, environment, eventually

DEPLOY = ROOT / "deploy"
FOLDERS = [Path(sys.executable).parent, ROOT / ".venv/debian/usr/bin", os.environ["PATH"]]
OFFLINE = {
    "PYTHONPATH": str(Path(__file__).parent / "offline"),
    "HF_DATASETS_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "LANGSMITH_TRACING": "false",
    "LANGCHAIN_TRACING_V2": "false",
    "UV_OFFLINE": "1",
    "no_proxy": "127.0.0.1",
}


def command(tool: object, *arguments: object) -> list[str]:
    path = shutil.which(str(tool), path=os.pathsep.join(map(str, FOLDERS)))
    assert path, f"{tool} is missing; run tests/install"
    return [path, *map(str, arguments)]


def run(*words: object, env: dict[str, str] | None = None, cwd: Path = ROOT) -> str:
    """The output of a tool, which must succeed. Its line breaks are left as they are."""
    env = environment(OFFLINE | (env or {}))
    done = subprocess.run(command(*words), capture_output=True, env=env, cwd=cwd, timeout=PATIENCE)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
    return done.stdout.decode()


@contextmanager
def daemon(
    *words: object, port: int, ready: str, env: dict[str, str] | None = None
) -> Iterator[Endpoint]:
    """A tool that listens on `port`, from when the route `ready` answers until the block ends."""
    endpoint = Endpoint(port)

    def is_ready() -> bool:
        assert process.poll() is None, Path(log.name).read_text()
        try:
            return endpoint.request("GET", ready).status == 200
        except ConnectionError:
            return False

    with tempfile.NamedTemporaryFile() as log:
        env = environment(OFFLINE | (env or {}))
        with subprocess.Popen(command(*words), stdout=log, stderr=log, env=env) as process:
            try:
                eventually(is_ready)
                yield endpoint
            finally:
                process.kill()


def manifest(kind: str, name: str) -> Any:
    files = DEPLOY.glob("kubernetes/*.yaml")
    objects = [each for file in files for each in yaml.safe_load_all(file.read_text())]
    [found] = [each for each in objects if (each["kind"], each["metadata"]["name"]) == (kind, name)]
    return found


def container(deployment: Any) -> Any:
    [only] = deployment["spec"]["template"]["spec"]["containers"]
    return only
