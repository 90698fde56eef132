"""Files in each format that gyre defines, as a release wrote or read them, with their answers.

They stand for what users have stored, so they are never written again. A new version of a format
gets a folder of its own. MELT's is among the goldens.
"""

import json
from pathlib import Path

import pytest

from harness import Server

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("*/answer.json"))


def near(value):
    if isinstance(value, dict):
        return {key: near(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [near(inner) for inner in value]
    return pytest.approx(value, abs=1e-3) if isinstance(value, float) else value


def within(reply, shape):
    """A reply may gain fields."""
    if isinstance(shape, dict):
        return {key: within(reply[key], inner) for key, inner in shape.items()}
    if isinstance(shape, list):
        return [within(*pair) for pair in zip(reply, shape, strict=True)]
    return reply


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_model_answers_as_it_did(folder):
    case = json.loads((folder / "answer.json").read_text())
    with Server(folder, "--dtype", "f32") as server:
        reply = server.post(case["route"], **case["request"])
    assert within(reply, case["reply"]) == near(case["reply"])
