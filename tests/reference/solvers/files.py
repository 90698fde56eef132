"""Checkpoints as each trainer writes them, and some whose answers are known by construction."""

import json
import struct
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from harness import Json

from ..weights import Array, Seeded, Weights, encode, write_safetensors
from .networks import Recursive

# A 4 x 4 Sudoku.
TINY: Json = {
    "model_type": "trm",
    "vocab_size": 6,
    "seq_len": 16,
    "hidden_size": 16,
    "num_heads": 2,
    "L_layers": 2,
    "H_cycles": 2,
    "L_cycles": 2,
    "pos_encodings": "rope",
    "halt_max_steps": 3,
}


@dataclass
class Instance:
    """An object of a class that only its writer has, with its state or its items."""

    name: str
    state: Json | None = None
    items: Json | None = None


def omegaconf(value: object) -> Instance:
    if isinstance(value, dict):
        content = {key: omegaconf(item) for key, item in value.items()}
        return Instance("omegaconf.dictconfig.DictConfig", {"_parent": None, "_content": content})
    return Instance("omegaconf.nodes.AnyNode", {"_val": value})


def write_torch(path: Path, root: Json) -> None:
    """As `torch.save` would. Matrices are stored transposed, after one spare value."""
    storages: list[bytes] = []

    def named(name: str) -> bytes:
        return "c{}\n{}\n".format(*name.rsplit(".", 1)).encode()

    def pairs(items: Json) -> bytes:
        return b"(" + b"".join(dump(key) + dump(item) for key, item in items.items()) + b"u"

    def dump(value: object) -> bytes:
        match value:
            case bytes():
                return value
            case None | bool():
                return {None: b"N", True: b"\x88", False: b"\x89"}[value]
            case int():
                return b"J" + struct.pack("<i", value)
            case float():
                return b"G" + struct.pack(">d", value)
            case str():
                return b"X" + struct.pack("<I", len(value.encode())) + value.encode()
            case tuple() | list():
                return b"(" + b"".join(map(dump, value)) + b"t"
            case dict():
                return b"}" + pairs(value)
            case Instance(name, state, items):
                return named(name) + b")\x81" + (pairs(items) if items else dump(state) + b"b")
        assert isinstance(value, np.ndarray)
        storages.append(bytes(4) + encode(value.T, "F32"))
        key = (
            "storage",
            named("torch.FloatStorage"),
            str(len(storages) - 1),
            "cpu",
            value.size + 1,
        )
        arguments = (dump(key) + b"Q", 1, value.shape, (1, len(value))[: value.ndim], False, b"}")
        return named("torch._utils._rebuild_tensor_v2") + dump(arguments) + b"R"

    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("run/data.pkl", b"\x80\x02" + dump(root) + b".")
        for index, storage in enumerate(storages):
            archive.writestr(f"run/data/{index}", storage)


def draw(**changes: object) -> Recursive:
    return Recursive(Seeded(), TINY | changes)


def altered(model: Recursive, tensors: dict[str, Array], **changes: object) -> Recursive:
    """The model with other values in the tensors whose names end in these."""
    weights = dict(model.w.tensors)
    for ending, values in tensors.items():
        names = [name for name in weights if name.endswith(ending)]
        weights |= {name: np.broadcast_to(values, weights[name].shape) for name in names}
    return Recursive(Weights(weights), model.config | changes)


def hollow(model: Recursive) -> Recursive:
    """Its branches add nothing, so only the norms are left."""
    return altered(model, dict.fromkeys(["o_proj.weight", "down_proj.weight"], np.zeros(1)))


def copier(size: int, maze: bool = False) -> Recursive:
    """It keeps the givens, and leaves a Sudoku's blanks to the noise. In a maze it marks every
    open cell."""
    vocab = 6 if maze else size + 2
    table, head = 10 * np.eye(vocab, 16), np.eye(vocab, 16)
    if maze:
        head[[2, 5]] = head[[5, 2]]
    else:
        table[1] = head[:2] = 0
    model = hollow(draw(model_type="eqr", vocab_size=vocab, seq_len=size * size, L_layers=1))
    noise = {"noise_scale": 0.01, "lambda_": 1, "H_init_std": 1, "L_init_std": 1}
    return altered(model, {"embedding_weight": table, "lm_head.weight": head}, **noise)


def save(folder: Path, tensors: dict[str, Array], config: Json, **solver: object) -> Path:
    """In gyre's own layout."""
    folder.mkdir(parents=True)
    write_safetensors(folder / "model.safetensors", tensors, "F32")
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "gyre.json").write_text(json.dumps({"solver": {"task": "sudoku"} | solver}))
    return folder


def save_run(file: Path, model: Recursive, data: str = "data/sudoku-4x4") -> Path:
    """As its own trainer would. Where there is an average, the raw weights are wrong."""
    kind, tensors = model.config["model_type"], model.w.tensors
    arch = {k: v for k, v in model.config.items() if k not in ("model_type", "vocab_size")}
    compiled = {f"_orig_mod.model.inner.{name}": values for name, values in tensors.items()}

    def averaged(tensors: dict[str, Array]) -> tuple[Json, Json]:
        shadow = {k: v for k, v in tensors.items() if "_init" not in k and "puzzle_emb" not in k}
        return tensors | {name: -values for name, values in shadow.items()}, shadow

    if kind == "eqr":
        raw, shadow = averaged(compiled)
        arch |= {"name": "eqr@EqRModel", "puzzle_emb_ndim": "${.hidden_size}"}
        config = omegaconf({"arch": arch, "dataset": {"data_path": data}})
        write_torch(file, {"model": raw, "ema": {"mu": 0.999, "shadow": shadow}, "config": config})
    elif kind == "nano_trm":
        raw, shadow = averaged(tensors)
        names = {"L_layers": "num_layers", "mlp_t": "use_mlp_t", "pos_encodings": "pos_emb_type"}
        names |= {"halt_max_steps": "N_supervision_val", "puzzle_emb_ndim": "puzzle_emb_dim"}
        own = {names.get(key, key): value for key, value in arch.items()}
        own["pos_emb_type"] = {"rope": "1d", "none": "null"}[own["pos_emb_type"]]
        own["vocab_size"] = model.config["vocab_size"]
        settings = Instance("lightning.fabric.utilities.data.AttributeDict", items=own)
        callbacks = {"EMACallback": {"shadow": shadow, "decay": 0.999}}
        write_torch(file, {"state_dict": raw, "hyper_parameters": settings, "callbacks": callbacks})
    else:
        write_torch(file, compiled)
        arch["name"] = {"hrm": "hrm.hrm_act_v1@Model", "trm": "recursive_reasoning.trm@Model"}[kind]
        lines = "".join(f"  {key}: {value}\n" for key, value in arch.items())
        file.with_name("all_config.yaml").write_text(f"arch:\n{lines}data_paths:\n- {data}\n")
    return file
