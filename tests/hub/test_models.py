"""Which files of a hub model are fetched, and which commit is used."""

import json
import shutil

import numpy as np
import pytest

from harness import (
    GOLDENS,
    PATIENCE,
    ROOT,
    Server,
    eventually,
    failure,
    free_port,
    gyre,
    variant,
)
from mock_hub import MODEL, Reply, error
from reference.weights import read_safetensors, write_safetensors

from .helpers import (
    INDEX,
    OFFLINE,
    OURO,
    SHARDED,
    SHARDS,
    TEXT_FILES,
    WEIGHTS,
    answer,
    assert_copied,
    pull,
    repo,
)


def test_only_the_files_needed_are_fetched_and_only_once(hub):
    commit = hub.publish(OURO, **dict.fromkeys(["pytorch_model.bin", "vocab.json"], b"unused"))
    assert answer(MODEL, env=hub.env) == answer(OURO)
    assert hub.fetched() == sorted([*TEXT_FILES, "model.safetensors"])

    assert (repo(hub) / "refs" / "main").read_text() == commit
    config = repo(hub) / "snapshots" / commit / "config.json"
    assert config.resolve().parent == repo(hub) / "blobs"
    assert answer(MODEL, env=hub.env) == answer(OURO)
    assert hub.fetched() == []


def test_inspect_fetches_only_the_config(hub):
    hub.publish(OURO)
    assert gyre("inspect", MODEL, env=hub.env).stdout == gyre("inspect", OURO).stdout != ""
    assert hub.fetched() == ["config.json"]


@pytest.mark.parametrize(
    "golden", sorted(path.parent.name for path in GOLDENS.glob("*/config.json"))
)
def test_every_layout_is_pulled_into_a_folder_that_holds_the_same_model(hub, golden):
    hub.publish(GOLDENS / golden, model=(name := f"acme/{golden}"))
    folder = pull(hub.env, name)
    assert pull(hub.env | OFFLINE, name) == folder
    assert gyre("inspect", folder).stdout == gyre("inspect", GOLDENS / golden).stdout != ""


def test_a_model_can_be_inspected_in_the_middle_of_its_download(hub):
    hub.publish(SHARDED)
    hub.fault = lambda request, _: Reply(400) if request.at_storage else None
    assert SHARDS[0] in failure("pull", MODEL, env=hub.env)
    assert gyre("inspect", MODEL, env=hub.env).stdout == gyre("inspect", SHARDED).stdout != ""


def test_an_unsupported_model_is_refused_before_its_weights(hub, tmp_path):
    hub.publish(variant("ouro", tmp_path, config={"model_type": "mystery", "architectures": []}))
    assert "mystery" in failure("run", MODEL, env=hub.env)
    assert hub.fetched() == ["config.json"]


def test_a_cached_model_needs_no_hub(hub):
    commit = hub.publish(OURO)
    offline = hub.env | OFFLINE
    assert "HF_HUB_OFFLINE" in failure("run", MODEL, env=offline)
    gyre("inspect", MODEL, env=hub.env)
    assert "tokenizer" in failure("run", MODEL, env=offline)

    expected = answer(MODEL, env=hub.env)
    hub.down = True
    assert answer(MODEL, env=hub.env) == expected
    assert answer(MODEL, env=offline) == expected
    assert answer(MODEL, "--revision", commit, env=offline) == expected
    assert "cannot reach the hub" in failure("run", MODEL, "--revision", "v2", env=hub.env)


def test_revisions_are_kept_apart_and_a_branch_is_followed(hub, tmp_path):
    env = hub.env | {"HF_HUB_CACHE": str(tmp_path / "elsewhere")}
    hub.publish(OURO)
    hub.publish(SHARDED, "refs/pr/1")
    assert answer(MODEL, env=env) == answer(OURO)
    assert answer(MODEL, "--revision", "refs/pr/1", env=env) == answer(SHARDED)
    hub.fetched()
    hub.publish(SHARDED)
    assert answer(MODEL, env=env) == answer(SHARDED)
    assert hub.fetched() == []
    assert not hub.cache.exists()


@pytest.mark.parametrize(
    ("model", "golden"), [(MODEL, "a2d-qwen3"), ("sapientinc/HRM-checkpoint-sudoku-extreme", "hrm")]
)
def test_a_model_never_loads_without_the_settings_that_did_not_arrive(hub, model, golden):
    hub.publish(GOLDENS / golden, model=model)
    hub.failing = {"gyre.json"}
    assert "gyre.json: cannot reach the hub" in failure("inspect", model, env=hub.env)
    assert "offline" in failure("inspect", model, env=hub.env | OFFLINE)


