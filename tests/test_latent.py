"""Latent models as a user meets them: questions, budgets, traces, votes and mistakes."""

import json
from collections import Counter

import pytest

from grpc_client import Client
from harness import GOLDENS, Server, eventually, failure, gyre, variant

QUESTION = "What is 16 times 5?"
FEW = {"max_tokens": 5, "ignore_eos": True}


@pytest.fixture(scope="module")
def servers():
    names = ["coconut", "mux", "colar", "ponderlm2"]
    flags = [flag for name in names for flag in ["--served-model-name", name]]
    with Server(*(GOLDENS / name for name in names), *flags, "--grpc-port", 0) as server:
        yield server


def ask(server, model, **body):
    body = FEW | {"prompt": QUESTION, "return_token_ids": True} | body
    return server.post("/v1/completions", model=model, **body)


def described(name, parent, without=(), **keys):
    """A copy of a golden with another description."""
    latent = json.loads((GOLDENS / name / "gyre.json").read_text())["latent"] | keys
    return variant(name, parent, gyre={"latent": latent | dict.fromkeys(without)})


@pytest.mark.parametrize(
    ("model", "case", "question"),
    [
        ("coconut", "default_steps", "61+59=?"),
        ("mux", "default_steps", " What is  16 times 5?\n"),
        ("colar", "stops_itself_after_5", "66+93=?"),
    ],
)
def test_a_plain_question_gets_the_template_of_its_method(servers, model, case, question):
    cases = json.loads((GOLDENS / model / "expected.json").read_text())["cases"]
    [ids] = [golden["request"]["prompt"] for golden in cases if golden["name"] == case]
    assert servers.tokenize(model=model, prompt=question) == ids
    # A question that is in the template already is not put into it again.
    posed = servers.post("/detokenize", model=model, tokens=ids[model == "mux" :])["prompt"]
    assert servers.tokenize(model=model, prompt=posed) == ids

    body = FEW | {"model": model, "seed": 1, "return_token_ids": True}
    turns = [("system", "Be brief."), ("user", "1+1=?"), ("assistant", "2"), ("user", question)]
    messages = [{"role": role, "content": content} for role, content in turns]
    [chat] = servers.post("/v1/chat/completions", messages=messages, **body)["choices"]
    [completion] = servers.post("/v1/completions", prompt=ids, **body)["choices"]
    assert chat["token_ids"] == completion["token_ids"]


def test_an_echo_shows_the_question_as_it_was_posed(servers):
    [choice] = ask(servers, "colar", echo=True, logprobs=0, max_tokens=0)["choices"]
    assert choice["text"] == f"Question: {QUESTION} Let's think step by step:(Thinking speed: 5)"
    assert "".join(choice["logprobs"]["tokens"]) == choice["text"]


@pytest.mark.parametrize("marker", ["", "###"])
def test_a_prompt_of_the_authors_is_not_posed_again(servers, marker):
    posed = f"Question: {QUESTION} Let's think step by step:(Thinking speed: 2)"
    bare = servers.tokenize(model="colar", prompt=posed, add_special_tokens=False)
    assert servers.tokenize(model="colar", prompt=posed + marker) == bare


def test_steps_are_compute_and_no_tokens(servers):
    before = servers.metric("gyre_latent_steps_total", model_name="mux")
    reply = ask(servers, "mux", n=2, latent={"steps": 9})
    prompt = len(servers.tokenize(model="mux", prompt=QUESTION))
    assert (reply["usage"]["prompt_tokens"], reply["usage"]["completion_tokens"]) == (prompt, 10)
    assert reply["compute"]["latent_steps"] == 18
    assert reply["compute"]["core_passes"] == 2 * (prompt + 1 + 9 + 1 + 4)
    assert servers.metric("gyre_latent_steps_total", model_name="mux") == before + 18
    assert ask(servers, "ponderlm2", prompt=[5, 6, 7])["compute"]["latent_steps"] == 3 + 4


