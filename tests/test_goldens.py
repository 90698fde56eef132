"""Every golden checkpoint gives the answers of its family's reference code."""

import json
from pathlib import Path

import pytest

from harness import GOLDENS, ONLINE, Server

CPU = Path("/proc/cpuinfo")
FEATURES = set(CPU.read_text().split()) if CPU.exists() else set()
NEEDS = {
    "portable": set(),
    "avx2": {"avx2", "fma"},
    "avx512": {"avx512f", "avx512bw"},
    "avx512-vnni": {"avx512f", "avx512bw", "avx512_vnni"},
    "avx512-bf16": {"avx512f", "avx512bw", "avx512_bf16"},
    "neon": {"asimddp"},
}
ISAS = [isa for isa, needs in NEEDS.items() if needs <= FEATURES]


def runs():
    for path in sorted(GOLDENS.glob("*/expected.json")):
        golden = json.loads(path.read_text())
        for isa in ["auto"] if "hub" in golden else ISAS:
            model = golden.get("hub", path.parent)
            yield pytest.param(model, isa, golden, id=f"{path.parent.name}-{isa}")


def observed(route, reply, key):
    if route != "/v1/completions":
        return (reply["trace"] if key == "halt_logits" else reply)[key]
    [choice] = reply["choices"]
    match key:
        case "token_logprobs":
            return choice["logprobs"]["token_logprobs"]
        case "prompt_logprobs":
            return choice["logprobs"]["token_logprobs"][1:]
        case "loops" | "steps":
            return choice["trace"][key]
    return choice[key]


def check(server, golden, subtests):
    assert golden["cases"]
    for case in golden["cases"]:
        with subtests.test(case["name"]):
            route = case["route"].removeprefix("POST ")
            reply = server.post(route, **case["request"])
            for key, expected in case["expect"].items():
                if "logprob" in key or "logit" in key:
                    expected = pytest.approx(expected, rel=0, abs=golden["tolerance"])
                assert observed(route, reply, key) == expected, key


@pytest.mark.parametrize(("model", "isa", "golden"), list(runs()))
def test_answers_match_the_reference(model, isa, golden, subtests):
    with Server(model, "--dtype", "f32", "--isa", isa, env=ONLINE) as server:
        assert isa == "auto" or f"({isa}," in server.log.read_text()
        check(server, golden, subtests)
