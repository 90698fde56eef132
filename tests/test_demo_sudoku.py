"""The built-in Sudoku models, on new puzzles whose solutions their training never saw."""

import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Server, gyre
from training.sudoku import Sudoku

MODELS = {"demo-diffusion": 4, "demo-solver": 4, "demo-diffusion-6x6": 6, "demo-solver-6x6": 6}


@pytest.fixture(scope="module")
def server():
    with Server(*MODELS) as server:
        yield server


def fresh(size, count):
    """With no given to spare."""
    rng = random.Random("test")
    return [Sudoku(size).held_out(rng) for _ in range(count)]


def solve(server, model, puzzles, **body):
    text = Sudoku(MODELS[model]).text

    def ask(seed, puzzle):
        return server.post("/v1/solve", model=model, puzzle=text(puzzle.givens), seed=seed, **body)

    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(ask, itertools.count(), puzzles))
    pairs = zip(replies, puzzles, strict=True)
    right = [reply["solution"].split() == text(puzzle.solution).split() for reply, puzzle in pairs]
    # A puzzle has one solution, so no other grid is valid.
    assert [reply["valid"] for reply in replies] == right
    return sum(right) / len(right), replies


def test_puzzles_have_one_solution_which_training_does_not_see():
    sudoku, rng = Sudoku(4), random.Random(0)
    rows = itertools.product(itertools.permutations([1, 2, 3, 4]), repeat=2)
    halves = [a + b for a, b in rows if len({*a[:2], *b[:2]}) == 4]
    pairs = (list(top + bottom) for top, bottom in itertools.product(halves, repeat=2))
    grids = [grid for grid in pairs if all(len(set(grid[at::4])) == 4 for at in range(4))]
    assert len(grids) == 288

    trained, tested = list(itertools.islice(sudoku.training(rng, extra=4), 300)), fresh(4, 100)
    for givens, solution in trained + tested:
        fits = [g for g in grids if all(x in (0, y) for x, y in zip(givens, g, strict=True))]
        assert fits == [solution]
    assert not {bytes(p.solution) for p in trained} & {bytes(p.solution) for p in tested}


@pytest.mark.parametrize("model", ["demo-diffusion", "demo-solver"])
@pytest.mark.parametrize("extra", [0, 4])
def test_four_by_four_is_solved(server, model, extra):
    rng = random.Random(extra)
    puzzles = [Sudoku(4).eased(rng, puzzle, extra) for puzzle in fresh(4, 100)]
    assert solve(server, model, puzzles)[0] >= 0.95


@pytest.mark.parametrize("model", ["demo-diffusion-6x6", "demo-solver-6x6"])
def test_six_by_six_is_solved(server, model):
    assert solve(server, model, fresh(6, 60))[0] >= 0.9


@pytest.mark.parametrize(
    ("model", "least"), [("demo-diffusion", 0.95), ("demo-diffusion-6x6", 0.9)]
)
def test_the_learned_order_beats_a_blind_one(server, model, least):
    puzzles = fresh(MODELS[model], 60)
    learned, _ = solve(server, model, puzzles, diffusion={"policy": "learned"})
    blind, _ = solve(server, model, puzzles, diffusion={"policy": "left_to_right"})
    assert learned >= least > blind


def test_the_halt_head_stops_when_the_grid_is_solved(server):
    right, replies = solve(server, "demo-solver", fresh(4, 100), halt=True, segments=16)
    assert right >= 0.95
    assert sum(reply["compute"]["segments"] for reply in replies) / len(replies) < 4


@pytest.mark.parametrize("model", MODELS)
def test_the_terminal_solves_too(model):
    sudoku = Sudoku(MODELS[model])
    givens, solution = sudoku.eased(random.Random(0), *fresh(MODELS[model], 1), extra=3)
    done = gyre("run", model, sudoku.text(givens))
    assert done.stdout.split() == sudoku.text(solution).split(), done
