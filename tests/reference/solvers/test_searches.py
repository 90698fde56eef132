"""Each family from its trainer's files, and each search, against the reference's same noise."""

import json

import pytest
import yaml

from harness import GOLDENS

from ..weights import Seeded, Weights, read_pickle
from .files import TINY, draw, save, save_run
from .networks import Denoiser, Recursive
from .search import Search

PUZZLE = [2, 1, 1, 5, 1, 5, 1, 1, 1, 1, 5, 1, 5, 1, 1, 2]
NOISY = {"lambda_": 0.9, "noise_scale": 0.2, "H_init_std": 0.7, "L_init_std": 1.3}
PREFIX = {"puzzle_emb_ndim": 16, "puzzle_emb_len": 3}
MODELS = {
    "hrm": draw(model_type="hrm", H_layers=1, puzzle_emb_ndim=24, pos_encodings="learned"),
    "trm": draw(**PREFIX),
    "mixer": draw(mlp_t=True, **PREFIX),
    "eqr": draw(model_type="eqr", mlp_t=True, L_layers=1, **PREFIX, **NOISY),
    "nano": draw(
        model_type="nano_trm", vocab_size=12, seq_len=81, mlp_t=True, pos_encodings="none"
    ),
    "padded": draw(model_type="nano_trm", vocab_size=7, seq_len=36),
    "maze": draw(model_type="nano_trm", seq_len=25, **PREFIX),
}
FILES = {"hrm": "checkpoint", "trm": "step_9", "mixer": "step_10", "eqr": "eqr.pth"}
LDM = TINY | {"model_type": "tr_ldm", "vocab_size": 7, "num_layers": 2, "intermediate_size": 24}
LDM |= {"halt_head": True, "final_norm": True, "reset_z_every": 0, "steps": 5}
DENOISERS = {
    "carried": LDM,
    "reset": LDM | {"reset_z_every": 2, "pos_encodings": "learned"},
    "unnormed": LDM | {"reset_z_every": 1, "final_norm": False, "H_cycles": 1, "L_cycles": 1},
}


def near(values):
    return pytest.approx(values, rel=1e-3, abs=1e-3)


@pytest.fixture(scope="module")
def served(serve_all, tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    paths = {
        name: save_run(root / name / FILES.get(name, "last.ckpt"), model).parent
        for name, model in MODELS.items()
    }
    # A run keeps its earlier checkpoints.
    (root / "mixer" / "step_9").write_bytes(b"")
    for name, config in DENOISERS.items():
        Denoiser(weights := Seeded(), config)
        paths[name] = save(root / name, weights.tensors, config)
    return serve_all(paths)


@pytest.mark.parametrize(("name", "file"), [("trm", "step_32550"), ("hrm", "checkpoint")])
def test_the_reference_itself_gives_the_goldens(name, file):
    tensors = {k.split("inner.")[1]: v for k, v in read_pickle(GOLDENS / name / file).items()}
    config = yaml.safe_load((GOLDENS / name / "all_config.yaml").read_text())["arch"]
    model = Recursive(
        Weights(tensors), config | {"model_type": name, "vocab_size": 11, "seq_len": 81}
    )
    for case in json.loads((GOLDENS / name / "expected.json").read_text())["cases"]:
        [run], _ = Search(model, case["request"]).restarts()
        assert {"tokens": run.grid, "halt_logits": near(run.halt_logits)} == case["expect"]


def assert_matches(reply, runs, chosen):
    trace = reply["trace"]
    assert (trace["chosen"], reply["tokens"]) == (chosen, runs[chosen].grid)
    assert trace["halt_logits"] == near(runs[chosen].halt_logits)
    assert trace["deltas"] == near(runs[chosen].deltas)
    for got, run in zip(trace["trajectories"], runs, strict=True):
        segments, halt_logit = len(run.halt_logits), run.halt_logits[-1]
        assert got == near({"segments": segments, "halt_logit": halt_logit, "score": run.score})
    assert reply["compute"]["segments"] == sum(len(run.halt_logits) for run in runs)


@pytest.mark.parametrize(
    ("name", "puzzle", "tokens"),
    [
        *((name, "1..4.4....4.4..1", PUZZLE) for name in FILES),
        ("nano", "19" + "." * 79, [3, 11] + [2] * 79),
        (
            "maze",
            "S#...\n.#.#.\n...#G\n#####\n.....",
            [3, 1, 2, 2, 2, 2, 1, 2, 1, 2, 2, 2, 2, 1, 4] + [1] * 5 + [2] * 5,
        ),
    ],
)
def test_each_family_runs_as_trained(served, name, puzzle, tokens):
    reply = served[1][name](puzzle=puzzle, seed=5, trace=True)
    assert_matches(reply, *Search(MODELS[name], {"tokens": tokens, "seed": 5}).restarts())


def test_a_small_grid_sits_in_its_padding(served):
    rows = [[token + 1 for token in PUZZLE[i : i + 4]] + [0, 0] for i in range(0, 16, 4)]
    tokens = [token for row in rows for token in row] + [0] * 12
    [run], _ = Search(MODELS["padded"], {"tokens": tokens}).restarts()
    reply = served[1]["padded"](puzzle="1..4.4....4.4..1", trace=True)
    assert reply["trace"]["halt_logits"] == near(run.halt_logits)
    assert reply["tokens"] == [
        found * (given > 0) for found, given in zip(run.grid, tokens, strict=True)
    ]
    cells = [found for found, given in zip(run.grid, tokens, strict=True) if given]
    assert reply["solution"].replace("\n", "") == "".join("...1234"[token] for token in cells)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("eqr", {"segments": 5}),
        ("eqr", {"select": "residual", "window": 1, "damping": 0.5, "wave": 2}),
        ("eqr", {"select": "halt", "init_std": 2, "noise": 0}),
        ("trm", {"noise": 0.1, "segments": 1, "restarts": 12}),
        ("trm", {"init_std": 1, "select": "convergence"}),
    ],
)
def test_restarts_match_the_reference(served, name, keys):
    request = {"tokens": PUZZLE, "seed": 2**40 + 1, "restarts": 5} | keys
    assert_matches(
        served[1][name](**request, trace=True), *Search(MODELS[name], request).restarts()
    )


