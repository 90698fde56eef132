"""A stand-in for the Hugging Face hub on loopback, whose usual model is `acme/tiny`."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

MODEL = "acme/tiny"


class MockHub:
    """As on the real hub, weights are a redirect away, on another origin."""

    def __init__(self, home: Path) -> None:
        self.commits: dict[str, dict[str, bytes]] = {}
        self.refs: dict[tuple[str, str], str] = {}
        self.token: str | None = None
        self.down = False
        # Files for which alone it is down.
        self.failing: set[str] = set()
        # A download of weights waits for this, and breaks off after so many bytes.
        self.flowing = threading.Event()
        self.flowing.set()
        self.cut_after: int | None = None
        # The name and first byte of each download, and the tokens that reached the other origin.
        self.downloads: list[tuple[str, int]] = []
        self.leaked: list[str] = []

        handler = type("Bound", (Handler,), {"hub": self})
        self.front, self.store = (ThreadingHTTPServer(("127.0.0.1", 0), handler) for _ in range(2))
        self.cache = home / "hub"
        self.env = {
            "HF_ENDPOINT": f"http://127.0.0.1:{self.front.server_port}",
            "HF_HOME": str(home),
            "NO_PROXY": "127.0.0.1",
        } | dict.fromkeys(["HF_HUB_CACHE", "HF_HUB_OFFLINE", "HF_TOKEN"], "")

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


class Handler(BaseHTTPRequestHandler):
    hub: MockHub

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def answer(self, status: int, headers: dict[str, object] | None = None) -> None:
        self.send_response(status)
        for name, value in ({"Content-Length": 0} | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()

    def do_GET(self) -> None:
        hub, token = self.hub, self.headers["Authorization"]
        at_store = self.server is hub.store
        model, _, rest = self.path[1:].partition("/resolve/")
        revision, _, name = rest.partition("/")
        commit = hub.refs.get((model, unquote(revision)), revision)
        content = hub.commits.get(commit, {}).get(name)
        if at_store and token:
            hub.leaked.append(token)

        if hub.down or name in hub.failing:
            self.answer(503)
        elif not at_store and hub.token and token != f"Bearer {hub.token}":
            self.answer(401)
        elif content is None:
            self.answer(404)
        elif at_store:
            hub.flowing.wait()
            self.send_file(name, content, {}, hub.cut_after)
        else:
            etag = f'"{hashlib.sha256(content).hexdigest()}"'
            if name.endswith((".safetensors", ".bin")):
                linked = {"X-Linked-ETag": etag, "X-Linked-Size": len(content), "ETag": '"link"'}
                location = f"http://127.0.0.1:{hub.store.server_port}{self.path}"
                self.answer(302, linked | {"X-Repo-Commit": commit, "Location": location})
            else:
                self.send_file(name, content, {"X-Repo-Commit": commit, "ETag": etag}, None)

    do_HEAD = do_GET

    def send_file(
        self, name: str, content: bytes, headers: dict[str, object], limit: int | None
    ) -> None:
        start = int(self.headers.get("Range", "0").removeprefix("bytes=").rstrip("-"))
        self.answer(206 if start else 200, headers | {"Content-Length": len(content) - start})
        if self.command == "GET":
            self.hub.downloads.append((name, start))
            self.wfile.write(content[start:][:limit])
