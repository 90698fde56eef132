"""Times latent steps against text steps, and 16 clients against one, on GPT-2 with a random head.

It starts the server itself, on 127.0.0.1, and needs nothing but Python.
"""

import argparse
import json
import random
import socket
import statistics
import subprocess
import tempfile
import time
import urllib.request
from array import array
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

BASE, WIDTH = "openai-community/gpt2", 768
# GPT-2 never predicts this token, so a sampled chain runs to its cap.
MARKER = 188
# Each method's linear maps, its norm, and the keys that only it has.
HEADS: dict[str, tuple[list[str], str, dict[str, float]]] = {
    "codi": (["prj.1", "prj.3"], "prj.ln", {}),
    "colar": (
        [f"latent_policy.{name}" for name in ["fc.0", "fc.2", "mean", "log_std"]],
        "latent_policy.fc.3",
        {"latent_scale": 0.12},
    ),
}
STEPS, CLIENTS = 64, 16
# Prompt tokens, latent steps and generated tokens.
WORKLOADS = [(16, 32, 32), (16, 6, 32), (64, 6, 8)]
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))

Ask = Callable[[int, int, int], None]


def describe(method: str, folder: Path) -> None:
    maps, norm, keys = HEADS[method]
    shapes = {f"{name}.weight": [WIDTH, WIDTH] for name in maps} | {f"{norm}.weight": [WIDTH]}
    shapes |= {f"{name}.bias": [WIDTH] for name in [*maps, norm]}
    header, data = {}, b""
    for name, shape in shapes.items():
        values = array("f", (random.gauss(0, WIDTH**-0.5) for _ in range(WIDTH ** len(shape))))
        start, data = len(data), data + values.tobytes()
        header[name] = {"dtype": "F32", "shape": shape, "data_offsets": [start, len(data)]}
    text = json.dumps(header).encode()
    (folder / "head.safetensors").write_bytes(len(text).to_bytes(8, "little") + text + data)
    files = {"method": method, "base_model": BASE, "checkpoint": "head.safetensors"}
    markers = {"steps": 6, "start_token_id": MARKER, "end_token_id": MARKER}
    (folder / "gyre.json").write_text(json.dumps({"latent": files | markers | keys}))


@contextmanager
def serve(binary: str, folder: str, flags: list[str]) -> Iterator[Ask]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"

    def ask(prompt: int, steps: int, tokens: int) -> None:
        body: dict[str, Any] = {"prompt": random.sample(range(50000), prompt), "temperature": 0}
        body |= {"max_tokens": tokens, "ignore_eos": True, "latent": {"steps": steps}}
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(f"{url}/generate", json.dumps(body).encode(), headers)
        with OPENER.open(request, timeout=600) as response:
            reply = json.load(response)
        assert (reply["compute"]["latent_steps"], len(reply["tokens"])) == (steps, tokens)

    command = [binary, "serve", folder, "--host", "127.0.0.1", "--port", str(port), *flags]
    with subprocess.Popen(command) as server:
        try:
            while server.poll() is None:
                with suppress(OSError):
                    OPENER.open(f"{url}/health", timeout=5).close()
                    break
                time.sleep(0.1)
            yield ask
        finally:
            server.kill()


def seconds(ask: Ask, clients: int, workload: tuple[int, int, int], turns: int = 1) -> float:
    """Per request, when each client sends `turns` of them one after another."""
    start = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(lambda _: ask(*workload), range(clients * turns)))
    return (time.perf_counter() - start) / (clients * turns)


def measure(ask: Ask) -> dict[str, float]:
    shapes = [(16, 0, 1), (16, STEPS, 1), (16, 0, 1 + STEPS)]
    idle, thinking, writing = (seconds(ask, 1, shape) for shape in shapes)
    figures = {
        "latent step, ms": 1000 * (thinking - idle) / STEPS,
        "text step, ms": 1000 * (writing - idle) / STEPS,
        "latent over text": (thinking - idle) / (writing - idle),
    }
    for workload in WORKLOADS:
        one, many = (seconds(ask, clients, workload, 2) for clients in [1, CLIENTS])
        figures[f"{workload}: requests/s of one client"] = 1 / one
        figures[f"{workload}: {CLIENTS} clients over one"] = one / many
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to `gyre serve`.")
    parser.add_argument("binary")
    parser.add_argument("--method", choices=HEADS, default="codi")
    parser.add_argument("--rounds", type=int, default=3)
    arguments, flags = parser.parse_known_args()
    random.seed(0)
    with tempfile.TemporaryDirectory() as folder:
        describe(arguments.method, Path(folder))
        with serve(arguments.binary, folder, flags) as ask:
            ask(16, 4, 4)
            rounds = [measure(ask) for _ in range(arguments.rounds)]
    for name in rounds[0]:
        values = [figures[name] for figures in rounds]
        print(
            f"{name:<42}{statistics.median(values):7.2f}  ({min(values):.2f} to {max(values):.2f})"
        )


if __name__ == "__main__":
    main()