def test_reasoning_effort_is_a_share_of_the_usual_steps(servers):
    for effort, steps in [("none", 0), ("minimal", 2), ("low", 3), ("medium", 5), ("max", 6)]:
        assert ask(servers, "coconut", reasoning_effort=effort)["compute"]["latent_steps"] == steps
    body = {"model": "mux", "messages": [{"role": "user", "content": QUESTION}]} | FEW
    for latent, steps in [({}, 3), ({"steps": 8}, 8)]:
        reply = servers.post("/v1/chat/completions", reasoning_effort="low", latent=latent, **body)
        assert reply["compute"]["latent_steps"] == steps


def test_a_trace_has_the_thoughts_before_each_token(servers):
    [plain], [traced] = (ask(servers, "mux", trace=trace)["choices"] for trace in [False, True])
    assert traced["token_ids"] == plain["token_ids"]
    thoughts = traced["trace"]["thoughts"]
    assert list(map(len, thoughts)) == [7, 0, 0, 0, 0]
    assert all(len(thought["hint"]) == 5 for thought in thoughts[0])
    assert set(thoughts[0][0]["hint"][0]) == {"id", "token", "probability"}

    body = FEW | {"model": "mux", "prompt": QUESTION}
    chunks = servers.stream("/v1/completions", trace=True, **body)
    assert [
        t for chunk in chunks for t in chunk["choices"][0]["trace"].get("thoughts", [])
    ] == thoughts
    assert servers.post("/generate", trace=True, **body)["trace"]["thoughts"] == thoughts
    assert "thoughts" not in servers.post("/generate", **body)["trace"]


def test_chains_are_independent_and_vote(servers):
    digits = {
        servers.tokenize(model="colar", prompt=d, add_special_tokens=False)[0]: 100 for d in "123"
    }
    body = {
        "n": 9,
        "seed": 3,
        "max_tokens": 1,
        "logit_bias": digits,
        "temperature": 2,
        "vote": True,
    }
    body |= {"prompt": [QUESTION, "Why?"], "latent": {"steps": 4}}
    reply = ask(servers, "colar", trace=True, **body)
    assert len({str(choice["trace"]["thoughts"]) for choice in reply["choices"]}) == 18
    for first, vote in zip([0, 9], reply["votes"], strict=True):
        texts = [choice["text"] for choice in reply["choices"][first : first + 9]]
        [(answer, count)] = Counter(texts).most_common(1)
        assert count < 9
        assert vote == {"answer": answer, "count": count, "index": first + texts.index(answer)}
    assert servers.stream("/v1/completions", model="colar", **body)[-1]["votes"] == reply["votes"]
    assert ask(servers, "colar", echo=True, **body)["votes"] == reply["votes"]
    assert "votes" not in ask(servers, "colar", n=2)


def test_grpc_has_the_same_controls_and_traces(servers):
    controls = {"latent": {"steps": 3, "noise": 0.5}, "trace": True, "vote": True}
    reply = ask(servers, "colar", n=2, seed=4, temperature=0, **controls)
    request = {"model": "colar", "text": QUESTION, "temperature": 0}
    request |= {"stopping": {"max_new_tokens": 5, "ignore_eos": True}}
    request |= {"sampling": {"seed": 4, "num_sequences": 2}}
    with Client(servers) as client:
        messages = client.call("gyre.v1.Gyre/GenerateStream", request=request, controls=controls)
    for index, choice in enumerate(reply["choices"]):
        own = [message for message in messages if message.response.outputs.index == index]
        got = [before.thoughts for message in own for before in message.trace.thoughts]
        assert [[[token.id for token in thought.hint] for thought in before] for before in got] == [
            [[token["id"] for token in thought["hint"]] for thought in before]
            for before in choice["trace"]["thoughts"]
        ]
    assert messages[-1].compute.latent_steps == reply["compute"]["latent_steps"]
    assert messages[-1].vote.answer == reply["votes"][0]["answer"]


