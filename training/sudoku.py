"""Small Sudoku puzzles that have one solution. Training never sees an eighth of the solutions."""

import hashlib
import random
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

Grid = list[int]
"""Row by row, with 0 for a blank."""


class Puzzle(NamedTuple):
    givens: Grid
    solution: Grid

    @property
    def held_out(self) -> bool:
        return hashlib.sha256(bytes(self.solution)).digest()[0] % 8 == 0


class Sudoku:
    """Grids of `size` rows, in boxes of two rows."""

    def __init__(self, size: int) -> None:
        self.size, self.cells = size, size * size
        places = (divmod(cell, size) for cell in range(self.cells))
        self.units = [
            (row, size + column, 2 * size + row // 2 * 2 + column // (size // 2))
            for row, column in places
        ]
        """The row, column and box of each cell, numbered together."""

    def solutions(self, givens: Grid) -> Iterator[Grid]:
        """Backtracks, always at a cell that has the fewest digits left."""
        grid, used = list(givens), [0] * (3 * self.size)

        def toggle(cell: int, digit: int) -> None:
            for unit in self.units[cell]:
                used[unit] ^= 1 << digit

        def taken(cell: int) -> int:
            row, column, box = self.units[cell]
            return used[row] | used[column] | used[box]

        def fill(blanks: list[int]) -> Iterator[Grid]:
            if not blanks:
                yield list(grid)
                return
            cell = max(blanks, key=lambda cell: taken(cell).bit_count())
            rest, digits = [other for other in blanks if other != cell], taken(cell)
            for digit in range(1, self.size + 1):
                if not digits >> digit & 1:
                    grid[cell] = digit
                    toggle(cell, digit)
                    yield from fill(rest)
                    toggle(cell, digit)

        for cell, digit in enumerate(givens):
            if digit:
                toggle(cell, digit)
        return fill([cell for cell, digit in enumerate(givens) if not digit])

    def solution(self, rng: random.Random) -> Grid:
        """Completes a grid that has each digit once, in a random cell."""
        while True:
            grid = [0] * self.cells
            for digit, cell in enumerate(rng.sample(range(self.cells), self.size), 1):
                grid[cell] = digit
            if found := list(islice(self.solutions(grid), 4)):
                return self.shuffled(rng, Puzzle(grid, rng.choice(found))).solution

    def minimal(self, rng: random.Random, solution: Grid) -> Puzzle:
        """Takes givens away until none can go without allowing a second solution."""
        givens = list(solution)
        for cell in rng.sample(range(self.cells), self.cells):
            givens[cell] = 0
            if len(list(islice(self.solutions(givens), 2))) > 1:
                givens[cell] = solution[cell]
        return Puzzle(givens, solution)

    def eased(self, rng: random.Random, puzzle: Puzzle, extra: int) -> Puzzle:
        """With so many more givens."""
        givens = list(puzzle.givens)
        for cell in rng.sample([cell for cell, digit in enumerate(givens) if not digit], extra):
            givens[cell] = puzzle.solution[cell]
        return Puzzle(givens, puzzle.solution)

    def shuffled(self, rng: random.Random, puzzle: Puzzle) -> Puzzle:
        """The same puzzle, with its digits renamed and its rows and columns in another order."""

        def order(groups: int, length: int) -> list[int]:
            starts = rng.sample(range(0, self.size, length), groups)
            return [start + i for start in starts for i in rng.sample(range(length), length)]

        rows, columns = order(self.size // 2, 2), order(2, self.size // 2)
        cells = [row * self.size + column for row in rows for column in columns]
        digits = [0, *rng.sample(range(1, self.size + 1), self.size)]
        return Puzzle(*([digits[grid[cell]] for cell in cells] for grid in puzzle))

    def training(self, rng: random.Random, extra: int) -> Iterator[Puzzle]:
        """Endless puzzles, of up to `extra` givens more than they need."""
        # Proving a solution unique is slow, so a pool is reused under the symmetries.
        pool = [self.minimal(rng, self.solution(rng)) for _ in range(500)]
        while True:
            if not (puzzle := self.shuffled(rng, rng.choice(pool))).held_out:
                yield self.eased(rng, puzzle, rng.randint(0, extra))

    def held_out(self, rng: random.Random) -> Puzzle:
        """A new minimal puzzle, the hardest kind, whose solution training never saw."""
        while True:
            solution = self.solution(rng)
            if Puzzle([], solution).held_out:
                return self.minimal(rng, solution)

    def text(self, grid: Grid) -> str:
        cells = "".join(str(digit or ".") for digit in grid)
        return "\n".join(cells[at : at + self.size] for at in range(0, self.cells, self.size))
