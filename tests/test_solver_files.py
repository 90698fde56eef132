"""Solvers' checkpoints on disk and on the hub, and `gyre run` on files of puzzles."""

import json
import shutil

import pytest

from harness import GOLDENS, failure, gyre, variant
from mock_hub import MockHub
from reference.solvers.files import copier, draw, save, save_run, write_torch

GRIDS = ["1234341221434321", "2143341212344321"]
# The copier keeps a full grid, and cannot guess an empty one.
PUZZLES = [GRIDS[0], "." * 16, GRIDS[1]]
SUDOKU = "53..7...." + "." * 72


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    model = copier(4)
    return save(tmp_path_factory.mktemp("four") / "model", model.w.tensors, model.config)


def answer(model, *flags, env=None):
    done = gyre("run", model, SUDOKU, "--segments", 2, "--seed", 0, *flags, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


def rows(puzzle, between=""):
    return "\n".join(between.join(puzzle[i : i + 4]) for i in range(0, 16, 4))


def test_one_puzzle_gives_a_grid(four):
    done = gyre("run", four, ".234 3412 2143 4321", "--restarts", 50, "--verify")
    assert done.stdout == rows(GRIDS[0]) + "\n"
    assert done.stderr.startswith("[solved 1 of 1 (100.0%), verifier-assisted, mean segments")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("\n".join(PUZZLES), "utf-8"),
        ("Puzzles of 2026-05-01\r\n\r\n" + "\r\n".join(PUZZLES) + "\r\n", "utf-16"),
        ("\r".join(p.replace(".", "0") + "  # easy" for p in PUZZLES), "utf-8-sig"),
        ("\n".join(",".join(p).replace(".", "") for p in PUZZLES), "utf-8"),
        ("\n".join(rows(p).replace("\n", " ") for p in PUZZLES), "utf-8"),
        ("".join(f"Grid 0{i}\n{rows(p)}\n" for i, p in enumerate(PUZZLES)), "utf-8"),
        ("\n\n".join(rows(p, " | ").replace("\n", "\n--+---+--\n") for p in PUZZLES), "utf-8"),
    ],
)
def test_a_file_gives_a_line_for_each_puzzle(four, tmp_path, text, encoding):
    (tmp_path / "puzzles").write_bytes(text.encode(encoding))
    done = gyre("run", four, tmp_path / "puzzles", "--seed", 0)
    first, second, third = done.stdout.splitlines()
    assert [first, second[16:], third] == [f"{GRIDS[0]}\tvalid", "\tinvalid", f"{GRIDS[1]}\tvalid"]
    assert "[solved 2 of 3 (66.7%), mean segments 3.00" in done.stderr


@pytest.mark.parametrize("separator", [",", ";", "\t", '","'])
def test_a_table_with_answers_also_gives_the_exact_matches(four, separator):
    table = [["Puzzles", "", "", ""], [""] * 4, ["source", "question", "answer", "rating"]]
    table += [["puzzles4_forum_hardest_1905", "." + g[1:], a, "12"] for g in GRIDS for a in GRIDS]
    quote = '"' * ('"' in separator)
    text = "".join(quote + separator.join(row) + quote + "\n" for row in table)
    done = gyre("run", four, "--verify", "--restarts", 99, "--seed", 0, stdin=text)
    assert done.returncode == 0, done.stderr
    assert "solved 4 of 4 (100.0%), verifier-assisted, exact match 2 of 4 (50.0%)" in done.stderr


def test_mazes_keep_their_spaces(tmp_path):
    model, maze = copier(4, maze=True), ["  G#", " ###", " ###", "S###"]
    folder = save(tmp_path / "maze", model.w.tensors, model.config, task="maze")
    line = "".join(maze)
    done = gyre(
        "run",
        folder,
        stdin=f"question,answer\n{line},{line.replace(' ', 'o')}\n\n" + "\n".join(maze),
    )
    assert done.stdout == f"{line.replace(' ', 'o')}\tvalid\n" * 2
    assert "exact match 1 of 1" in done.stderr


