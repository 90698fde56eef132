"""Measures how close a server comes to the machine's memory bandwidth and arithmetic rate.

    python benches/ceilings.py ouro
    python benches/ceilings.py ouro --quantize int4 --kv-cache-dtype int8 --workloads long

The model is an Ouro from `checkpoint.py`, which runs without speculation. A shared machine's speed
drifts, so the ceilings are measured again before each round, by the kernels' benchmark.
"""

import argparse
import json
import random
import re
import shlex
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path

from serving import serve
from workloads import WORKLOADS, stream, tokens_per_second

PROBE = "cargo bench --quiet -p gyre-kernels --bench kernels -- ceilings"
# A group of 32 integer weights has a scale of two bytes.
INTEGER_WEIGHT_BYTES = {"int8": 34 / 32, "int4": 18 / 32}
# The mean number of tokens in the KV cache, and the prompt tokens for each token that counts.
MEAN_CONTEXT = {"single": 48, "long": 3104, "prefill": 256, "batch": 48}
BATCH_PROMPT_TOKENS = 0.5


@dataclass
class Ceilings:
    bytes_per_second: float
    # Operations a second, by the type of the products.
    operations: dict[str, float]

    @staticmethod
    def measure(probe: str) -> "Ceilings":
        report = subprocess.check_output(shlex.split(probe), text=True)
        [bandwidth] = re.findall(r"([\d.]+) GB/s", report)
        rates = {name: 1e9 * float(rate) for name, rate in re.findall(r"in (\w+) (\d+)", report)}
        return Ceilings(1e9 * float(bandwidth), rates)


class TokenCost:
    """The bytes that a token reads, and the operations that it takes."""

    def __init__(self, folder: Path, quantize: str | None, has_int8_cache: bool) -> None:
        config = json.loads((folder / "config.json").read_text())
        width, head_size = config["hidden_size"], config["head_dim"]
        layer_runs = config["num_hidden_layers"] * config["total_ut_steps"]
        self.core_weights = layer_runs * width * (4 * width + 3 * config["intermediate_size"])
        self.head_weights = width * config["vocab_size"]
        self.kv_values = layer_runs * 2 * width
        self.kv_value_bytes = 1 + 4 / head_size if has_int8_cache else 2
        self.quantize = quantize

    def bytes_read(self, context: int, packs_bf16: bool) -> float:
        if self.quantize:
            core, head = INTEGER_WEIGHT_BYTES[self.quantize], INTEGER_WEIGHT_BYTES["int8"]
        else:
            core = head = 1.5 if packs_bf16 else 2
        cache = context * self.kv_values * self.kv_value_bytes
        return float(core * self.core_weights + head * self.head_weights + cache)

    def share(self, workload: str, rate: float, ceilings: Ceilings) -> float:
        """The share of the ceiling that limits this workload, at `rate` tokens a second."""
        context = MEAN_CONTEXT[workload]
        if workload in ("single", "long"):
            # Only the kernels for a machine with bf16 instructions pack the weights.
            packs_bf16 = ceilings.operations["bf16"] > ceilings.operations["f32"]
            return rate * self.bytes_read(context, packs_bf16) / ceilings.bytes_per_second
        operations = 2.0 * (self.core_weights + context * self.kv_values)
        if workload == "batch":
            operations = operations * (1 + BATCH_PROMPT_TOKENS) + 2 * self.head_weights
        return float(rate * operations / ceilings.operations["int8" if self.quantize else "bf16"])


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures a server against the machine's limits.")
    parser.add_argument("model", type=Path)
    parser.add_argument("--workloads", nargs="+", choices=MEAN_CONTEXT, default=list(MEAN_CONTEXT))
    parser.add_argument("--quantize", choices=INTEGER_WEIGHT_BYTES)
    parser.add_argument("--kv-cache-dtype", choices=["auto", "int8"], default="auto")
    parser.add_argument("--binary", default="target/release/gyre")
    parser.add_argument("--probe", default=PROBE, help="the command that prints the ceilings")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    flags = ["--speculate", "off", "--prefix-cache-size", "640MiB"]
    flags += ["--kv-cache-dtype", args.kv_cache_dtype]
    flags += ["--quantize", args.quantize] if args.quantize else []
    cost = TokenCost(args.model, args.quantize, args.kv_cache_dtype == "int8")
    rng = random.Random(0)
    with serve(args.binary, str(args.model), *flags) as (url, _):
        # This prompt faults in the KV pool's pages, and stays in the prefix cache for `long`.
        stream(url, WORKLOADS["long"].requests(rng)[0] | {"max_tokens": 1})
        for name in sorted(args.workloads, key=lambda name: name != "long"):
            workload, rates, shares = WORKLOADS[name], [], []
            for _ in range(args.rounds):
                ceilings = Ceilings.measure(args.probe)
                rates.append(tokens_per_second(url, workload, workload.requests(rng)))
                shares.append(cost.share(name, rates[-1], ceilings))
            share, rate = statistics.median(shares), statistics.median(rates)
            spread = f"{min(shares):.0%} to {max(shares):.0%}"
            print(f"{name}: {share:.0%} ({spread}); {rate:.1f} tokens/s", flush=True)


if __name__ == "__main__":
    main()
