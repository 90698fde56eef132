"""Starts a gyre server on 127.0.0.1 for a benchmark, and sends it requests."""

import json
import re
import subprocess
import threading
import urllib.request
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

# A proxy from the environment would be part of what is timed.
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def serve(
    binary: str, folder: str, *flags: str, show_log: bool = False
) -> Iterator[tuple[str, int]]:
    """Yields the server's URL and process id once it is ready. `show_log` prints its start-up."""
    command = [binary, "serve", folder, "--host", "127.0.0.1", "--port", "0", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        assert server.stderr
        # Each request adds a line to the log, and the server would block once the pipe was full.
        log_drainer = threading.Thread(target=discard, args=[server.stderr])
        try:
            log = ""
            while not (url := re.search(r"http://127\.0\.0\.1:\d+", log)):
                line = server.stderr.readline()
                if not line:
                    raise SystemExit(log)
                log += line
            if show_log:
                print(log, end="")
            log_drainer.start()
            yield url[0], server.pid
        finally:
            server.kill()
            if log_drainer.is_alive():
                log_drainer.join()


def discard(lines: Iterable[str]) -> None:
    for _ in lines:
        pass


def post(url: str, body: Mapping[str, object]) -> bytes:
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(url, json.dumps(body).encode(), headers)
    with OPENER.open(request, timeout=600) as response:
        return bytes(response.read())
