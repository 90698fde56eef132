"""`clients/python`, built as a wheel and installed as a user would."""

import asyncio
import re
import typing
from importlib import resources

import openai
import pytest

from harness import GOLDENS, ROOT, Server, eventually

HI = [{"role": "user", "content": "Hi"}]
LOOPED, DIFFUSION, LATENT = (str(GOLDENS / name) for name in ["ouro", "llada", "coconut"])
SOLVER, UNMASKER = (str(ROOT / "server/demos" / name) for name in ["demo-solver", "demo-diffusion"])
PUZZLE = {"puzzle": "..3. .4.1 .... 12..", "seed": 1, "trace": True}
SAMPLED = {"max_tokens": 12, "seed": 1, "ignore_eos": True}
DEEP = SAMPLED | {"depth": {"threshold": 0.4}}
THINKING = SAMPLED | {"model": LATENT, "latent": {"steps": 2}, "trace": True, "vote": True}
# A method, its route, and its arguments.
CALLS = [
    ("complete", "/v1/completions", DEEP | {"prompt": ("a", "b"), "trace": True, "logprobs": 1}),
    ("chat", "/v1/chat/completions", DEEP | {"messages": HI, "return_token_ids": True}),
    ("generate", "/generate", DEEP | {"prompt": [10, 20], "logprobs": 1, "logit_bias": {9: 5}}),
    (
        "generate",
        "/generate",
        {"model": DIFFUSION, "template": ["a", 3], "reveals": True, "seed": 1},
    ),
    (
        "generate",
        "/generate",
        {"prompt": "a", "structured_outputs": {"choice": ("yes",)}, "seed": 1},
    ),
    ("chat", "/v1/chat/completions", THINKING | {"messages": HI}),
    ("solve", "/v1/solve", PUZZLE | {"model": SOLVER, "particles": 2, "segments": 2}),
    ("solve", "/v1/solve", PUZZLE | {"model": UNMASKER, "diffusion": {"steps": 2}}),
    ("likelihood", "/v1/likelihood", {"prompt": "a", "completion": "b c", "depth": {"loops": 2}}),
]


@pytest.fixture(scope="module")
def server():
    with Server(LOOPED, DIFFUSION, LATENT, SOLVER, UNMASKER) as server:
        yield server


@pytest.fixture
def gyre(package, server):
    with package.Gyre(server.url) as gyre:
        yield gyre


def checked(reply):
    """A reply as JSON, less what differs each time. Its types must cover all that it holds."""

    def is_declared(value):
        if isinstance(value, openai.BaseModel):
            return not value.model_extra and all(is_declared(item) for _, item in value)
        return not isinstance(value, list) or all(map(is_declared, value))

    json = reply.to_dict(warnings=False)
    assert is_declared(reply), json
    type(reply).model_validate(json, strict=True)
    return lasting(json)


def lasting(json):
    return json | {"id": None, "created": None, "usage": None}


@pytest.mark.parametrize(("method", "route", "body"), CALLS)
def test_a_reply_is_the_servers_own_and_fully_typed(package, server, gyre, method, route, body):
    async def awaited():
        async with package.AsyncGyre(server.url) as gyre:
            return await getattr(gyre, method)(**body)

    expected = lasting(server.post(route, **body))
    assert checked(getattr(gyre, method)(**body)) == checked(asyncio.run(awaited())) == expected


@pytest.mark.parametrize(("method", "route", "body"), [c for c in CALLS if c[0] != "likelihood"])
def test_so_is_each_chunk_of_a_stream(package, server, gyre, method, route, body):
    async def awaited():
        async with package.AsyncGyre(server.url) as gyre:
            return [chunk async for chunk in await getattr(gyre, method).stream(**body)]

    # Two prompts may take turns in any order.
    body = body | {"prompt": "a"} if method == "complete" else body
    expected = [lasting(chunk) for chunk in server.stream(route, **body)]
    for chunks in [getattr(gyre, method).stream(**body), asyncio.run(awaited())]:
        assert [checked(chunk) for chunk in chunks] == expected


@pytest.mark.parametrize("control", ["depth", "diffusion", "latent"])
def test_the_controls_have_the_keys_and_values_that_the_server_knows(package, server, control):
    def expected(value):
        error = server.request("POST", "/generate", {"prompt": "a", control: value}).error()
        return set(re.findall(r"`(\w+)`", error["message"].partition("expected")[2]))

    keys = typing.get_type_hints(getattr(package, control.title()))
    assert set(keys) == expected({"?": 0})
    for key, kind in keys.items():
        if typing.get_origin(kind) is typing.Literal:
            # The server also takes other spellings, such as Huginn's.
            assert set(typing.get_args(kind)) == expected({key: "?"}) - {"latent_diff"}


def test_solve_takes_every_field_of_a_search(package, server):
    error = server.request("POST", "/v1/solve", PUZZLE | {"?": 0}).error()
    known = re.findall(r"`(\w+)`", error["message"].partition("expected")[2])
    assert set() < set(known) < set(typing.get_type_hints(package.fields.SolveFields))


def test_a_reply_goes_back_into_the_conversation(gyre):
    first = gyre.chat(HI, **SAMPLED).choices[0].message
    spelled = {"role": "assistant", "content": first.content}
    replies = [gyre.chat([*HI, turn, *HI], **SAMPLED) for turn in [first, spelled]]
    assert replies[0].choices == replies[1].choices


def test_a_call_overrides_the_default_model_and_extra_body_overrides_it(package, server):
    with package.Gyre(f"127.0.0.1:{server.port}/v1/", model=DIFFUSION) as gyre:
        assert gyre.complete("a").model == gyre.complete("a", model=None).model == DIFFUSION
        assert gyre.complete("a", model=LOOPED).model == LOOPED
        assert gyre.complete("a", model="?", extra_body={"model": LOOPED}).model == LOOPED


def test_mistakes_are_named(gyre):
    with pytest.raises(TypeError, match="'depht'"):
        gyre.complete("a", depht={"loops": 1})
    with pytest.raises(openai.BadRequestError) as refusal:
        gyre.generate.stream("a", depth={"loops": 0})
    assert refusal.value.param == "depth.loops"


def test_the_key_is_gyres_and_never_the_one_for_openai(package, monkeypatch):
    monkeypatch.delenv("GYRE_API_KEY", raising=False)
    with Server(LOOPED, "--api-key", "sesame") as server:
        monkeypatch.setenv("OPENAI_API_KEY", "sesame")
        with pytest.raises(openai.AuthenticationError), package.Gyre(server.url) as gyre:
            gyre.generate("a", max_tokens=1)
        monkeypatch.setenv("GYRE_API_KEY", "sesame")
        with package.Gyre(server.url) as gyre:
            assert gyre.generate("a", max_tokens=1).tokens


def test_leaving_a_stream_cancels_it(package, long_ouro):
    with Server(long_ouro) as server, package.Gyre(server.url) as gyre:
        with gyre.generate.stream("a", max_tokens=60000, ignore_eos=True) as stream:
            next(stream)
        eventually(lambda: server.metric("vllm:request_success_total", finished_reason="abort"))


def test_the_wheel_says_that_it_is_typed(package):
    assert resources.files(package).joinpath("py.typed").is_file()
