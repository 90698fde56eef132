"""What must hold of any recursive solver, whatever its weights."""

import json

import numpy as np
import pytest

from harness import gyre

from ..weights import Seeded, Weights
from .files import altered, draw, hollow, save
from .networks import Denoiser, Recursive, norm
from .test_searches import LDM, PUZZLE, near

ZERO = np.zeros(1)
TRM = draw(H_cycles=3, puzzle_emb_ndim=16, puzzle_emb_len=1)
TWINS = {k.replace("L_level", "H_level"): v for k, v in TRM.w.tensors.items()} | TRM.w.tensors
PROBE = {"q_head.weight": np.eye(16)[0], "q_head.bias": ZERO}
MODELS = {
    "trm": TRM,
    "zeroed": altered(TRM, {"_init": ZERO}),
    "eqr": altered(TRM, {}, model_type="eqr"),
    "single": altered(TRM, {}, H_cycles=1),
    "hrm": Recursive(Weights(TWINS), TRM.config | {"model_type": "hrm", "H_layers": 2}),
    "unplaced": altered(TRM, {}, pos_encodings="none"),
    "fresh": altered(TRM, {"q_head.weight": ZERO, "q_head.bias": np.array(-5.0)}),
    # Its halt logit is one value of the high state.
    "probe": altered(draw(model_type="eqr", L_layers=1, L_cycles=3), PROBE),
    "hollow": hollow(draw(H_cycles=1, L_cycles=1, L_layers=1)),
    "hollow-mixer": hollow(draw(H_cycles=1, L_cycles=1, L_layers=1, mlp_t=True)),
}
# Between them they show a whole row.
NARROW = draw(hidden_size=4, num_heads=1)
MODELS |= {f"row{i}": altered(NARROW, PROBE | {"q_head.weight": np.eye(4)[i]}) for i in range(4)}
IDENTITY = LDM | {"final_norm": False, "H_cycles": 1, "L_cycles": 3}


@pytest.fixture(scope="module")
def served(serve_all, tmp_path_factory):
    root = tmp_path_factory.mktemp("identities")
    paths = {name: save(root / name, m.w.tensors, m.config) for name, m in MODELS.items()}
    Denoiser(weights := Seeded(), IDENTITY)
    tensors = {
        k: v * (not k.endswith(("o_proj.weight", "down_proj.weight")))
        for k, v in weights.tensors.items()
    }
    return serve_all(paths | {"identity": save(root / "identity", tensors, IDENTITY)})


@pytest.fixture(scope="module")
def solve(served):
    return lambda name, **keys: served[1][name](
        **{"tokens": PUZZLE, "seed": 0, "trace": True} | keys
    )


def course(reply):
    return reply["tokens"], reply["trace"]["halt_logits"]


def test_eqr_without_damping_or_noise_is_trm(solve):
    assert course(solve("eqr", damping=0, noise=0, init_std=0)) == course(solve("zeroed"))
    assert course(solve("eqr", noise=0, init_std=0)) != course(solve("zeroed"))


@pytest.mark.parametrize(("particles", "guidance"), [(1, 0.25), (5, 0), (7, 50)])
def test_exploration_without_noise_is_trm(solve, particles, guidance):
    reply = solve("trm", particles=particles, guidance=guidance, noise=0, resample_below=1)
    assert course(reply) == course(solve("trm"))
    diagnostics = reply["diagnostics"]
    assert diagnostics.pop("cell_entropy") == [0] * 16
    assert diagnostics == pytest.approx(dict.fromkeys(diagnostics, 0))


def test_only_the_number_of_cycles_matters(solve):
    tokens, logits = course(solve("single", segments=48))
    assert (tokens, logits[2::3]) == course(solve("trm", segments=16))


def test_hrm_with_equal_stacks_is_trm(solve):
    assert course(solve("hrm")) == course(solve("trm"))


def test_restarts_without_noise_are_all_alike(solve):
    runs = solve("trm", restarts=3)["trace"]["trajectories"]
    assert runs == solve("trm")["trace"]["trajectories"] * 3


def test_fully_damped_states_only_gather_noise(solve):
    keys = {"damping": 1, "init_std": 0.5, "noise": 0.25, "segments": 2, "select": "residual"}
    runs = solve("probe", restarts=1024, **keys)["trace"]["trajectories"]
    # In a segment the high state takes two draws, and the low one six.
    assert np.var([run["halt_logit"] for run in runs]) == pytest.approx(
        0.5**2 + 0.25**2 * 2 * 2, rel=0.15
    )
    moved = np.mean([run["score"] ** 2 for run in runs]) / (16 * 16)
    assert moved == pytest.approx(0.25**2 * (2 + 6), rel=0.01)


