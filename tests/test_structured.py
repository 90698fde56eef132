"""Structured output. The tiny models write at random, so only the grammar can make it valid."""

import itertools
import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

import jsonschema
import openai
import pydantic
import pytest

from harness import GOLDENS, Server

CHAT, COMPLETIONS = "/v1/chat/completions", "/v1/completions"
HI = [{"role": "user", "content": "Hi"}]
END_THINK = 4


def record(**properties):
    closed = {"required": list(properties), "additionalProperties": False}
    return {"type": "object", "properties": properties} | closed


PET = record(
    name={"type": "string", "minLength": 1, "maxLength": 5},
    age={"type": "integer", "minimum": -3, "maximum": 120},
    kind={"enum": ["cat", "é\n", None, 2.5]},
)
SCHEMAS = [
    PET,
    {"type": "array", "items": {"$ref": "#/$defs/a"}, "minItems": 1, "maxItems": 2}
    | {"$defs": {"a": PET}},
    record(next={"anyOf": [{"type": "null"}, {"$ref": "#"}]}),
    record(day={"type": "string", "format": "date"}, id={"type": "string", "pattern": r"^\d\w$"}),
    {"oneOf": [record(is_={"const": "a"}), record(is_={"const": "b"}, ok={"type": "boolean"})]},
    {"allOf": [{"type": "integer", "multipleOf": 7}, {"exclusiveMinimum": 0, "maximum": 99}]},
    {"const": "<think>a</think><|im_end|>"},
]


def formatted(schema):
    return {
        "response_format": {"type": "json_schema", "json_schema": {"name": "x", "schema": schema}}
    }


def texts(server, **body):
    """Samples that have all come to their end."""
    body = {"prompt": "Once", "n": 6, "seed": 1, "max_tokens": 300} | body
    choices = server.post(COMPLETIONS, **body)["choices"]
    assert {choice["finish_reason"] for choice in choices} == {"stop"}
    return [choice["text"] for choice in choices]


def check(text, schema=PET):
    jsonschema.validate(json.loads(text), schema, format_checker=jsonschema.FormatChecker())


@pytest.mark.parametrize("schema", SCHEMAS)
def test_every_sample_meets_its_schema(ouro, schema):
    body = formatted(schema) | {"seed": 2, "max_tokens": 300}
    chats = ouro.post(CHAT, messages=HI, n=4, **body)["choices"]
    for text in [
        *texts(ouro, **body),
        *(choice["message"]["content"] for choice in chats),
        ouro.post("/generate", prompt="Once", **body)["text"],
    ]:
        check(text, schema)


def test_vllms_spellings_mean_the_same(ouro):
    expected = texts(ouro, **formatted(PET))
    assert len(set(expected)) == 6
    for schema in [PET, json.dumps(PET)]:
        assert texts(ouro, structured_outputs={"json": schema, "regex": None}) == expected
        assert texts(ouro, guided_json=schema, guided_regex="", guided_choice=[]) == expected


@pytest.mark.parametrize("regex", [r"\d{3}-[a-c]{1,4}", r"^(é|😀|/|\/|\\|\n){2}$", " a", "a{0}"])
def test_every_sample_matches_its_regex(ouro, regex):
    samples = texts(ouro, structured_outputs={"regex": regex})
    assert all(re.fullmatch(regex, text) for text in samples)
    assert texts(ouro, guided_regex=regex) == samples


def test_every_choice_and_no_other_can_be_drawn(ouro):
    choices = ["a", "ab", "", '"\\|.*\x7f\n', "語"]
    body = {"n": 100, "temperature": 2, "logit_bias": {0: 4}}
    assert set(texts(ouro, structured_outputs={"choice": choices}, **body)) == set(choices)
    assert texts(ouro, guided_choice=["only"], prompt=["a", "b"], n=2) == ["only"] * 4