def test_the_list_of_models_says_how_each_thinks(servers, llama):
    cards = {
        card["id"]: card["latent"] for card in servers.request("GET", "/v1/models").json["data"]
    }
    assert cards["mux"] == {"method": "codi", "steps": 6, "step_limit": 1024}
    assert cards["ponderlm2"] == {"method": "ponderlm2", "steps": 1, "step_limit": 64}
    assert "latent" not in llama.request("GET", "/v1/models").json["data"][0]


@pytest.mark.parametrize(
    ("model", "latent", "param"),
    [
        ("mux", {"steps": 1025}, "latent.steps"),
        ("mux", {"steps": -1}, "latent.steps"),
        ("mux", {"noise": 0.5}, "latent.noise"),
        ("mux", {"prefill": "exact"}, "latent.prefill"),
        ("mux", {"thoughts": 1}, "latent.thoughts"),
        ("colar", {"noise": -1}, "latent.noise"),
        ("colar", {"noise": 1e39}, "latent.noise"),
        ("ponderlm2", {"steps": 65}, "latent.steps"),
        ("ponderlm2", {"iterations": 2}, "latent.iterations"),
        ("ponderlm2", {"prefill": "jacobi", "iterations": 1025}, "latent.iterations"),
    ],
)
def test_a_bad_control_is_named(servers, model, latent, param):
    body = {"model": model, "prompt": QUESTION, "latent": latent}
    assert servers.request("POST", "/v1/completions", body).error()["param"] == param


def test_other_models_refuse_the_controls(llama):
    for latent in [{}, {"steps": 1}]:
        body = {"prompt": QUESTION, "latent": latent}
        assert llama.request("POST", "/v1/completions", body).error()["param"] == "latent"


def test_steps_take_room_in_the_context(servers):
    assert ask(servers, "coconut", prompt=[1] * 8, latent={"steps": 145})["choices"]
    body = FEW | {"model": "coconut", "prompt": [1] * 8, "latent": {"steps": 146}}
    error = servers.request("POST", "/v1/completions", body).error()
    assert error["code"] == "context_length_exceeded"
    assert "148 for latent steps" in error["message"]


def test_hanging_up_ends_the_thoughts(tmp_path):
    with Server(described("mux", tmp_path, step_limit=60000), "--threads", 1) as server:
        body = {"prompt": QUESTION, "latent": {"steps": 60000}}
        with server.begin("POST", "/v1/completions", body):
            eventually(lambda: server.metric("gyre_pass_rows_sum", stage="feedback"))
        eventually(lambda: server.metric("vllm:num_requests_running") == 0)
        assert server.metric("gyre_pass_rows_sum", stage="feedback") < 60000
        assert server.metric("vllm:kv_cache_usage_perc") == 0


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("coconut", "method"),
        ("coconut", "checkpoint"),
        ("coconut", "steps"),
        ("coconut", "start_token_id"),
        ("mux", "end_token_id"),
        ("mux", "lora_alpha"),
        ("colar", "base_model"),
        ("colar", "latent_scale"),
    ],
)
def test_half_a_description_is_told_what_it_lacks(tmp_path, name, key):
    assert f"`latent.{key}` is missing" in failure("run", described(name, tmp_path, [key]), "Hi")


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        (
            "coconut",
            {"end_token_id": 275},
            "`latent.end_token_id` is 275, but the marker's row is missing",
        ),
        ("colar", {"start_token_id": 274}, "`latent.start_token_id` is 274, but the marker's row"),
        (
            "coconut",
            {"checkpoint": "gone"},
            '`latent.checkpoint` is "gone", but there is no such file',
        ),
        ("coconut", {"checkpoint": "config.json"}, "not a usable PyTorch checkpoint"),
        ("colar", {"base_model": "./gone"}, "`latent.base_model` names: ./gone: no such folder"),
        ("coconut", {"method": "codi"}, "tensor `prj.1.bias` is missing"),
        ("mux", {"method": "coconut"}, "tensor `prj.1.bias` has no place"),
        ("coconut", {"method": "pause"}, "`latent.method` is wrong"),
        ("coconut", {"noise": 1}, "`latent.noise` is not supported"),
        ("coconut", {"template": "Q:"}, "`latent.template` must hold {question} once"),
    ],
)
def test_a_wrong_description_is_told_why(tmp_path, name, keys, message):
    assert message in failure("run", described(name, tmp_path, **keys), "Hi")


