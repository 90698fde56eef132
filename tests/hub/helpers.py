"""What the tests of downloads share."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import BINARY, GOLDENS, environment, gyre
from mock_hub import MODEL, MockHub, Request

OURO, SHARDED = GOLDENS / "ouro", GOLDENS / "qwen2"
TEXT_FILES = ["config.json", "tokenizer.json", "tokenizer_config.json"]
WEIGHTS, INDEX = "model.safetensors", "model.safetensors.index.json"
SHARDS = [f"model-0000{number}-of-00002.safetensors" for number in [1, 2]]
OFFLINE = {"HF_HUB_OFFLINE": "1"}
# Gyre's own patience, in place of the mock's short one.
PATIENT = {"GYRE_HUB_RETRY_TIME": ""}


def answer(model: object, *flags: object, env: dict[str, str] | None = None) -> str:
    done = gyre("run", model, "Once", "--temperature", 0, "--max-tokens", 16, *flags, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


def pull(env: dict[str, str], model: object = MODEL) -> Path:
    done = gyre("pull", model, env=env)
    assert done.returncode == 0, done.stderr
    return Path(done.stdout.removesuffix("\n"))


@contextmanager
def pulling(env: dict[str, str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    """`gyre pull` in the background; it is killed when the block ends."""
    with log.open("w") as file:
        command = [str(BINARY), "pull", MODEL]
        process = subprocess.Popen(command, env=environment(env), stdout=file, stderr=file)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def assert_copied(snapshot: Path, original: Path) -> None:
    """The snapshot has all of a golden checkpoint, byte for byte."""
    for file in original.iterdir():
        if file.name != "expected.json":
            assert (snapshot / file.name).read_bytes() == file.read_bytes(), file.name


def is_download(request: Request) -> bool:
    """Whether it asks the storage for the bytes of some weights."""
    return request.at_storage and request.method == "GET"


def starts(hub: MockHub, file: str = WEIGHTS) -> list[int]:
    """The first byte that each download of a file asked for."""
    return [start for name, start in hub.downloads if name == file]


def repo(hub: MockHub) -> Path:
    return hub.cache / "models--acme--tiny"
