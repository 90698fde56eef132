"""Puts tables into docs/evidence.md, each after the comment that names it, and plots beside it."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

PAGE = Path(__file__).parents[2] / "docs" / "evidence.md"
# From Okabe and Ito's palette, which colour-blind people can tell apart.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#000000"]
MARKERS = "os^DvX"
STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "figure.labelsize": "medium",
    "grid.color": "#e6e6e6",
    "lines.linewidth": 1.2,
    # Text stays text, and the same figures give the same file.
    "svg.fonttype": "none",
    "svg.hashsalt": "gyre",
}


class Point(NamedTuple):
    cost: float
    right: float
    """In per cent."""

    def __str__(self) -> str:
        return f"{self.right:.1f}% at {self.cost:.2f}"


def table(name: str, headings: Iterable[object], rows: Mapping[str, Iterable[object]]) -> None:
    cells = [list(headings), *([label, *row] for label, row in rows.items())]
    lines = [f"| {' | '.join(map(str, row))} |\n" for row in cells]
    lines.insert(1, "|" + "---|" * len(cells[0]) + "\n")
    print(*lines, sep="", flush=True)
    mark = f"<!-- {name} -->\n"
    page, found = re.subn(rf"{mark}(\|.*\n)*", lambda _: mark + "".join(lines), PAGE.read_text())
    if found != 1:
        raise SystemExit(f"{PAGE} should have the line {mark.strip()} once")
    PAGE.write_text(page)


@contextmanager
def drawing(name: str, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(8, height), layout="constrained")
        yield figure
        figure.savefig(PAGE.with_suffix("") / f"{name}.svg", metadata={"Date": None})


def panels(
    name: str, x: str, y: str, series: Mapping[str, Sequence[Point]], baseline: Sequence[Point]
) -> None:
    """A small plot for each series, over a grey baseline. In one they would hide each other."""
    with drawing(name, 3.9) as figure:
        grid = figure.subplots(2, 5, sharex=True, sharey=True)
        for axes in grid.flat[len(series) :]:
            axes.remove()
        for axes, (label, points) in zip(grid.flat, series.items(), strict=False):
            axes.plot(*zip(*baseline, strict=True), color="#999999", ls="--", lw=1)
            axes.plot(*zip(*sorted(points), strict=True), color=COLOURS[0], marker="o", ms=4)
            axes.set(title=label, xticks=[point.cost for point in baseline])
            axes.tick_params(labelbottom=True)
        figure.supxlabel(x)
        figure.supylabel(y)


def curves(name: str, x: str, knobs: Sequence[int], series: Mapping[str, Sequence[float]]) -> None:
    """A table and a plot of solve rates, with a column for each value of one knob."""
    table(name, [x, *knobs], {key: (f"{y:.1f}" for y in row) for key, row in series.items()})
    with drawing(name, 3.2) as figure:
        axes = figure.subplots()
        for (key, row), colour, marker in zip(series.items(), COLOURS, MARKERS, strict=False):
            axes.plot(knobs, row, color=colour, marker=marker, ms=5, label=key.replace("`", ""))
        axes.set(xlabel=x, ylabel="puzzles solved, %", xscale="log")
        axes.set_xticks(knobs, list(map(str, knobs)))
        axes.minorticks_off()
        figure.legend(loc="outside right upper", frameon=False)