def test_an_adapter_needs_the_weights_of_its_base(tmp_path):
    folder = variant("colar", tmp_path)
    (folder / "base" / "model.safetensors").unlink()
    assert "`latent.base_model` has no weights" in failure("run", folder, "Hi")


def test_ponderlm2_is_never_served_as_plain_pythia(tmp_path):
    keys = {"num_latent_thoughts": None, "more_iterations": 1}
    folder = variant("ponderlm2", tmp_path, config=keys, gyre={"latent": None})
    assert "`num_latent_thoughts` is missing" in failure("run", folder, "Hi")
    (folder / "gyre.json").write_text('{"latent": {"steps": 2}}')
    assert "ponderlm2, 2 steps" in gyre("inspect", folder).stdout


def test_a_preset_only_fills_in_what_the_config_lacks(tmp_path):
    def facts(name, **keys):
        folder = variant("ponderlm2", tmp_path / name, config=keys, gyre={"latent": None})
        folder = folder.rename(folder.with_name("PonderLM-2-Pythia-410m"))
        return gyre("inspect", folder).stdout, gyre("run", folder, "Hi", "--temperature", 0).stdout

    assert "ponderlm2, 3 steps" in facts("three", num_latent_thoughts=3)[0]
    silent = facts("silent", num_latent_thoughts=None, scale_embeds=None)
    assert silent == facts("one", num_latent_thoughts=1, scale_embeds=True)


def test_a_table_may_be_smaller_than_its_base_models(tmp_path):
    folder = variant("coconut", tmp_path)
    usual = gyre("run", folder, "1+1=?", "--max-tokens", 4).stdout
    [config] = folder.rglob("config.json")
    config.write_text(json.dumps(json.loads(config.read_text()) | {"vocab_size": 4096}))
    assert gyre("run", folder, "1+1=?", "--max-tokens", 4).stdout == usual != ""


def test_an_exit_layer_is_refused_before_any_request(tmp_path):
    folder = variant("coconut", tmp_path, gyre={"depth": {"exit_layer": 1}})
    assert "exit_layer" in failure("inspect", folder)


@pytest.mark.parametrize("backbone", ["mor-expert", "mor-token"])
def test_a_looped_backbone_is_refused(backbone, tmp_path):
    folder = variant(backbone, tmp_path, gyre={"latent": {"method": "ponderlm2", "steps": 1}})
    assert "needs a backbone that does not loop" in failure("inspect", folder)


def test_the_scale_of_embeddings_is_rounded_as_in_training(tmp_path):
    def scores(name, **keys):
        with Server(described("ponderlm2", tmp_path / name, **keys), "--dtype", "f32") as server:
            return server.complete([5, 6, 7], logprobs=0)["logprobs"]

    assert scores("usual", without=["embed_scale"]) == scores("bf16", embed_scale=12.625)
    assert scores("f32") != scores("rounded", embed_scale=12.625)


def test_run_answers_a_question_and_shows_its_thoughts(servers):
    flags = ["--max-tokens", 5, "--latent", '{"steps": 2}', "--trace"]
    done = gyre("run", GOLDENS / "mux", QUESTION, *flags)
    [choice] = ask(servers, "mux", latent={"steps": 2}, ignore_eos=False)["choices"]
    assert done.stdout == choice["text"] + "\n"
    assert done.stderr.count("thought, read as") == 3
    assert "2 latent steps" in done.stderr
    # The usual length of an answer leaves room for the thoughts.
    assert gyre("run", GOLDENS / "coconut", QUESTION).returncode == 0