def test_an_index_cannot_name_a_file_outside_the_snapshot(hub):
    hub.publish(SHARDED, **{INDEX: json.dumps({"weight_map": {"w": "../w"}}).encode()})
    assert "../w" in failure("run", MODEL, env=hub.env)


@pytest.mark.parametrize("interrupted", [False, True])
def test_the_server_answers_probes_while_it_loads(hub, interrupted):
    hub.publish(OURO)
    hub.flowing.clear()
    with Server(MODEL, env=hub.env, port=free_port()) as server:
        eventually(lambda: hub.downloads)
        assert "loading" in server.request("GET", "/health").error(503)["message"]
        assert server.request("POST", "/generate", {"prompt": "Once"}).error(503)
        assert server.metric("vllm:num_requests_running") == 0
        if interrupted:
            server.process.terminate()
            assert server.process.wait(PATIENCE) == 0
        else:
            hub.flowing.set()
            eventually(lambda: server.request("GET", "/health").status == 200)
            assert server.name == MODEL


def test_pull_fetches_what_serving_needs_and_prints_the_folder(hub):
    commit = hub.publish(SHARDED, **{"README.md": b"unused", "pytorch_model.bin": b"unused"})
    folder = pull(hub.env)
    assert folder == repo(hub) / "snapshots" / commit
    assert hub.fetched() == sorted([*TEXT_FILES, INDEX, *SHARDS])
    assert_copied(folder, SHARDED)

    hub.requests.clear()
    with Server(MODEL, env=hub.env | OFFLINE) as server:
        assert server.complete(max_tokens=2)["token_ids"]
    assert pull(hub.env | OFFLINE) == folder
    assert hub.requests == []
    hub.down = True
    assert "cannot reach the hub" in failure("pull", MODEL, env=hub.env)


@pytest.mark.parametrize("model", [OURO, "demo-add"])
def test_a_local_model_needs_no_pull(hub, model):
    assert str(pull(hub.env, model)) == str(model)
    assert hub.requests == []


def test_pull_takes_the_template_that_replaces_a_broken_one(hub):
    hub.publish(OURO, **{"chat_template.jinja": b"{% broken"})
    assert "chat_template.jinja" in failure("pull", MODEL, env=hub.env)
    assert WEIGHTS not in hub.fetched()
    assert gyre("pull", MODEL, "--chat-template", "{{ messages }}", env=hub.env).returncode == 0


def test_an_order_network_comes_with_its_model(hub):
    demo = ROOT / "server" / "demos" / "demo-diffusion"
    hub.publish(demo)
    assert_copied(pull(hub.env) / "order", demo / "order")
    assert gyre("inspect", MODEL, env=hub.env | OFFLINE).stdout == gyre("inspect", demo).stdout


@pytest.mark.parametrize(
    ("published", "unused"),
    [
        (["tokenizer.json", "added_tokens.json", "chat_template.jinja"], ["chat_template.json"]),
        (["vocab.json", "merges.txt", "special_tokens_map.json"], ["vocab.txt"]),
        (["vocab.txt"], []),
    ],
)
def test_each_form_of_tokenizer_and_template_is_fetched(hub, tmp_path, published, unused):
    shutil.copy(OURO / "config.json", tmp_path)
    hub.publish(tmp_path, **{name: name.encode() for name in published + unused})
    failure("pull", MODEL, env=hub.env)
    assert hub.fetched() == sorted(["config.json", *published])


def test_a_borrowed_tokenizer_is_pulled_and_leaves_its_lender_whole(hub, tmp_path):
    lender, mdlm = "openai-community/gpt2", tmp_path / "mdlm"
    widen_mdlm(mdlm)
    hub.publish(mdlm)
    hub.publish(OURO, model=lender)
    pull(hub.env)
    assert hub.fetched() == sorted(["config.json", WEIGHTS, *TEXT_FILES])
    pull(hub.env | OFFLINE)

    whole = pull(hub.env, lender)
    hub.publish(SHARDED, model=lender)
    pull(hub.env)
    assert pull(hub.env | OFFLINE, lender) == whole


def widen_mdlm(folder):
    """The golden MDLM as the real one is published: GPT-2's vocabulary, and no tokenizer."""
    folder.mkdir()
    config = json.loads((GOLDENS / "mdlm" / "config.json").read_text())
    tensors = {
        name: np.resize(tensor, (50258, *tensor.shape[1:]))
        if len(tensor) == config["vocab_size"]
        else tensor
        for name, tensor in read_safetensors(GOLDENS / "mdlm" / WEIGHTS).items()
    }
    write_safetensors(folder / WEIGHTS, tensors, "F32")
    (folder / "config.json").write_text(json.dumps(config | {"vocab_size": 50258}))


