"""Shows how the cost of handling text grows when a request is ten times as large.

It starts a server on 127.0.0.1 for each figure, and needs nothing but Python and Linux. Times are
the processor's, in the threads that serve: the model's own arithmetic is left out.
"""

import argparse
import json
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from serving import post, serve

MODEL = Path(__file__).parent.parent / "tests" / "goldens" / "llama"
COMPLETE = "/v1/completions"
# In this tokenizer: a letter, and a byte that can only continue a character.
LETTER, STRAY = 64, 222

Body = dict[str, object]


def write(tokens: int, **more: object) -> Body:
    return {"prompt": "a", "max_tokens": tokens, "ignore_eos": True, "seed": 0, **more}


def repeat(token: int, times: int, **more: object) -> Body:
    return write(times, logit_bias={token: 100}, stream=True, **more)


# Each job's route, usual size, and request.
JOBS: dict[str, tuple[str, int, Callable[[int], Body]]] = {
    "tokenising, bytes": ("/tokenize", 200_000, lambda n: {"prompt": "to be " * (n // 6)}),
    "chat template, messages": (
        "/tokenize",
        1000,
        lambda n: {"messages": [{"role": "user", "content": "to be"}] * n},
    ),
    "detokenising, tokens": ("/detokenize", 50_000, lambda n: {"tokens": [LETTER] * n}),
    "detokenising, stray bytes": ("/detokenize", 50_000, lambda n: {"tokens": [STRAY] * n}),
    "reply with logprobs, tokens": (COMPLETE, 1000, lambda n: write(n, logprobs=5)),
    "stream, tokens": (COMPLETE, 1000, lambda n: write(n, stream=True)),
    "stream, stray bytes": (COMPLETE, 1000, lambda n: repeat(STRAY, n)),
    "256 stop strings that nearly match, tokens": (
        COMPLETE,
        1000,
        lambda n: repeat(LETTER, n, stop=[f"{'a' * (n * 2 // 5)}{i}" for i in range(256)]),
    ),
}


def usage(pid: int) -> tuple[float, float]:
    """Milliseconds in the serving threads, and peak MiB."""
    threads = Path(f"/proc/{pid}/task").iterdir()
    serving = [thread for thread in threads if "tokio" in (thread / "comm").read_text()]
    nanoseconds = sum(int((thread / "schedstat").read_text().split()[0]) for thread in serving)
    [peak] = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return nanoseconds / 1e6, int(peak) / 1024


def cost(binary: str, folder: Path, route: str, body: Body) -> tuple[float, float]:
    with serve(binary, str(folder)) as (url, pid):
        before = usage(pid)
        post(url + route, body)
        after = usage(pid)
    return after[0] - before[0], after[1] - before[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/gyre")
    binary = parser.parse_args().binary
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(MODEL, Path(scratch) / "model"))
        config = json.loads((folder / "config.json").read_text())
        (folder / "config.json").write_text(json.dumps(config | {"max_position_embeddings": 2**14}))
        for name, (route, size, body) in JOBS.items():
            (ms, mib), (more_ms, more_mib) = (
                cost(binary, folder, route, body(n)) for n in [size, 10 * size]
            )
            print(
                f"{name:44}{size:8,}: {ms:5.0f} ms {mib:4.0f} MiB;"
                f" ten times: {more_ms:5.0f} ms {more_mib:4.0f} MiB ({more_ms / ms:.1f}x the time)"
            )


if __name__ == "__main__":
    main()
