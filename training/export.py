"""Writes checkpoints in Hugging Face's layout."""

import json
from collections.abc import Mapping
from pathlib import Path

from safetensors.torch import save
from torch import Tensor

Json = Mapping[str, object]


def write(folder: Path, tensors: Mapping[str, Tensor], **files: Json) -> None:
    """Each keyword is the stem of a JSON file."""
    folder.mkdir(parents=True, exist_ok=True)
    apart = {name: tensor.detach().clone() for name, tensor in tensors.items()}
    (folder / "model.safetensors").write_bytes(save(apart))
    for stem, content in files.items():
        (folder / f"{stem}.json").write_text(json.dumps(content, indent=2) + "\n")


def unfuse(tensors: Mapping[str, Tensor], fused: str, *parts: str) -> dict[str, Tensor]:
    """Splits the tensors that have `fused` in their names, by rows."""
    split = {name: tensor for name, tensor in tensors.items() if fused not in name}
    for name in tensors.keys() - split.keys():
        names = (name.replace(fused, part) for part in parts)
        split.update(zip(names, tensors[name].chunk(len(parts)), strict=True))
    return split


def characters(vocab: list[str]) -> Json:
    """A tokenizer with a token for each character, which drops spaces and begins with `<s>`."""
    begin = {"SpecialToken": {"id": "<s>", "type_id": 0}}
    first, second = ({"Sequence": {"id": name, "type_id": 0}} for name in "AB")
    flags = dict.fromkeys(["single_word", "lstrip", "rstrip", "normalized"], False)
    return {
        "version": "1.0",
        "added_tokens": [
            {"id": id, "content": token, "special": True, **flags}
            for id, token in enumerate(vocab)
            if len(token) > 1
        ],
        "normalizer": {"type": "Replace", "pattern": {"Regex": r"\s"}, "content": ""},
        "pre_tokenizer": {
            "type": "Split",
            "pattern": {"Regex": "."},
            "behavior": "Isolated",
            "invert": False,
        },
        # The unknown token is not in the vocabulary, so any other character is an error.
        "model": {
            "type": "WordLevel",
            "vocab": {token: id for id, token in enumerate(vocab)},
            "unk_token": "<unknown>",
        },
        "post_processor": {
            "type": "TemplateProcessing",
            "single": [begin, first],
            "pair": [begin, first, second],
            "special_tokens": {
                "<s>": {"id": "<s>", "ids": [vocab.index("<s>")], "tokens": ["<s>"]}
            },
        },
        "decoder": {"type": "Fuse"},
    }
