"""Shows how the cost of handling text grows when a request is ten times as large.

The script starts a server on 127.0.0.1 for each figure, and needs nothing but Python and Linux. It
reports the processor time of the server's tokio threads, which leaves out the model's arithmetic.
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
COMPLETIONS = "/v1/completions"
# Two ids of the model's tokenizer: a letter, and a UTF-8 continuation byte, which alone is no text.
LETTER_TOKEN, STRAY_BYTE_TOKEN = 64, 222

Body = dict[str, object]


def completion(tokens: int, **more: object) -> Body:
    return {"prompt": "a", "max_tokens": tokens, "ignore_eos": True, "seed": 0, **more}


def repeat(token: int, times: int, **more: object) -> Body:
    """A request whose streamed reply is `token`, over and over."""
    return completion(times, logit_bias={token: 100}, stream=True, **more)


# For each case: its route, its usual size, and a function from a size to a request.
CASES: dict[str, tuple[str, int, Callable[[int], Body]]] = {
    "tokenising, bytes": ("/tokenize", 200_000, lambda n: {"prompt": "to be " * (n // 6)}),
    "chat template, messages": (
        "/tokenize",
        1000,
        lambda n: {"messages": [{"role": "user", "content": "to be"}] * n},
    ),
    "detokenising, tokens": ("/detokenize", 50_000, lambda n: {"tokens": [LETTER_TOKEN] * n}),
    "detokenising, stray bytes": (
        "/detokenize",
        50_000,
        lambda n: {"tokens": [STRAY_BYTE_TOKEN] * n},
    ),
    "reply with logprobs, tokens": (COMPLETIONS, 1000, lambda n: completion(n, logprobs=5)),
    "stream, tokens": (COMPLETIONS, 1000, lambda n: completion(n, stream=True)),
    "stream, stray bytes": (COMPLETIONS, 1000, lambda n: repeat(STRAY_BYTE_TOKEN, n)),
    "256 stop strings that nearly match, tokens": (
        COMPLETIONS,
        1000,
        lambda n: repeat(LETTER_TOKEN, n, stop=[f"{'a' * (n * 2 // 5)}{i}" for i in range(256)]),
    ),
}


def usage(pid: int) -> tuple[float, float]:
    """The milliseconds that a server's tokio threads have run, and its peak memory in MiB."""
    threads = Path(f"/proc/{pid}/task").iterdir()
    serving = [thread for thread in threads if "tokio" in (thread / "comm").read_text()]
    nanoseconds = sum(int((thread / "schedstat").read_text().split()[0]) for thread in serving)
    [peak] = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return nanoseconds / 1e6, int(peak) / 1024


def cost(binary: str, folder: Path, route: str, body: Body) -> tuple[float, float]:
    """The milliseconds and the MiB that one request adds to a fresh server's `usage`."""
    with serve(binary, str(folder)) as (url, pid):
        ms_before, mib_before = usage(pid)
        post(url + route, body)
        ms_after, mib_after = usage(pid)
    return ms_after - ms_before, mib_after - mib_before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/gyre")
    binary = parser.parse_args().binary
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(MODEL, Path(scratch) / "model"))
        config = json.loads((folder / "config.json").read_text())
        (folder / "config.json").write_text(json.dumps(config | {"max_position_embeddings": 2**14}))
        for name, (route, size, body) in CASES.items():
            ms, mib = cost(binary, folder, route, body(size))
            more_ms, more_mib = cost(binary, folder, route, body(10 * size))
            print(
                f"{name:44}{size:8,}: {ms:5.0f} ms {mib:4.0f} MiB;"
                f" ten times: {more_ms:5.0f} ms {more_mib:4.0f} MiB ({more_ms / ms:.1f}x the time)"
            )


if __name__ == "__main__":
    main()
