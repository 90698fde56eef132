"""A stand-in for the Hugging Face hub on loopback, whose usual model is `acme/tiny`."""

import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

MODEL = "acme/tiny"
# What the hub keeps in its storage, and tags with a SHA-256.
LARGE_FILES = (".safetensors", ".bin")
# The tester's own settings, which must not reach a test.
SETTINGS = [
    "HF_HUB_CACHE",
    "HUGGINGFACE_HUB_CACHE",
    "HF_HUB_OFFLINE",
    "TRANSFORMERS_OFFLINE",
    "HF_TOKEN",
    "HUGGING_FACE_HUB_TOKEN",
    "HF_TOKEN_PATH",
]


@dataclass
class Request:
    method: str
    path: str
    # The file's name in its repository.
    name: str
    # The first byte that is asked for.
    start: int
    token: str | None
    at_storage: bool


@dataclass
class Reply:
    status: int
    # `Content-Length` is the body's unless it is given. A header that is None is left out.
    headers: dict[str, object] = field(default_factory=dict)
    body: bytes = b""
    # The connection is dropped after this many bytes of the body...
    cut_after: int | None = None
    # ...but first stays silent until this is set.
    stall_until: threading.Event | None = None


class MockHub:
    """As on the real hub, weights are a redirect away, on another origin."""

    def __init__(self, home: Path) -> None:
        self.commits: dict[str, dict[str, bytes]] = {}
        self.refs: dict[tuple[str, str], str] = {}
        # If it is set, every model is gated behind it.
        self.token: str | None = None
        self.down = False
        # Files for which alone it is down.
        self.failing: set[str] = set()
        # A download of weights waits for this, and breaks off after so many bytes.
        self.flowing = threading.Event()
        self.flowing.set()
        self.cut_after: int | None = None
        # Any other fault: it may change the reply that is about to be sent, or return another.
        self.fault: Callable[[Request, Reply], Reply | None] = lambda request, reply: None
        self.requests: list[Request] = []
        # The name and first byte of each download, and the tokens that reached the other origin.
        self.downloads: list[tuple[str, int]] = []
        self.leaked: list[str] = []

        handler = type("Bound", (Handler,), {"hub": self})
        self.front, self.store = (ThreadingHTTPServer(("127.0.0.1", 0), handler) for _ in range(2))
        self.url = f"http://127.0.0.1:{self.front.server_port}"
        self.cache = home / "hub"
        self.env = dict.fromkeys(SETTINGS, "") | {
            "HF_ENDPOINT": self.url,
            "HF_HOME": str(home),
            "NO_PROXY": "127.0.0.1",
            # Two short pauses, so that a lasting fault fails quickly.
            "GYRE_HUB_RETRY_TIME": "0.3",
        }

    def __enter__(self) -> Self:
        for server in [self.front, self.store]:
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.flowing.set()
        for server in [self.front, self.store]:
            server.shutdown()
            server.server_close()

    def publish(
        self, folder: Path, revision: str = "main", model: str = MODEL, **extra: bytes
    ) -> str:
        """Makes a commit of a folder's files."""
        commit = f"{len(self.commits) + 1:040x}"
        files = [path for path in folder.rglob("*") if path.is_file()]
        self.commits[commit] = {str(f.relative_to(folder)): f.read_bytes() for f in files} | extra
        self.refs[model, revision] = commit
        return commit

    def fetched(self) -> list[str]:
        """The files downloaded since the last call."""
        downloads, self.downloads = self.downloads, []
        return sorted(name for name, _ in downloads)

    def reply_to(self, request: Request) -> Reply:
        model, _, rest = request.path[1:].partition("/resolve/")
        revision = unquote(rest.partition("/")[0])
        commit = self.refs.get((model, revision), revision)
        if self.down or request.name in self.failing:
            return Reply(503)
        if all(model != known for known, _ in self.refs):
            # The hub does not tell a stranger whether a private model exists.
            return error(401, "RepoNotFound", "Invalid username or password.")
        if not request.at_storage and self.token and request.token != f"Bearer {self.token}":
            return error(401, "GatedRepo", f"Access to model {model} is restricted.")
        if commit not in self.commits:
            return error(404, "RevisionNotFound", f"Invalid rev id: {revision}")

        content = self.commits[commit].get(request.name)
        if content is None:
            reply = error(404, "EntryNotFound", "Entry not found")
        elif request.at_storage:
            self.flowing.wait()
            reply = file_reply(content, request.start)
            reply.cut_after = self.cut_after
            return reply
        elif request.name.endswith(LARGE_FILES):
            reply = Reply(302, body=b"Found. Redirecting")
            reply.headers = {
                "Location": f"http://127.0.0.1:{self.store.server_port}{request.path}",
                "X-Linked-ETag": f'"{hashlib.sha256(content).hexdigest()}"',
                "X-Linked-Size": len(content),
                "ETag": '"link"',
            }
        else:
            reply = file_reply(content, request.start)
            git_id = hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()
            reply.headers["ETag"] = f'"{git_id}"'
        reply.headers["X-Repo-Commit"] = commit
        return reply


def error(status: int, code: str, message: str) -> Reply:
    return Reply(status, {"X-Error-Code": code, "X-Error-Message": message})


def file_reply(content: bytes, start: int) -> Reply:
    size = len(content)
    if start == 0:
        return Reply(200, body=content)
    if start >= size:
        return Reply(416, {"Content-Range": f"bytes */{size}"})
    return Reply(206, {"Content-Range": f"bytes {start}-{size - 1}/{size}"}, content[start:])


class Handler(BaseHTTPRequestHandler):
    hub: MockHub

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def do_GET(self) -> None:
        hub = self.hub
        request = Request(
            method=self.command,
            path=self.path,
            name=self.path.partition("/resolve/")[2].partition("/")[2].partition("?")[0],
            start=int(self.headers.get("Range", "0").removeprefix("bytes=").rstrip("-")),
            token=self.headers["Authorization"],
            at_storage=self.server is hub.store,
        )
        hub.requests.append(request)
        if request.at_storage and request.token:
            hub.leaked.append(request.token)
        reply = hub.reply_to(request)
        reply = hub.fault(request, reply) or reply
        if request.method == "GET" and reply.status in [200, 206]:
            hub.downloads.append((request.name, request.start))
        # The client may have given up, or been killed.
        with suppress(ConnectionError):
            self.send(reply)

    do_HEAD = do_GET

    def send(self, reply: Reply) -> None:
        self.send_response(reply.status)
        for name, value in {"Content-Length": len(reply.body), **reply.headers}.items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(reply.body[: reply.cut_after])
        if reply.stall_until:
            reply.stall_until.wait()