def test_a_base_model_is_pulled_with_its_fine_tune(hub, tmp_path):
    tuned = variant("colar", tmp_path)
    sidecar = json.loads((tuned / "gyre.json").read_text())
    base = tuned / sidecar["latent"]["base_model"]
    hub.publish(base, model="acme/base")
    sidecar["latent"]["base_model"] = "acme/base"
    hub.publish(tuned, **{"gyre.json": json.dumps(sidecar).encode()})
    pull(hub.env)
    flags = ["--seed", 1]
    assert answer(MODEL, *flags, env=hub.env | OFFLINE) == answer(GOLDENS / "colar", *flags)


@pytest.mark.parametrize("update", ["inspect", "no tokenizer", "no shard", "unsupported", "bad"])
def test_a_cached_model_stays_until_its_update_is_whole(hub, tmp_path, update):
    old = hub.publish(OURO)
    pull(hub.env)
    if update == "inspect":
        hub.publish(SHARDED)
        assert "qwen2" in gyre("inspect", MODEL, env=hub.env).stdout
    else:
        config = {"unsupported": {"model_type": "mystery"}, "bad": {"intermediate_size": 8}}
        hub.publish(variant("qwen2", tmp_path, config=config.get(update, {})))
        hub.failing = {{"no tokenizer": "tokenizer.json", "no shard": SHARDS[1]}.get(update)}
        failure("run", MODEL, "Once", env=hub.env)
    assert (repo(hub) / "refs" / "main").read_text() == old
    assert answer(MODEL, env=hub.env | OFFLINE) == answer(OURO)

    hub.failing = set()
    new = hub.publish(SHARDED)
    pull(hub.env)
    assert pull(hub.env | OFFLINE).name == new


def test_a_ref_that_another_tool_moved_is_explained(hub):
    old = hub.publish(OURO)
    pull(hub.env)
    new = hub.publish(OURO)
    hub.failing = {WEIGHTS}
    failure("pull", MODEL, env=hub.env)
    (repo(hub) / "refs" / "main").write_text(new)
    assert f"--revision {old}" in failure("run", MODEL, env=hub.env | OFFLINE)


TEMPLATE = "chat_template.jinja"


@pytest.mark.parametrize("lasts_a_run", [False, True])
def test_a_bare_404_does_not_lose_the_chat_template(hub, lasts_a_run):
    hub.publish(OURO, **{TEMPLATE: b"{{ messages }}"})
    strays = [Reply(404)] * (100 if lasts_a_run else 1)
    hub.fault = lambda request, _: strays.pop() if request.name == TEMPLATE and strays else None
    if lasts_a_run:
        pull(hub.env)
        strays.clear()
    assert (pull(hub.env) / TEMPLATE).exists()


def test_an_absence_is_remembered_only_if_the_hub_confirmed_it(hub):
    commit = hub.publish(OURO, **{TEMPLATE: b"{{ messages }}"})
    # What gyre 0.1.0 left after a bare 404.
    marker = repo(hub) / ".no_exist" / commit / TEMPLATE
    marker.parent.mkdir(parents=True)
    marker.touch()
    assert (pull(hub.env) / TEMPLATE).exists()
    assert not marker.exists()

    hub.requests.clear()
    pull(hub.env)
    assert [request.name for request in hub.requests] == ["config.json"]


@pytest.mark.parametrize("reply", [None, Reply(401), Reply(403), Reply(404), Reply(503)])
def test_a_mistyped_folder_is_called_one(hub, tmp_path, monkeypatch, reply):
    (tmp_path / "models").mkdir()
    monkeypatch.chdir(tmp_path)
    hub.fault = lambda *_: reply
    for name in ["models/ouor", "ouor", "./ouor", "models/a/b", "models/ouor/", "/no/ouor"]:
        line = failure("run", name, env=hub.env)
        assert "no such folder" in line
        assert "HF_TOKEN" not in line


def test_a_name_that_may_be_a_private_model_or_a_folder_is_called_both(hub):
    line = failure("run", "acme/absent", env=hub.env)
    assert all(words in line for words in ["no such folder", "no such model", "HF_TOKEN"])


def test_the_hubs_own_message_is_shown(hub):
    hub.publish(OURO)
    assert "Invalid rev id: v9" in failure("pull", MODEL, "--revision", "v9", env=hub.env)
    hub.fault = lambda *_: error(403, "Disabled", "Access to this resource is disabled.")
    assert "Access to this resource is disabled." in failure("pull", MODEL, env=hub.env)
    for body in [b'{"error": "Over quota"}', b"Over quota\n"]:
        reply = Reply(400, body=body)
        hub.fault = lambda request, _, reply=reply: reply if request.method == "GET" else None
        assert "400 Bad Request (Over quota)" in failure("pull", MODEL, env=hub.env)
