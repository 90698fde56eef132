"""Watches a solver work on a small Sudoku."""

from gyre_client import Gyre

with Gyre() as gyre:
    for grid in gyre.solve.stream("..3. .4.1 .... 12..", seed=1):
        if grid.object == "solution.segment":
            print(f"segment {grid.segment}:", grid.solution.replace("\n", " "))
        else:
            print(grid.solution, "solved" if grid.valid else "wrong", sep="\n")