def test_a_json_object_is_an_object(ouro):
    short = {ouro.token(char): 8 for char in '"}'}
    for body in [
        {"response_format": {"type": "json_object"}},
        {"structured_outputs": {"json_object": True}},
    ]:
        for text in texts(ouro, logit_bias=short, **body):
            check(text, {"type": "object"})


def test_a_model_that_loves_white_space_still_finishes(ouro):
    spaces = {ouro.token(char): 100 for char in " \n\t\r"}
    for text in texts(ouro, logit_bias=spaces, max_tokens=60, **formatted(PET)):
        check(text)


def test_only_the_callers_own_stops_cut_it_short(ouro):
    body = {"structured_outputs": {"regex": "x-y-z+"}, "logit_bias": {0: 100}, "n": 1}
    assert texts(ouro, **body) == ["x-y-z"]
    assert texts(ouro, **body, min_tokens=7) == ["x-y-zzz"]
    assert texts(ouro, **body, stop="y-") == ["x-"]
    assert texts(ouro, **body, stop_token_ids=[ouro.token("y")]) == ["x-"]
    cut = ouro.complete(**body, max_tokens=3)
    assert (cut["text"], cut["finish_reason"]) == ("x-y", "length")
    assert texts(ouro, guided_choice=["xyz"], ignore_eos=True, max_tokens=3, n=1) == ["xyz"]


@pytest.mark.parametrize(
    "depth",
    [
        {"threshold": 0.4, "kv": "last_exited"},
        {"exit": "entropy", "threshold": 3, "kv": "backfill"},
        {"exit": "margin", "threshold": 0.1, "kv": "state_copy"},
    ],
)
def test_it_holds_with_early_exits(ouro, depth):
    body = {"prompt": "Once", "n": 4, "seed": 1, "max_tokens": 200, "trace": True, "depth": depth}
    choices = ouro.post(COMPLETIONS, **body, **formatted(PET))["choices"]
    assert len({loops for choice in choices for loops in choice["trace"]["loops"]}) > 1
    for choice in choices:
        check(choice["text"])


def test_speculation_and_preemption_change_nothing(ouro):
    def sample(server, seed):
        body = {"temperature": 1, "seed": seed, "max_tokens": 150, "logprobs": 1}
        return server.complete(**body, **formatted(SCHEMAS[1]))

    drafted = [sample(ouro, seed) for seed in range(8)]
    flags = ["--dtype", "f32", "--speculate", "off", "--kv-cache-size", "700KiB"]
    with Server(GOLDENS / "ouro", *flags) as plain, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda seed: sample(plain, seed), range(8))) == drafted
        texts(plain, n=16, max_tokens=150, **formatted(SCHEMAS[1]))
        assert plain.metric("vllm:num_preemptions_total") > 0


def test_reasoning_comes_first_and_is_free(ouro):
    bias = {ouro.token("z"): 100, END_THINK: 80}
    body = {"messages": HI, "n": 4, "seed": 1, "logit_bias": bias, "frequency_penalty": 2}
    body |= formatted(PET) | {"chat_template_kwargs": {"enable_thinking": True}, "temperature": 2}
    messages = [choice["message"] for choice in ouro.post(CHAT, **body)["choices"]]
    assert all(set(message["reasoning"]) == {"z"} for message in messages)
    for message in messages:
        check(message["content"])


def test_a_model_opens_a_thought_only_if_asked():
    with Server(GOLDENS / "qwen3") as qwen:
        bias = {qwen.token("<think>"): 100, qwen.token("</think>"): 90}
        body = {"messages": HI, "seed": 1, "logit_bias": bias, "guided_choice": ["yes"], "n": 2}
        body |= {"frequency_penalty": 2}
        for asked in [{}, {"enable_thinking": False}, {"enable_thinking": True}]:
            reply = qwen.post(CHAT, **body, chat_template_kwargs=asked)
            assert {choice["message"]["content"] for choice in reply["choices"]} == {"yes"}
            thought = reply["usage"]["completion_tokens_details"]["reasoning_tokens"] > 0
            assert thought == any(asked.values())


