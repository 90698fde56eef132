"""Where `reasoning_effort` goes, and the variables of a chat template."""

import json

import pytest

from grpc_client import Client
from harness import GOLDENS, Server, failure, gyre

CHAT = "/v1/chat/completions"
HI = [{"role": "user", "content": "Hi"}]
NO_EFFECT = "reasoning_effort had no effect"
# It names both variables, and reads neither.
DEAF = "{# reasoning_effort #}enable_thinking {{ messages[0].enable_thinking }}:"
# Each model's checkpoint, and the template that replaces its own.
MODELS = {
    "plain": ("qwen3", "{{ reasoning_effort }} {{ enable_thinking }}"),
    "looped": ("ouro", ""),
    "looped-deaf": ("ouro", DEAF),
    "looped-with-default": (
        "ouro",
        "{% set reasoning_effort = reasoning_effort | default('high') %}{{ reasoning_effort }}",
    ),
    "looped-closed-if-low": (
        "ouro",
        "Hi{% if reasoning_effort == 'low' %}<think></think>{% endif %}",
    ),
    "no-exit": ("nanbeige", ""),
    "blocks": ("sdar", ""),
}


@pytest.fixture(scope="module")
def server():
    arguments = [GOLDENS / checkpoint for checkpoint, _ in MODELS.values()]
    for name, (_, template) in MODELS.items():
        arguments += ["--served-model-name", name, "--chat-template", template]
    with Server(*arguments) as server:
        yield server


def rendered(server, model, **body):
    tokens = server.tokenize(model=model, messages=HI, **body)
    return server.post("/detokenize", model=model, tokens=tokens)["prompt"]


def chat(server, model, **body):
    body = {"max_tokens": 8, "temperature": 0, "ignore_eos": True} | body
    return server.post(CHAT, model=model, messages=HI, **body)


def test_a_template_gets_the_effort_and_whether_to_think(server):
    assert rendered(server, "plain", reasoning_effort="low") == "low True"
    assert rendered(server, "plain", reasoning_effort="none") == "none False"
    own = {"chat_template_kwargs": {"enable_thinking": False}}
    assert rendered(server, "plain", reasoning_effort="low", **own) == "low False"


@pytest.mark.parametrize("model", ["looped", "no-exit", "blocks"])
@pytest.mark.parametrize(("effort", "thinks"), [("none", False), ("low", True)])
def test_an_effort_that_the_template_takes_leaves_loops_and_steps_alone(
    server, model, effort, thinks
):
    def switch(on):
        return {"chat_template_kwargs": {"enable_thinking": on}}

    prompt = rendered(server, model, reasoning_effort=effort)
    assert prompt == rendered(server, model, **switch(thinks))
    assert prompt != rendered(server, model, **switch(not thinks))
    reply = chat(server, model, reasoning_effort=effort)
    expected = chat(server, model, **switch(thinks))
    assert (reply["choices"], reply["compute"]) == (expected["choices"], expected["compute"])
    assert NO_EFFECT not in server.log.read_text()


def test_a_template_that_gives_the_variable_a_default_reads_it(server):
    assert rendered(server, "looped-with-default") == "high"
    assert rendered(server, "looped-with-default", reasoning_effort="low") == "low"
    assert chat(server, "looped-with-default", reasoning_effort="low")["compute"]["mean_loops"] == 4


@pytest.mark.parametrize(("effort", "loops"), [("none", 1), ("low", 2), ("max", 4)])
def test_an_effort_that_the_template_does_not_read_sets_the_loops(server, effort, loops):
    reply = server.sdk().chat.completions.create(
        model="looped-deaf", messages=HI, max_completion_tokens=4, reasoning_effort=effort
    )
    assert reply.compute["mean_loops"] == loops


@pytest.mark.parametrize(("effort", "field"), [("none", "content"), ("low", "reasoning")])
def test_text_is_reasoning_only_if_the_prompt_opens_the_block(server, effort, field):
    [z] = server.tokenize(model="no-exit", prompt="z", add_special_tokens=False)
    [choice] = chat(server, "no-exit", reasoning_effort=effort, logit_bias={z: 100})["choices"]
    texts = {key: choice["message"].get(key, "") for key in ["content", "reasoning"]}
    assert texts == {"content": "", "reasoning": ""} | {field: "z" * 8}


@pytest.mark.parametrize(("effort", "thinks"), [("low", False), ("high", True)])
def test_a_block_that_the_prompt_has_closed_is_not_opened_before_data(server, effort, thinks):
    model = "looped-closed-if-low"
    [think] = server.tokenize(model=model, prompt="<think>", add_special_tokens=False)
    body = {"structured_outputs": {"regex": "a{20}"}, "logit_bias": {think: 100}}
    reply = chat(server, model, reasoning_effort=effort, return_token_ids=True, **body)
    assert (reply["choices"][0]["token_ids"][0] == think) == thinks


def test_a_model_with_no_exit_signal_keeps_its_loops_and_says_so_once():
    loops = json.loads((GOLDENS / "nanbeige/config.json").read_text())["num_loops"]
    effort = {"max_tokens": 4, "reasoning_effort": "none"}
    server = Server(GOLDENS / "nanbeige", "--chat-template", DEAF, "--grpc-port", 0)
    with server, Client(server) as client:
        for route in [CHAT, "/v1/completions", "/generate"]:
            prompt = {"messages": HI} if route == CHAT else {"prompt": "Hi"}
            assert server.post(route, **prompt, **effort)["compute"]["mean_loops"] == loops > 1
        controls = {"reasoning_effort": "none"}
        response = client.call("gyre.v1.Gyre/Generate", request={"text": "Hi"}, controls=controls)
        assert response.compute.mean_loops == loops
        assert server.log.read_text().count(NO_EFFECT) == 1

        reply = server.post("/generate", prompt="Hi", depth={"loops": 1}, **effort)
        assert reply["compute"]["mean_loops"] == 1


def test_a_request_overrides_the_servers_template_variables():
    template = "{{ enable_thinking }} {{ mood }}"
    defaults = json.dumps({"enable_thinking": False, "mood": "calm", "modo": 1})
    flags = ["--chat-template", template, "--default-chat-template-kwargs", defaults]
    with Server(GOLDENS / "qwen3", *flags) as server:
        assert rendered(server, None) == "False calm"
        assert rendered(server, None, reasoning_effort="low") == "True calm"
        assert rendered(server, None, chat_template_kwargs={"mood": "gruff"}) == "False gruff"
        [warning] = [line for line in server.log.read_text().splitlines() if "no effect" in line]
        assert '"modo"' in warning


@pytest.mark.parametrize(
    ("model", "kwargs", "words"),
    [(GOLDENS / "qwen3", "[1]", "JSON object"), ("demo-solver", '{"a": 1}', "only solves puzzles")],
)
def test_template_variables_that_cannot_be_used_are_refused(model, kwargs, words):
    assert words in failure("serve", model, "--port", 0, "--default-chat-template-kwargs", kwargs)


def test_run_gives_its_variables_and_its_effort_to_the_template(server):
    def run(*flags):
        done = gyre("run", GOLDENS / "nanbeige", "Hi", "--temperature=0", "--max-tokens=8", *flags)
        assert done.returncode == 0, done.stderr
        return done.stdout

    reply = chat(server, "no-exit", reasoning_effort="none", ignore_eos=False)
    answer = reply["choices"][0]["message"]["content"] + "\n"
    off = ["--chat-template-kwargs", '{"enable_thinking": false}']
    assert run(*off) == run("--chat", "--reasoning-effort=none") == answer != run("--chat")
    assert run(*off, "--reasoning-effort=high") == answer