def test_a_bad_line_is_named_and_the_rest_are_solved(four):
    lines = ["11" + "." * 14, GRIDS[0], GRIDS[0][1:], "x" + GRIDS[0][1:], "12..", "....", GRIDS[1]]
    done = gyre("run", four, stdin="\n".join(lines))
    verdicts = [line.split("\t")[1] for line in done.stdout.splitlines()]
    assert verdicts == ["refused", "valid", "refused", "refused", "refused", "valid"]
    for words in [
        ":1: puzzle: row 1, column 2",
        ":3: puzzle: it has 15",
        ":4: puzzle: row 1, column 1",
        ":5: puzzle: it has 8",
        "solved 2 of 2",
    ]:
        assert words in done.stderr
    assert done.returncode == 1


def test_run_refuses_what_it_cannot_obey(four):
    assert "neither a file nor a puzzle" in failure("run", four, "missing.csv")
    assert "holds no 4 x 4 sudoku" in failure("run", four)
    assert "takes only --seed" in failure("run", four, GRIDS[0], "--top-k", 3)
    assert "segments" in failure("run", four, GRIDS[0], "--segments", 0)
    assert "solves puzzles" in failure("run", GOLDENS / "llama", "Once", "--restarts", 2)


@pytest.mark.parametrize(
    ("name", "file"), [("trm", "step_32550"), ("hrm", "checkpoint"), ("eqr", "eqr.pth")]
)
def test_a_run_needs_nothing_but_its_own_files(tmp_path, name, file):
    folder = variant(name, tmp_path)
    (folder / "gyre.json").unlink()
    assert answer(folder) == answer(folder / file) == answer(GOLDENS / name)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("reasoning.trm@", "reasoning.trm_singlez@", "trm_singlez"),
        ("pos_encodings: none", "pos_encodings: rope2d", "rope2d"),
        ("  mlp_t:", "  use_conv_swiglu: true\n  mlp_t:", "use_conv_swiglu"),
        ("  L_cycles: 3\n", "", "`L_cycles` is missing"),
        ("hidden_size: 32", "hidden_size: 64", "has shape"),
        ("puzzle_emb_len: 16", "puzzle_emb_len: 15", "82 tokens"),
        ("data/sudoku-extreme", "data/other", "`solver.task` is needed"),
        ("data/sudoku-extreme", "data/arc-aug", '"arc", which is not supported'),
        ("arch:", "arch: [", "all_config.yaml"),
        ("arch:", f"a: &a [{'0,' * 3000}]\nb: [{'*a,' * 3000}]\narch:", "aliases"),
    ],
    ids=lambda text: text[:30],
)
def test_settings_that_cannot_be_obeyed_are_named(tmp_path, old, new, words):
    folder = variant("trm", tmp_path, gyre={"solver": {}})
    settings = folder / "all_config.yaml"
    assert old in settings.read_text()
    settings.write_text(settings.read_text().replace(old, new))
    assert words in failure("inspect", folder)


@pytest.mark.parametrize(
    ("name", "solver", "words"),
    [
        ("trm", {"checkpoint": "absent"}, "absent"),
        ("trm", {"preset": "other"}, "solver.preset"),
        ("trm", {"size": 4}, "solver.size"),
        ("trm", {"restart": 4}, "solver.restart"),
        ("trm", {"segments": 0}, "segments"),
        ("llama", {"task": "sudoku"}, "solver.task"),
        ("llama", {"segments": 2}, "recursive solver"),
        ("llada", {"task": "sudoku", "digits": [1, 2, 3, 3]}, "solver.digits"),
        ("dream", {"task": "sudoku", "digits": [1, 2, 3, 4]}, "bos_token_id"),
    ],
)
def test_so_are_those_of_the_operator(tmp_path, name, solver, words):
    assert words in failure("run", variant(name, tmp_path, gyre={"solver": solver}), SUDOKU)


