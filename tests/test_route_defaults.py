"""A family's defaults hold on every route: its temperature, its end tokens and a reply's length."""

import pytest

from grpc_client import Client
from harness import GOLDENS, Server, gyre, variant

CHAT = "/v1/chat/completions"
HI = [{"role": "user", "content": "Hi"}]
VLLM, OURS = "vllm.Inference/Generate", "gyre.v1.Gyre/Generate"
GRPC_STOP = 2
HUGINN_ENDS = ["<|begin_text|>", "<|end_text|>", "<|end_turn|>"]


def grpc_outputs(client, **request):
    """The outputs of both services."""
    request |= {"response": {"output_token_ids": True}}
    ours = client.call(OURS, request=request).response
    return [client.call(VLLM, **request).outputs, ours.outputs]


def texts_by_route(folder, server, client, **temperature):
    body = {"max_tokens": 12, "seed": 5} | temperature
    request = {"text": "Hi", "stopping": {"max_new_tokens": 12}, "sampling": {"seed": 5}}
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in body.items()]
    return [
        server.post(CHAT, messages=HI, **body)["choices"][0]["message"],
        server.post("/v1/completions", prompt="Hi", **body)["choices"][0]["text"],
        server.post("/generate", prompt="Hi", **body)["text"],
        *[outputs.text for outputs in grpc_outputs(client, **request, **temperature)],
        gyre("run", folder, "Hi", *flags).stdout,
    ]


@pytest.mark.parametrize(
    ("model", "generation_config", "default"),
    [
        ("llada", {}, 0),
        ("a2d-qwen3", {}, 0),
        ("llada", {"temperature": 1.5}, 1.5),
        ("llada", {"do_sample": True}, 1),
        ("llama", {"do_sample": False, "temperature": 1.5}, 1.5),
    ],
)
def test_the_default_temperature_is_the_checkpoints_or_else_the_familys(
    tmp_path, model, generation_config, default
):
    folder = variant(model, tmp_path, generation_config=generation_config)
    with Server(folder, "--grpc-port", 0) as server, Client(server) as client:
        texts = texts_by_route(folder, server, client)
        assert texts == texts_by_route(folder, server, client, temperature=default)
        others = texts_by_route(folder, server, client, temperature=0 if default else 1)
    assert all(text != other for text, other in zip(texts, others, strict=True))


@pytest.mark.parametrize("asked_by", ["request", "gyre.json"])
def test_a_search_over_beams_samples_though_the_family_is_greedy(tmp_path, asked_by):
    beams = {"diffusion": {"beams": 2}}
    folder = variant("llada", tmp_path, **({"gyre": beams} if asked_by == "gyre.json" else {}))
    body = {"prompt": "Hi", "max_tokens": 8, "seed": 5} | (beams if asked_by == "request" else {})
    with Server(folder) as server:
        tokens = server.post("/generate", **body)["tokens"]
        assert tokens == server.post("/generate", **body, temperature=1)["tokens"]


@pytest.fixture(scope="module")
def huginn(tmp_path_factory):
    """As in the published checkpoint, its config files list only `<|end_text|>`."""
    folder = variant("huginn", tmp_path_factory.mktemp("huginn"), gyre={"depth": {"loops": 1}})
    (folder / "generation_config.json").unlink()
    with Server(folder, "--grpc-port", 0) as server:
        yield folder, server


@pytest.mark.parametrize("end", HUGINN_ENDS)
def test_every_route_stops_on_each_of_huginns_end_tokens(huginn, end):
    _, server = huginn
    token = server.token(end)
    body = {"max_tokens": 4, "logit_bias": {token: 100}, "return_token_ids": True}
    for route, prompt in [(CHAT, {"messages": HI}), ("/v1/completions", {"prompt": "Hi"})]:
        [choice] = server.post(route, **prompt, **body)["choices"]
        assert (choice["token_ids"], choice["finish_reason"]) == ([token], "stop")
    reply = server.post("/generate", prompt="Hi", **body)
    assert (reply["tokens"], reply["finish_reason"]) == ([token], "stop")
    with Client(server) as client:
        for outputs in grpc_outputs(client, text="Hi", decoding={"logit_bias": {token: 100}}):
            assert (outputs.token_ids, outputs.finish_info.finish_reason) == ([token], GRPC_STOP)
            assert outputs.finish_info.eos_token_id == token


@pytest.mark.parametrize("as_chat", [False, True])
def test_run_stops_on_each_of_huginns_end_tokens(huginn, as_chat):
    folder, server = huginn
    prompt = server.tokenize(**({"messages": HI} if as_chat else {"prompt": "Hi"}))
    ends = {server.token(end) for end in HUGINN_ENDS}
    # `gyre run` has no logit bias, so find a seed that draws each end token before the others.
    cases = {}
    for seed in range(200):
        body = {"prompt": prompt, "seed": seed, "temperature": 2, "max_tokens": 40}
        tokens = server.post("/generate", **body, ignore_eos=True)["tokens"]
        first = next((at for at, token in enumerate(tokens[:-1]) if token in ends), None)
        if first is not None:
            cases[tokens[first]] = seed, first + 1
        if set(cases) == ends:
            break
    assert set(cases) == ends
    for seed, length in cases.values():
        flags = ["--seed", seed, "--temperature=2", "--max-tokens=40", *["--chat"] * as_chat]
        assert f"[{length} tokens," in gyre("run", folder, "Hi", *flags).stderr


def test_no_route_caps_a_block_causal_chat():
    context = 320
    model = [GOLDENS / "sdar", "--max-model-len", context]
    with Server(*model) as server:
        prompt = server.tokenize(messages=HI)
        text = server.post("/detokenize", tokens=prompt)["prompt"]
        room = context - len(prompt)
        # The greedy reply of these weights has no end token.
        reply = server.post(CHAT, messages=HI, temperature=0)
        assert reply["usage"]["completion_tokens"] == room
        chunks = server.stream(CHAT, messages=HI, temperature=0, return_token_ids=True)
        assert sum(len(chunk["choices"][0]["token_ids"]) for chunk in chunks) == room
    assert f"[{room} tokens," in gyre("run", *model, "Hi", "--chat", "--temperature=0").stderr
    # A completion is capped as a left-to-right model's is.
    assert "[256 tokens," in gyre("run", *model, text, "--temperature=0").stderr


@pytest.mark.parametrize(("flags", "tokens"), [([], 128), (["--preset=fast"], 256)])
def test_run_completes_one_canvas_or_else_256_tokens(flags, tokens):
    assert f"[{tokens} tokens," in gyre("run", GOLDENS / "llada", "Hi", *flags).stderr