@pytest.mark.parametrize("model", ["llada", "sdar"])
def test_a_canvas_is_filled_from_the_left(model):
    with Server(GOLDENS / model) as server:
        for diffusion in [{}, {"tokens_per_step": 4}]:
            for text in texts(server, n=2, max_tokens=80, diffusion=diffusion, **formatted(PET)):
                check(text)
        for param, extra in [
            ("diffusion.policy", {"diffusion": {"policy": "margin"}}),
            *([("suffix", {"suffix": "end"})] if model == "llada" else []),
        ]:
            body = {"prompt": "Once"} | formatted(PET) | extra
            error = server.request("POST", COMPLETIONS, body).error()
            assert (error["param"], "constrained" in error["message"]) == (param, True)


class Owner(pydantic.BaseModel):
    name: str = pydantic.Field(max_length=4)
    age: int | None = pydantic.Field(ge=0, le=99)


class Pet(pydantic.BaseModel):
    kind: Literal["cat", "dog"]
    owners: list[Owner] = pydantic.Field(min_length=1, max_length=2)


def test_the_sdk_parses_it_plain_and_streamed(ouro):
    chat = ouro.sdk().chat.completions
    body = {"model": ouro.name, "messages": HI, "response_format": Pet, "seed": 3, "n": 3}
    pets = [choice.message.parsed for choice in chat.parse(**body).choices]
    assert all(isinstance(pet, Pet) for pet in pets)
    with chat.stream(**body) as stream:
        assert [choice.message.parsed for choice in stream.get_final_completion().choices] == pets
    with pytest.raises(openai.LengthFinishReasonError):
        chat.parse(**body, max_tokens=5)


def chain(length, link):
    """Definitions of which each refers to the next."""
    links = {str(n): link({"$ref": f"#/$defs/{n + 1}"}) for n in range(length)}
    return {"$ref": "#/$defs/0", "$defs": links | {str(length): {"type": "null"}}}