def test_the_latest_step_is_taken_unless_two_files_have_it(tmp_path):
    shutil.copy(GOLDENS / "eqr" / "eqr.pth", tmp_path / "step_1000_ab.pth")
    (tmp_path / "step_900.pth").write_text("earlier")
    assert answer(tmp_path) == answer(GOLDENS / "eqr")
    (tmp_path / "step_1000_cd.pth").write_text("another run")
    assert "several files" in failure("inspect", tmp_path)


def test_a_preset_knows_its_family_whatever_the_module_was_called(tmp_path):
    folder = variant("trm", tmp_path)
    settings = folder / "all_config.yaml"
    settings.write_text(settings.read_text().replace("reasoning.trm@", "reasoning.fork@"))
    (folder / "gyre.json").unlink()
    (folder / "step_32550").rename(folder / "step_32550_sudoku_epoch50k")
    assert answer(folder) == answer(GOLDENS / "trm")


def test_weights_alone_are_not_enough(tmp_path):
    shutil.copy(GOLDENS / "trm" / "step_32550", tmp_path)
    assert "solver.preset" in failure("inspect", tmp_path)
    shutil.copy(GOLDENS / "eqr" / "eqr.pth", tmp_path)
    assert "eqr.pth, step_32550" in failure("inspect", tmp_path)


def test_an_average_of_another_model_is_refused(tmp_path):
    tensors = draw().w.tensors
    write_torch(
        tmp_path / "eqr.pth", {"model": tensors, "ema": {"shadow": {"x.y": tensors["H_init"]}}}
    )
    assert "moving average of `x.y`" in failure("inspect", tmp_path)


def test_the_hub_has_hrm_with_its_settings(tmp_path):
    name = "sapientinc/HRM-checkpoint-sudoku-extreme"
    folder = variant("hrm", tmp_path)
    (folder / "gyre.json").unlink()
    with MockHub(tmp_path / "home") as hub:
        hub.publish(folder, model=name)
        assert answer(name, env=hub.env) == answer(folder)
        assert hub.fetched() == ["all_config.yaml", "checkpoint"]
        assert answer(name, env=hub.env | {"HF_HUB_OFFLINE": "1"}) == answer(folder)
        assert "ARC is not supported" in failure(
            "inspect", "sapientinc/HRM-checkpoint-ARC-2", env=hub.env
        )


def test_a_repository_may_hold_two_models(tmp_path):
    name, maze = "locuslab/EqR-model", "maze-unique/eqr.pth"
    model = draw(model_type="eqr", seq_len=900, mlp_t=True, puzzle_emb_ndim=16, puzzle_emb_len=16)
    files = {maze: save_run(tmp_path / "maze" / "file", model, data="unnamed").read_bytes()}
    files["sudoku-extreme/eqr.pth"] = (GOLDENS / "eqr" / "eqr.pth").read_bytes()
    (tmp_path / "choice.json").write_text(json.dumps({"solver": {"checkpoint": maze}}))
    with MockHub(tmp_path / "home") as hub:
        hub.publish(tmp_path / "maze", model=name, **files)
        assert answer(name, env=hub.env) == answer(GOLDENS / "eqr")
        assert hub.fetched() == ["sudoku-extreme/eqr.pth"]
        for flags in [[f"{name}/{maze}"], [name, "--model-config", tmp_path / "choice.json"]]:
            assert "maze, 30 x 30" in gyre("inspect", *flags, env=hub.env).stdout
        assert maze in failure("inspect", f"{name}/maze", env=hub.env)


def test_a_preset_stands_in_for_settings_that_were_not_published(tmp_path):
    name, file = "alphaXiv/trm-model-maze", "maze_hard_step_32550"
    model = draw(hidden_size=512, puzzle_emb_ndim=512)
    write_torch(tmp_path / "files" / file, model.w.tensors)
    with MockHub(tmp_path / "home") as hub:
        hub.publish(tmp_path / "files", model=name)
        facts = gyre("inspect", name, env=hub.env).stdout
    assert all(words in facts for words in ["3 high x 4 low", "916", "maze, 30 x 30", "bf16"])