@pytest.mark.parametrize("name", ["eqr", "hrm"])
@pytest.mark.parametrize(("select", "least"), [("steps", 2), ("convergence", 1)])
def test_restarts_halt_on_their_own(served, name, select, least):
    request = {"tokens": PUZZLE, "seed": 1, "restarts": 6, "noise": 0.5, "select": select}
    search = Search(MODELS[name], request | {"segments": 1})
    margins = sorted(
        q - rival for _, q, rival in (search.model.read(run.high) for run in search.restarts()[0])
    )
    request |= {"segments": 4, "halt": True, "halt_threshold": (margins[3] + margins[4]) / 2}
    request |= {"min_segments": least, "wave": 4}
    runs, chosen = Search(MODELS[name], request).restarts()
    assert min(len(run.halt_logits) for run in runs) < max(len(run.halt_logits) for run in runs)
    assert_matches(served[1][name](**request, trace=True), runs, chosen)


@pytest.mark.parametrize(
    ("name", "keys", "resampled"),
    [
        ("mixer", {}, False),
        ("trm", {"guidance": 4, "resample_below": 0.8, "noise": 0.5}, True),
        ("eqr", {"guidance": 2, "resample_below": 1, "segments": 2}, True),
    ],
)
def test_particles_match_the_reference(served, name, keys, resampled):
    request = {"tokens": PUZZLE, "seed": 3, "particles": 6} | keys
    runs, chosen, diagnostics = Search(MODELS[name], request).particles()
    reply = served[1][name](**request, trace=True)
    assert (diagnostics["resamplings"] > 0) == resampled
    assert_matches(reply, runs, chosen)
    assert reply["diagnostics"] == {key: near(value) for key, value in diagnostics.items()}


# Without its closing norm the state grows, and soon every confidence rounds to 1.
@pytest.mark.parametrize(
    ("name", "steps"),
    [("unnormed", 3), *((name, steps) for name in ["carried", "reset"] for steps in [1, 5, 20])],
)
def test_a_recursive_denoiser_carries_its_states(served, name, steps):
    history = Denoiser(Seeded(), DENOISERS[name]).steps(PUZZLE, steps)
    *frames, reply = served[0].stream("/v1/solve", model=name, tokens=PUZZLE, segments=steps)
    assert [frame["tokens"] for frame in frames] == [canvas for _, canvas, _ in history]
    assert [frame["halt_logit"] for frame in frames] == near([q for _, _, q in history])
    assert reply["tokens"] == history[-1][0]
    assert 6 not in reply["tokens"]


def test_a_denoiser_that_halts_fills_every_mask(served):
    history = Denoiser(Seeded(), LDM).steps(PUZZLE, 8)
    highest = max(q for _, _, q in history[:4])
    step = [q for _, _, q in history].index(highest)
    reply = served[1]["carried"](tokens=PUZZLE, segments=8, halt_threshold=highest - 2e-4)
    assert (reply["compute"]["segments"], reply["tokens"]) == (step + 1, history[step][0])