def doubling(reference):
    return {"properties": dict.fromkeys("ab", reference | {"type": "object"})}


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        (5, "must be an object"),
        ({"type": "text"}, "text"),
        ({"type": "array", "uniqueItems": True}, "uniqueItems"),
        ({"not": {}, "x-guidance": {"lenient": True}}, "not"),
        ({"type": "string", "format": "colour"}, "colour"),
        ({"type": "string", "pattern": "(a"}, "unclosed group"),
        ({"type": "string", "pattern": "(" + "a" * 900}, "unclosed group"),
        ({"required": [format(n, "x") for n in range(18_000)]}, "multiplied out"),
        ({"type": "integer", "minimum": 2, "maximum": 1}, "minimum (2)"),
        ({"oneOf": [{"type": "integer"}, {"type": "number"}]}, "oneOf"),
        ({"$ref": "#/$defs/missing"}, "$defs"),
        ({"$ref": "#"}, "no token"),
        ({"description": "a" * 2**17}, "at most 131072 bytes"),
        (chain(60, doubling), "multiplied out"),
        ({"pattern": "a?" * 2000}, "multiplied out"),
        ({"patternProperties": {"(a|)" * 2000: {}}}, "multiplied out"),
        ({"minLength": "é" * 99}, "malformed"),
        ({"allOf": [{"anyOf": [{"required": [a]} for a in "ab"]}] * 40}, "multiplied out"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_schema_is_refused_with_its_cause(ouro, schema, cause):
    body = {"messages": HI, "stream": True} | formatted(schema)
    error = ouro.request("POST", CHAT, body).error()
    assert (error["param"], cause in error["message"]) == ("response_format", True), error


@pytest.mark.parametrize(
    ("param", "body"),
    [
        ("response_format.type", {"response_format": {"type": "yaml"}}),
        ("response_format.json_schema.schema", {"response_format": {"type": "json_schema"}}),
        ("structured_outputs.json", {"structured_outputs": {"json": "{"}}),
        ("structured_outputs.choice", {"structured_outputs": {"choice": []}}),
        ("structured_outputs.grammar", {"structured_outputs": {"grammar": "start: /a/"}}),
        ("guided_regex", {"guided_regex": "a", "response_format": {"type": "json_object"}}),
        *[
            ("guided_regex", {"guided_regex": regex})
            for regex in ["(", "a\\", "(?=a)", "a" * 2**18, "a?" * 2000]
        ],
    ],
)
def test_a_bad_constraint_is_refused_by_name(ouro, param, body):
    assert ouro.request("POST", COMPLETIONS, {"prompt": "a"} | body).error()["param"] == param


def test_a_reference_is_never_fetched(ouro, tmp_path):
    (tmp_path / "pet.json").write_text(json.dumps(PET))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/pet.json"
        for schema in [
            {"$ref": url},
            {"$id": url, "$schema": url, "$ref": "other.json"},
            {"$ref": (tmp_path / "pet.json").as_uri()},
        ]:
            error = ouro.request("POST", CHAT, {"messages": HI} | formatted(schema)).error()
            assert "must point into the same schema" in error["message"]
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_the_deepest_schemas_do_no_harm(ouro):
    assert texts(ouro, n=1, **formatted(chain(4000, lambda reference: reference))) == ["null"]
    for schema in [
        {"type": "object", "required": [format(n, "x") for n in range(2000)]},
        {"type": "array", "minItems": 10**9},
        {"enum": ["a" * n for n in range(480)]},
        {"type": "string", "pattern": "^abcd" + "e?" * 1000 + "$"},
        {"type": "string", "pattern": "^(a|b)*a(a|b){9999}$", "minLength": 10**6},
    ]:
        body = {"prompt": "a", "max_tokens": 8} | formatted(schema)
        assert ouro.request("POST", COMPLETIONS, body).status in (200, 400)
    assert texts(ouro, n=1, guided_choice=["well"]) == ["well"]


def test_a_target_is_walked_once_however_it_is_spelt(ouro):
    spellings = itertools.product(["0", "00", "+0"], repeat=8)
    target = [{"$ref": "#/a/" + "/".join(path)} for path in itertools.islice(spellings, 3000)]
    for _ in range(115):
        target = [target]
    body = {"prompt": "a", "max_tokens": 1} | formatted({"title": "t", "a": target})
    assert ouro.request("POST", COMPLETIONS, body).status in (200, 400)
    assert texts(ouro, n=1, guided_choice=["well"]) == ["well"]


def test_types_may_all_refer_to_each_other(ouro):
    node = {"anyOf": [{"type": "null"}, *({"$ref": f"#/$defs/{n}"} for n in range(20))]}
    tree = node | {"$defs": {str(n): record(op={"const": n}, a=node, b=node) for n in range(20)}}
    for text in texts(ouro, logit_bias={ouro.token("n"): 5}, **formatted(tree)):
        check(text, tree)


def test_a_dead_end_is_the_requests_fault(ouro):
    body = {"prompt": "a"} | formatted(record(again={"$ref": "#/d"}) | {"d": {"$ref": "#/d"}})
    error = ouro.request("POST", COMPLETIONS, body | {"max_tokens": 50}).error()
    assert (error["param"], "no token" in error["message"]) == ("response_format", True)


def test_real_weights_answer_within_the_grammar(gpt2):
    prompt = "The capital of France is Paris, and the capital of Germany is"
    assert gpt2.complete(prompt, guided_choice=[" Rome", " Berlin", " Oslo"])["text"] == " Berlin"
    for text in texts(gpt2, prompt="A pet, as JSON: ", n=3, max_tokens=60, **formatted(PET)):
        check(text)
