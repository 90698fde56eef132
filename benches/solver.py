"""Times a recursive solver of a published shape, with random weights, through `/v1/solve`.

Prints GFLOP/s: the operations that the model needs, over a request's wall time. Needs only Python.
"""

import argparse
import json
import math
import random
import statistics
import struct
import subprocess
import tempfile
import time
from pathlib import Path

from serving import post, serve

HIDDEN_SIZE = 512
INTERMEDIATE_SIZE = 1536
# The 81 cells, and 16 positions for the puzzle embedding.
SEQ_LEN = 97
# The intermediate size of the MLP that mixes positions, in place of attention.
MIXER_SIZE = 512
VOCAB_SIZE = 11
NUM_LAYERS = 2
PUZZLE = "53..7....6..195....98....6.8...6...34..8.3..17...2...6.6....28....419..5....8..79"


def shapes(preset: str) -> dict[str, list[int]]:
    layer = {
        "mlp.gate_up_proj": [2 * INTERMEDIATE_SIZE, HIDDEN_SIZE],
        "mlp.down_proj": [HIDDEN_SIZE, INTERMEDIATE_SIZE],
    }
    if preset == "trm-sudoku":
        layer |= {
            "mlp_t.gate_up_proj": [2 * MIXER_SIZE, SEQ_LEN],
            "mlp_t.down_proj": [SEQ_LEN, MIXER_SIZE],
        }
    else:
        layer |= {
            "self_attn.qkv_proj": [3 * HIDDEN_SIZE, HIDDEN_SIZE],
            "self_attn.o_proj": [HIDDEN_SIZE, HIDDEN_SIZE],
        }
    return {
        "embed_tokens.embedding_weight": [VOCAB_SIZE, HIDDEN_SIZE],
        "puzzle_emb.weights": [1, HIDDEN_SIZE],
        "H_init": [HIDDEN_SIZE],
        "L_init": [HIDDEN_SIZE],
        "lm_head.weight": [VOCAB_SIZE, HIDDEN_SIZE],
        "q_head.weight": [2, HIDDEN_SIZE],
        "q_head.bias": [2],
    } | {
        f"L_level.layers.{i}.{name}.weight": shape
        for i in range(NUM_LAYERS)
        for name, shape in layer.items()
    }


def write_model(folder: Path, preset: str) -> None:
    generator = random.Random(0)
    header, data = {}, bytearray()
    for name, shape in shapes(preset).items():
        count = math.prod(shape)
        # A uniform draw within this bound has a variance of 1 / fan-in.
        bound = math.sqrt(3 / shape[-1])
        start = len(data)
        data += struct.pack(f"<{count}f", *(generator.uniform(-bound, bound) for _ in range(count)))
        header[name] = {"dtype": "F32", "shape": shape, "data_offsets": [start, len(data)]}
    text = json.dumps(header).encode()
    (folder / "model.safetensors").write_bytes(struct.pack("<Q", len(text)) + text + data)
    (folder / "gyre.json").write_text(json.dumps({"solver": {"preset": preset}}))


def solve_gflops(url: str, search: dict[str, object]) -> float:
    """Sends one request, and returns the GFLOP/s that it reached."""
    began = time.perf_counter()
    reply = json.loads(post(f"{url}/v1/solve", {"puzzle": PUZZLE, "seed": 0} | search))
    return float(reply["compute"]["flops"]) / (time.perf_counter() - began) / 1e9


def measure(url: str, search: dict[str, object], rounds: int, ceiling: str | None) -> str:
    """Summarises `rounds` requests. `ceiling` is a command that prints the machine's peak GFLOP/s.

    A shared machine's speed drifts, so the peak is measured again just before each request.
    """
    ceilings, rates = [], []
    for _ in range(rounds):
        if ceiling:
            ceilings.append(float(subprocess.check_output(ceiling, shell=True)))
        rates.append(solve_gflops(url, search))

    def summary(values: list[float]) -> str:
        return f"{statistics.median(values):.0f} ({min(values):.0f} to {max(values):.0f})"

    text = f"{summary(rates)} GFLOP/s"
    if ceiling:
        shares = [100 * rate / most for rate, most in zip(rates, ceilings, strict=True)]
        text += f", {summary(shares)} per cent of a ceiling of {summary(ceilings)}"
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/gyre")
    parser.add_argument(
        "--preset", choices=["trm-sudoku", "trm-sudoku-attention"], default="trm-sudoku"
    )
    parser.add_argument("--trajectories", type=int, default=16)
    parser.add_argument("--segments", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--ceiling", help="a shell command that prints the machine's bf16 GFLOP/s")
    args, flags = parser.parse_known_args()
    searches: dict[str, dict[str, object]] = {
        "restarts": {"restarts": args.trajectories, "init_std": 1, "damping": 0.05, "noise": 0.01},
        "particles": {"particles": args.trajectories},
    }
    with tempfile.TemporaryDirectory() as folder:
        write_model(Path(folder), args.preset)
        with serve(args.binary, folder, *flags) as (url, _):
            solve_gflops(url, {"segments": 1})
            for name, search in searches.items():
                search["segments"] = args.segments
                print(f"{name}: {measure(url, search, args.rounds, args.ceiling)}")


if __name__ == "__main__":
    main()
