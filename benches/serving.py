"""A server of a benchmark's own, on 127.0.0.1."""

import json
import re
import subprocess
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def serve(
    binary: str, folder: str, *flags: str, show_log: bool = False
) -> Iterator[tuple[str, int]]:
    """Its URL and process id. The log is read only until it is ready, so send few requests."""
    command = [binary, "serve", folder, "--host", "127.0.0.1", "--port", "0", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            log = ""
            while not (url := re.search(r"http://127\.0\.0\.1:\d+", log)):
                line = server.stderr.readline() if server.stderr else ""
                if not line:
                    raise SystemExit(log)
                log += line
            if show_log:
                print(log, end="")
            yield url[0], server.pid
        finally:
            server.kill()


def post(url: str, body: Mapping[str, object]) -> bytes:
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(url, json.dumps(body).encode(), headers)
    with OPENER.open(request, timeout=600) as response:
        return bytes(response.read())