def test_first_states_are_truncated_normals(solve):
    runs = solve("probe", restarts=1024, damping=1, noise=0, init_std=3, segments=1)
    draws = np.array([run["halt_logit"] for run in runs["trace"]["trajectories"]]) / 3
    assert (draws.mean(), draws.std()) == pytest.approx((0, 1), abs=0.1)
    assert 2.1 < np.abs(draws).max() <= 2.273695


def test_a_call_leaves_rows_of_unit_size(solve):
    row = [solve(f"row{i}")["trace"]["halt_logits"][-1] for i in range(4)]
    assert np.mean(np.square(row)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "call"), [("hollow", norm), ("hollow-mixer", lambda h: norm(norm(h.T).T))]
)
def test_without_branches_a_call_is_its_norms(solve, name, call):
    model = MODELS[name]
    high, low = model.starts
    logits, q, _ = model.read(call(high + call(low + high + model.embed(PUZZLE))))
    assert course(solve(name, segments=1)) == (logits.argmax(-1).tolist(), near([q]))


def test_without_positions_cells_may_be_permuted(solve):
    def turned(grid):
        return np.rot90(np.reshape(grid, (4, 4))).ravel().tolist()

    tokens, logits = course(solve("unplaced"))
    assert course(solve("unplaced", tokens=turned(PUZZLE))) == (turned(tokens), near(logits))
    assert course(solve("trm", tokens=turned(PUZZLE)))[1] != near(course(solve("trm"))[1])


@pytest.mark.parametrize(("name", "guidance"), [("fresh", 5), ("trm", 0)])
def test_an_indifferent_guide_leaves_independent_restarts(solve, name, guidance):
    reply = solve(name, particles=8, guidance=guidance, resample_below=1)
    assert [run["score"] for run in reply["trace"]["trajectories"]] == [1 / 8] * 8
    assert reply["diagnostics"]["resamplings"] == 0
    assert course(reply) == course(solve(name, restarts=8, noise=0.3))


def test_a_fresh_halt_head_never_halts(solve):
    assert solve("fresh", halt=True, segments=9)["trace"]["halt_logits"] == [-5] * 9


def test_a_denoiser_of_identities_adds_up_its_input(served, solve):
    model, updates, steps = Denoiser(Seeded(), IDENTITY), IDENTITY["L_cycles"], 4
    x, bias = model.q[0] @ model.table[PUZZLE[0]], model.q[1]
    # Any other number of calls would give other multiples of the input.
    y, z, multiples = 1, 0, []
    for _ in range(steps):
        z += updates * (1 + y)
        y += z
        multiples.append(y)
    assert multiples[0] == 2 * updates + 1
    reply = solve("identity", segments=steps)
    assert reply["trace"]["halt_logits"] == near([y * x + bias for y in multiples])
    assert served[0].metric("gyre_pass_rows_sum", model_name="identity", stage="core") == steps * 32
    assert 6 not in reply["tokens"]


@pytest.mark.parametrize(
    ("preset", "parameters", "gflop"),
    [
        ("hrm-sudoku", 27_275_266, 13.7),
        ("trm-sudoku", 5_028_866, 25.6),
        ("eqr-sudoku", 5_028_866, 25.6),
        ("trm-sudoku-attention", 6_828_034, 28.6),
        ("trm-maze", 6_822_914, 239),
        ("nano-maze", 6_822_914 - 513, 239),
        ("eqr-maze", 263_938, 13.6),
        ("nano-sudoku", 4_855_809, 18.7),
    ],
)
def test_presets_have_the_published_sizes(tmp_path, preset, parameters, gflop):
    (tmp_path / "gyre.json").write_text(json.dumps({"solver": {"preset": preset}}))
    facts = {line[:20].strip(): line[20:] for line in gyre("inspect", tmp_path).stdout.splitlines()}
    assert facts["parameters"] == f"{parameters:,}"
    assert float(f"{int(facts['FLOP per segment'].replace(',', '')) / 1e9:.3g}") == gflop
    assert facts["puzzle"] == ("maze, 30 x 30" if "maze" in preset else "sudoku, 9 x 9")
