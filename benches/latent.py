"""Times latent steps against text steps, and 16 clients against one, on GPT-2 with a random head.

It starts the server itself, on 127.0.0.1, and needs nothing but Python.
"""

import argparse
import json
import math
import random
import statistics
import tempfile
import time
from array import array
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from serving import post, serve


class Head(NamedTuple):
    """The tensors of a latent method's feedback head, and its own keys in gyre.json."""

    linear_layers: list[str]
    norm: str
    settings: dict[str, float]


class Workload(NamedTuple):
    prompt_tokens: int
    latent_steps: int
    output_tokens: int


BASE_MODEL, HIDDEN_SIZE = "openai-community/gpt2", 768
# The token that starts and ends the thoughts. GPT-2 never predicts it, so they never end early.
MARKER_TOKEN = 188
HEADS = {
    "codi": Head(["prj.1", "prj.3"], "prj.ln", {}),
    "colar": Head(
        [f"latent_policy.{name}" for name in ["fc.0", "fc.2", "mean", "log_std"]],
        "latent_policy.fc.3",
        {"latent_scale": 0.12},
    ),
}
TIMED_STEPS = 64
CLIENTS = 16
WORKLOADS = [Workload(16, 32, 32), Workload(16, 6, 32), Workload(64, 6, 8)]


def write_model(method: str, folder: Path) -> None:
    """Writes a head with random weights, and a gyre.json that puts it on the base model."""
    head = HEADS[method]
    shapes = {f"{name}.weight": [HIDDEN_SIZE, HIDDEN_SIZE] for name in head.linear_layers}
    shapes |= {f"{head.norm}.weight": [HIDDEN_SIZE]}
    shapes |= {f"{name}.bias": [HIDDEN_SIZE] for name in [*head.linear_layers, head.norm]}
    header, data = {}, b""
    for name, shape in shapes.items():
        values = array("f", (random.gauss(0, HIDDEN_SIZE**-0.5) for _ in range(math.prod(shape))))
        start = len(data)
        data += values.tobytes()
        header[name] = {"dtype": "F32", "shape": shape, "data_offsets": [start, len(data)]}
    text = json.dumps(header).encode()
    (folder / "head.safetensors").write_bytes(len(text).to_bytes(8, "little") + text + data)
    files = {"method": method, "base_model": BASE_MODEL, "checkpoint": "head.safetensors"}
    markers = {"steps": 6, "start_token_id": MARKER_TOKEN, "end_token_id": MARKER_TOKEN}
    (folder / "gyre.json").write_text(json.dumps({"latent": files | markers | head.settings}))


def generate(url: str, workload: Workload) -> None:
    body = {
        "prompt": random.sample(range(50000), workload.prompt_tokens),
        "temperature": 0,
        "max_tokens": workload.output_tokens,
        "ignore_eos": True,
        "latent": {"steps": workload.latent_steps},
    }
    reply = json.loads(post(f"{url}/generate", body))
    assert reply["compute"]["latent_steps"] == workload.latent_steps
    assert len(reply["tokens"]) == workload.output_tokens


def seconds_per_request(url: str, workload: Workload, clients: int = 1, turns: int = 1) -> float:
    """The wall time over the number of requests, when each client sends `turns` in a row."""
    start = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(lambda _: generate(url, workload), range(clients * turns)))
    return (time.perf_counter() - start) / (clients * turns)


def measure(url: str) -> dict[str, float]:
    baseline = seconds_per_request(url, Workload(16, 0, 1))
    thinking = seconds_per_request(url, Workload(16, TIMED_STEPS, 1)) - baseline
    writing = seconds_per_request(url, Workload(16, 0, 1 + TIMED_STEPS)) - baseline
    figures = {
        "latent step, ms": 1000 * thinking / TIMED_STEPS,
        "text step, ms": 1000 * writing / TIMED_STEPS,
        "latent over text": thinking / writing,
    }
    for workload in WORKLOADS:
        alone = seconds_per_request(url, workload, clients=1, turns=2)
        batched = seconds_per_request(url, workload, clients=CLIENTS, turns=2)
        figures[f"{tuple(workload)}: requests/s of one client"] = 1 / alone
        figures[f"{tuple(workload)}: {CLIENTS} clients over one"] = alone / batched
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to `gyre serve`.")
    parser.add_argument("binary")
    parser.add_argument("--method", choices=HEADS, default="codi")
    parser.add_argument("--rounds", type=int, default=3)
    arguments, flags = parser.parse_known_args()
    random.seed(0)
    with tempfile.TemporaryDirectory() as folder:
        write_model(arguments.method, Path(folder))
        with serve(arguments.binary, folder, *flags, show_log=True) as (url, _):
            generate(url, Workload(16, 4, 4))  # to warm up
            rounds = [measure(url) for _ in range(arguments.rounds)]
    for name in rounds[0]:
        values = [figures[name] for figures in rounds]
        print(
            f"{name:<42}{statistics.median(values):7.2f}  ({min(values):.2f} to {max(values):.2f})"
        )


if __name__ == "__main__":
    main()
