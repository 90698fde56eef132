"""Times gyre's start-up, from the start of the process until it listens, and its peak memory.

    python3 benches/checkpoint.py ouro full ouro-full
    python3 benches/startup.py ouro-full target/release/gyre OLDER_GYRE --quantize int4

The binaries take turns, after one start that brings the checkpoint into the page cache. Other flags
are passed on to `gyre serve`. Needs Linux, for the peak memory.
"""

import argparse
import re
import statistics
import time
from pathlib import Path

from serving import serve


def start(binary: str, folder: str, flags: list[str]) -> tuple[float, float]:
    """The seconds that a server takes to start, and its peak memory in MiB by then."""
    began = time.perf_counter()
    with serve(binary, folder, *flags) as (_, pid):
        seconds = time.perf_counter() - began
        peak = re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    assert peak
    return seconds, int(peak[1]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="a checkpoint")
    parser.add_argument("binaries", nargs="+", help="gyre binaries; the first is the one compared")
    parser.add_argument("--rounds", type=int, default=3)
    args, flags = parser.parse_known_args()

    start(args.binaries[0], args.folder, flags)
    rounds = [
        [start(binary, args.folder, flags) for binary in args.binaries] for _ in range(args.rounds)
    ]
    for index, binary in enumerate(args.binaries):
        seconds = statistics.median(starts[index][0] for starts in rounds)
        peak = max(starts[index][1] for starts in rounds)
        ratio = statistics.median(starts[0][0] / starts[index][0] for starts in rounds)
        comparison = f"; the first takes {ratio:.2f} of that time" if index else ""
        print(f"{binary}: {seconds:.2f} s, at most {peak:.0f} MiB{comparison}")


if __name__ == "__main__":
    main()
