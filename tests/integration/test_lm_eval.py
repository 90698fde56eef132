"""lm-eval, given only an address and a name, on an autoregressive and a diffusion model."""

import json
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import GOLDENS, Server

from .tools import run

DOCS = [
    {"start": "The ferry left", "ends": ["at dawn", "the harbour in fog", "é 😀"], "right": 0},
    {"start": "Salt is in the", "ends": ["sky", "sea"], "right": 1},
]
TASKS = {
    "pick": {
        "output_type": "multiple_choice",
        "doc_to_choice": "ends",
        "doc_to_target": "right",
        "metric_list": [{"metric": "acc"}],
    },
    "write": {
        "output_type": "generate_until",
        "doc_to_target": "{{ends[right]}}",
        "generation_kwargs": {"until": ["e"], "max_gen_toks": 16},
        "metric_list": [{"metric": "exact_match"}],
    },
}
# What each model needs to score from left to right on gyre's own route.
MODELS = {"ouro": {}, "llada": {"diffusion": {"policy": "left_to_right"}}}


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    """Each model's server, and lm-eval's report on it."""
    folder = tmp_path_factory.mktemp("tasks")
    (folder / "docs.json").write_text(json.dumps(DOCS))
    data = {"dataset_path": "json", "dataset_kwargs": {"data_files": str(folder / "docs.json")}}
    for name, task in TASKS.items():
        task = task | data | {"task": name, "test_split": "train", "doc_to_text": "start"}
        (folder / f"{name}.yaml").write_text(json.dumps(task))
    with ExitStack() as stack:
        servers = [stack.enter_context(Server(GOLDENS / name, "--dtype", "f32")) for name in MODELS]
        arguments = [
            f"base_url={s.url}/v1/completions,model={s.name},batch_size=3" for s in servers
        ]
        script = Path(__file__).with_name("evaluate_tasks.py")
        output = run(sys.executable, script, folder, *arguments, env={"HF_HOME": str(folder)})
        reports = json.loads(output.splitlines()[-1])
        yield dict(zip(MODELS, zip(servers, reports, strict=True), strict=True))


@pytest.mark.parametrize("model", MODELS)
def test_each_choice_gets_its_likelihood(evaluated, model):
    server, report = evaluated[model]
    right = 0
    for doc, sample in zip(DOCS, report["samples"]["pick"], strict=True):
        start = server.tokenize(prompt=doc["start"], add_special_tokens=False)
        expected = [
            server.post("/v1/likelihood", prompt=start, completion=f" {end}", **MODELS[model])
            for end in doc["ends"]
        ]
        logprobs = [reply["logprob"] for reply in expected]
        assert [score for score, _ in sample["filtered_resps"]] == pytest.approx(logprobs, abs=1e-3)
        right += logprobs.index(max(logprobs)) == doc["right"]
    assert report["results"]["pick"]["acc,none"] == right / len(DOCS)


@pytest.mark.parametrize("model", MODELS)
def test_generations_are_the_servers_greedy_text(evaluated, model):
    server, report = evaluated[model]
    texts = [server.complete(doc["start"], max_tokens=16, stop="e")["text"] for doc in DOCS]
    assert any(texts)
    assert [sample["filtered_resps"][0] for sample in report["samples"]["write"]] == texts
