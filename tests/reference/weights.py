"""Tensors by name: read from a checkpoint, or drawn from a seed and written as one."""

import collections
import io
import json
import math
import pickle
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harness import GOLDENS, Json

Array = NDArray[np.float64]


def encode(values: Array, dtype: str) -> bytes:
    if dtype == "BF16":
        return values.astype("<f4").ravel().view("<u2")[1::2].tobytes()
    return values.astype({"F16": "<f2", "F32": "<f4"}[dtype]).tobytes()


def decode(data: bytes, dtype: str) -> Array:
    if dtype == "BF16":
        data, dtype = (np.frombuffer(data, "<u2").astype("<u4") << 16).tobytes(), "F32"
    return np.frombuffer(data, {"F16": "<f2", "F32": "<f4"}[dtype]).astype(np.float64)


class Weights:
    """The tensors of a checkpoint."""

    def __init__(self, tensors: dict[str, Array]) -> None:
        self.tensors = tensors

    def __call__(self, name: str, *shape: int, std: float | None = None) -> Array:
        """The tensor of this name. `std` only tells `Seeded` how to draw it."""
        assert self.tensors[name].shape == shape, name
        return self.tensors[name]

    def gain(self, name: str, size: int) -> Array:
        return self(name, size)


class Seeded(Weights):
    """Draws each tensor when it is first asked for, so a model's constructor lays out its file."""

    def __init__(self, dtype: str = "F32") -> None:
        super().__init__({})
        self.dtype = dtype

    def __call__(self, name: str, *shape: int, std: float | None = None) -> Array:
        return self.draw(name, shape, 0, std or shape[-1] ** -0.5)

    def gain(self, name: str, size: int) -> Array:
        # Gains of 1 would hide swapped and doubled norms.
        return self.draw(name, (size,), 1, 0.25)

    def draw(self, name: str, shape: tuple[int, ...], mean: float, std: float) -> Array:
        if name not in self.tensors:
            # Unlike numpy's newer generators, this one gives the same stream in every release.
            values = np.random.RandomState(zlib.crc32(name.encode())).normal(mean, std, shape)
            self.tensors[name] = decode(encode(values, self.dtype), self.dtype).reshape(shape)
        return self.tensors[name]

    def save(self, folder: Path, config: Json, shards: int = 1) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "config.json").write_text(json.dumps(config))
        shutil.copy(GOLDENS / "llama" / "tokenizer.json", folder)
        write_shards(folder, self.tensors, self.dtype, shards)
        return folder


def load(folder: Path) -> Weights:
    files = sorted(folder.glob("model*.safetensors"))
    if not files:
        return Weights(read_pickle(folder / "pytorch_model.bin"))
    return Weights({name: t for file in files for name, t in read_safetensors(file).items()})


def write_shards(folder: Path, tensors: dict[str, Array], dtype: str, shards: int) -> None:
    """Writes `model.safetensors`, or several shards with their index."""
    if shards == 1:
        write_safetensors(folder / "model.safetensors", tensors, dtype)
        return
    files = [f"model-{shard + 1:05}-of-{shards:05}.safetensors" for shard in range(shards)]
    index = {name: files[i % shards] for i, name in enumerate(tensors)}
    for file in files:
        held = {name: tensors[name] for name in index if index[name] == file}
        write_safetensors(folder / file, held, dtype)
    size = sum(len(encode(values, dtype)) for values in tensors.values())
    contents = {"metadata": {"total_size": size}, "weight_map": index}
    (folder / "model.safetensors.index.json").write_text(json.dumps(contents))


def write_safetensors(path: Path, tensors: dict[str, Array], dtype: str) -> None:
    header: Json = {"__metadata__": {"format": "pt"}}
    data = b""
    for name, values in tensors.items():
        start, data = len(data), data + encode(values, dtype)
        header[name] = {"dtype": dtype, "shape": values.shape, "data_offsets": [start, len(data)]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    path.write_bytes(len(text).to_bytes(8, "little") + text + data)


def read_safetensors(path: Path) -> dict[str, Array]:
    with path.open("rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
        data = file.read()
    return {
        name: decode(data[slice(*entry["data_offsets"])], entry["dtype"]).reshape(entry["shape"])
        for name, entry in header.items()
        if name != "__metadata__"
    }


def read_pickle(path: Path) -> dict[str, Array]:
    """Enough of `torch.load` for the goldens, whose tensors are contiguous."""

    def tensor(storage: Array, offset: int, shape: tuple[int, ...], *_: object) -> Array:
        return storage[offset : offset + math.prod(shape)].reshape(shape)

    with zipfile.ZipFile(path) as archive:
        files = {name.split("/", 1)[1]: archive.read(name) for name in archive.namelist()}

    class Reader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            return {
                "OrderedDict": collections.OrderedDict,
                "_rebuild_tensor_v2": tensor,
                "BFloat16Storage": "BF16",
                "FloatStorage": "F32",
            }[name]

        def persistent_load(self, storage: Any) -> Array:
            _, dtype, key, *_ = storage
            return decode(files[f"data/{key}"], dtype)

    return dict(Reader(io.BytesIO(files["data.pkl"])).load())
