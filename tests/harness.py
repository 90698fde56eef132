"""Runs the real binary and talks to it."""

import http.client
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import openai

ROOT = Path(__file__).parent.parent
GOLDENS = ROOT / "tests" / "goldens"
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
BINARY = Path(os.environ.get("GYRE_TEST_BINARY", TARGET / "release" / "gyre")).resolve()
# A cap against hangs, long enough to download GPT-2. No test measures time.
PATIENCE = 300
JSON = {"Content-Type": "application/json"}
# Under this command no file can grow past 64 KiB.
FULL_DISK = ["bash", "-c", 'trap "" XFSZ; ulimit -f 64; exec "$@"', "bash"]
# Only tests that pass this reach the real hub.
ONLINE = {"HF_HUB_OFFLINE": os.environ.get("HF_HUB_OFFLINE", "")}

Json = dict[str, Any]
T = TypeVar("T")


def memory_cap(mebibytes: int) -> list[str]:
    """A value for `under`, with which an allocation past this much data aborts the process."""
    return ["bash", "-c", f'ulimit -d {mebibytes << 10}; exec "$@"', "bash"]


def environment(extra: dict[str, str] | None) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("GYRE_")}
    return inherited | {"HF_HUB_OFFLINE": "1"} | (extra or {})


def gyre(
    *arguments: object,
    stdin: str = "",
    env: dict[str, str] | None = None,
    under: Sequence[object] = (),
) -> subprocess.CompletedProcess[str]:
    """Runs a command to its end. Its output is decoded with line breaks left as they are."""
    command = list(map(str, [*under, BINARY, *arguments]))
    done = subprocess.run(
        command, input=stdin.encode(), capture_output=True, env=environment(env), timeout=PATIENCE
    )
    return subprocess.CompletedProcess(
        command, done.returncode, done.stdout.decode(), done.stderr.decode()
    )


def failure(
    *arguments: object, env: dict[str, str] | None = None, under: Sequence[object] = ()
) -> str:
    """The one line with which a command fails."""
    done = gyre(*arguments, env=env, under=under)
    assert (done.returncode, done.stdout) == (1, ""), done
    [line] = done.stderr.splitlines()
    assert line.startswith("error: ")
    return line


def eventually(condition: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return value


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def variant(name: str, parent: Path, source: Path = GOLDENS, /, **changes: Json) -> Path:
    """A copy of a checkpoint, with keys changed in the JSON files of the given stems."""
    folder = Path(shutil.copytree(source / name, parent / name))
    for stem, keys in changes.items():
        path = folder / f"{stem}.json"
        path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | keys))
    return folder


@dataclass
class Response:
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def json(self) -> Any:
        return json.loads(self.text)

    def error(self, status: int = 400) -> Json:
        """The error, which must have this status and OpenAI's shape."""
        assert self.status == status, self.text
        error: Json = self.json["error"]
        assert set(error) == {"message", "type", "param", "code"}
        return error


class Endpoint:
    """Whatever answers on a loopback port: gyre, or a router in front of it."""

    def __init__(self, port: int) -> None:
        self.port = port

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @cached_property
    def name(self) -> str:
        return str(self.request("GET", "/v1/models").json["data"][0]["id"])

    def sdk(self, api_key: str = "unused") -> openai.OpenAI:
        return openai.OpenAI(
            base_url=f"{self.url}/v1",
            api_key=api_key,
            max_retries=0,
            timeout=PATIENCE,
            http_client=openai.DefaultHttpxClient(trust_env=False),
        )

    @contextmanager
    def begin(
        self, method: str, path: str, body: Json | bytes | None, headers: dict[str, str] = JSON
    ) -> Iterator[http.client.HTTPConnection]:
        """Sends a request, and hangs up when the block ends."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, PATIENCE)) as connection:
            data = json.dumps(body).encode() if isinstance(body, dict) else body
            connection.request(method, path, data, headers)
            yield connection

    def request(
        self,
        method: str,
        path: str,
        body: Json | bytes | None = None,
        headers: dict[str, str] = JSON,
    ) -> Response:
        with self.begin(method, path, body, headers) as connection:
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read().decode())

    def post(self, path: str, /, **body: Any) -> Any:
        response = self.request("POST", path, body)
        assert response.status == 200, response.text
        return response.json

    def stream(self, path: str, /, **body: Any) -> list[Json]:
        """The chunks of a stream, which must be framed as the strictest clients need."""
        response = self.request("POST", path, body | {"stream": True})
        assert response.status == 200, response.text
        assert response.headers["Content-Type"] == "text/event-stream"
        assert response.headers["Cache-Control"] == "no-cache"
        *events, done, rest = response.text.split("\n\n")
        assert (done, rest) == ("data: [DONE]", "")
        assert all(event.startswith("data: {") and len(event.splitlines()) == 1 for event in events)
        return [json.loads(event.removeprefix("data: ")) for event in events]

    def complete(self, prompt: object = "Once upon", **body: Any) -> Any:
        """The only choice of a completion, greedy unless told otherwise, with its token ids."""
        body = {"prompt": prompt, "temperature": 0, "return_token_ids": True} | body
        [choice] = self.post("/v1/completions", **body)["choices"]
        return choice

    def tokenize(self, **body: Any) -> Any:
        return self.post("/tokenize", **body)["tokens"]

    def token(self, text: str) -> Any:
        [token] = self.tokenize(prompt=text, add_special_tokens=False)
        return token

    def metric(self, name: str, **labels: str) -> float:
        """The value of the one series that has this name and these labels."""
        [line] = [
            line
            for line in self.request("GET", "/metrics").text.splitlines()
            if line.startswith(name + "{") and all(f'{k}="{v}"' in line for k, v in labels.items())
        ]
        return float(line.split()[-1])


class Server(Endpoint):
    """`gyre serve` on loopback, for the length of a `with` block."""

    def __init__(
        self,
        model: object,
        *flags: object,
        env: dict[str, str] | None = None,
        port: int = 0,
        under: Sequence[object] = (),
    ) -> None:
        """Given a port, the block begins without waiting for the model."""
        super().__init__(port)
        self.folder = tempfile.TemporaryDirectory()
        self.log = Path(self.folder.name) / "log"
        command = [*under, BINARY, "serve", "--host", "127.0.0.1", "--port", port, model, *flags]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), stderr=log, env=environment(env)
            )

    def __enter__(self) -> Self:
        try:
            self.port = self.port or eventually(self.logged_port)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        with self.folder:
            assert "panicked" not in self.log.read_text(), self.log.read_text()

    def peak_memory(self) -> int:
        """The most bytes that the process has had resident."""
        match = re.search(
            r"VmHWM:\s+(\d+) kB", Path(f"/proc/{self.process.pid}/status").read_text()
        )
        assert match, self.log.read_text()
        return int(match[1]) << 10

    def logged_port(self) -> int | None:
        assert self.process.poll() is None, self.log.read_text()
        match = re.search(r"http://127\.0\.0\.1:(\d+)\D", self.log.read_text())
        return int(match[1]) if match else None
