"""Trains one built-in model: `python -m training NAME`."""

import argparse
from pathlib import Path

from training import add, diffusion, order, solver

NAMES = ["demo-add", "demo-diffusion", "demo-diffusion-6x6", "demo-solver", "demo-solver-6x6"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("name", choices=NAMES)
    shipped = Path(__file__).parent.parent / "server" / "demos"
    parser.add_argument("--into", type=Path, default=shipped, help="the parent of its folder")
    arguments = parser.parse_args()
    name, folder = arguments.name, arguments.into / arguments.name
    size = 6 if name.endswith("6x6") else 4
    if name == "demo-add":
        add.write(add.train(), folder)
    elif name.startswith("demo-solver"):
        solver.write(solver.train(size), folder)
    else:
        denoiser = diffusion.train(size)
        diffusion.write(denoiser, folder)
        order.write(order.train(denoiser), folder / "order")


if __name__ == "__main__":
    main()
