"""Tool calls in each format, from a model that says its lines or else writes at random."""

import json
from dataclasses import dataclass
from typing import Literal

import jinja2
import jsonschema
import openai
import pydantic
import pytest

import actor
from harness import Server

CHAT = "/v1/chat/completions"
HI = [{"role": "user", "content": "Hi"}]


def tool(name, strict=False, **properties):
    parameters = {"type": "object", "properties": properties, "required": list(properties)}
    function = {"name": name, "description": "<é&>", "parameters": parameters, "strict": strict}
    return {"type": "function", "function": function}


def named(name):
    return {"type": "function", "function": {"name": name}}


def tools(strict=False):
    note = tool("note", strict, text={"type": "string"}, days={"type": "array"})
    return [note, tool("pick", strict, n={"enum": [1, 2]})]


NOTE = ("note", {"text": '12 "<think></tool_call>"\n}', "days": [1, None]})
PICK = ("pick", {"n": 2})
# Whatever is drawn for these soon ends.
BOUNDED = [
    tool("a", True, x={"type": "integer", "minimum": 5, "maximum": 50}, y={"enum": ["1", "b\n"]}),
    tool("a.b", True, code={"type": "string", "pattern": "^[0-9]{2}$"}, on={"type": "boolean"}),
    tool(
        "c", list={"type": "array", "items": {"type": "null"}, "maxItems": 2, "uniqueItems": False}
    ),
    {"type": "function", "function": {"name": "none"}},
]

TEMPLATE = """\
{{ tools | tojson }}
{% for message in messages %}
{{ message.role }}: {{ message.content or "" }}
{% for call in message.tool_calls or [] %}{% set f = call.function %}
CALL
{% endfor %}
{% endfor %}
assistant:{{ "<think>" if enable_thinking }}"""
FORMATS = {
    "hermes": (
        '<tool_call>\n{"name": "{{ f.name }}", "arguments": {{ f.arguments | tojson }}}\n'
        "</tool_call>",
        ["<tool_call>", "</tool_call>"],
    ),
    "xml": (
        "<tool_call>\n<function={{ f.name }}>\n{% for key, value in f.arguments.items() %}"
        "<parameter={{ key }}>\n{{ value if value is string else value | tojson }}\n</parameter>\n"
        "{% endfor %}</function>\n</tool_call>",
        [],
    ),
    "llama": (
        '{"name": "{{ f.name }}", "parameters": {{ f.arguments | tojson }}}',
        ["<|python_tag|>"],
    ),
}


def render(template, **variables):
    environment = jinja2.Environment(trim_blocks=True, lstrip_blocks=True)
    environment.filters["tojson"] = lambda value: json.dumps(value, ensure_ascii=False)
    return environment.from_string(template).render(variables)


@dataclass
class Stage:
    server: Server
    template: str
    scripts: dict[str, str]

    def cue(self, script, **body):
        return actor.cue(self.server, list(self.scripts).index(script), **{"tools": tools()} | body)

    def reply(self, body):
        """Text, reasoning, calls and finish reason, on which the stream must agree."""
        [choice] = self.server.post(CHAT, **body)["choices"]
        message, calls = choice["message"], choice["message"].get("tool_calls", [])
        chunks = [chunk["choices"][0] for chunk in self.server.stream(CHAT, **body)]
        deltas = [chunk["delta"] for chunk in chunks]
        for key in ["content", "reasoning"]:
            assert "".join(delta.get(key, "") for delta in deltas) == (message.get(key) or "")
        assert [chunk["finish_reason"] for chunk in chunks if chunk["finish_reason"]] == [
            choice["finish_reason"]
        ]
        streamed = [call for delta in deltas for call in delta.get("tool_calls", [])]
        assert [call.pop("index") for call in streamed] == list(range(len(calls)))
        ids = {call.pop("id") for call in calls + streamed}
        assert (len(ids), all(ids), streamed) == (2 * len(calls), True, calls)
        assert all(call["type"] == "function" for call in calls)
        return message["content"], message.get("reasoning"), parsed(calls), choice["finish_reason"]


def parsed(calls):
    return [(call["function"]["name"], json.loads(call["function"]["arguments"])) for call in calls]


@pytest.fixture(scope="module", params=sorted(FORMATS))
def stage(request, tmp_path_factory):
    call, tags = FORMATS[request.param]
    note, pick, wrong, unknown = (
        render(call, f={"name": name, "arguments": arguments})
        for name, arguments in [NOTE, PICK, ("pick", {"n": 7}), ("other", {})]
    )
    marked = "<|python_tag|>" if request.param == "llama" else ""
    scripts = {
        "one": pick,
        "note": note,
        "two": f"Sure.\n{marked}{note}\n{pick}",
        "thought": f"<think>hm</think>\n\n{pick}",
        "opened": f"Not {unknown}</think>\n\n{pick}",
        "wrong": wrong,
        "unknown": f"{unknown} is <no> call, nor is <tool_",
    }
    template = TEMPLATE.replace("CALL", call)
    folder = actor.checkpoint(tmp_path_factory.mktemp("actor"), template, tags, [*scripts.values()])
    with Server(folder) as server:
        yield Stage(server, template, scripts)


@pytest.mark.parametrize("strict", [False, True])
def test_calls_are_parsed(stage, strict):
    def reply(script, **body):
        return stage.reply(stage.cue(script, tools=tools(strict), **body))

    assert reply("one") == (None, None, [PICK], "tool_calls")
    assert reply("note") == (None, None, [NOTE], "tool_calls")
    assert reply("thought") == (None, "hm", [PICK], "tool_calls")
    _, thought, calls, _ = reply("opened", chat_template_kwargs={"enable_thinking": True})
    assert (thought, calls) == (stage.scripts["opened"].split("</think>")[0], [PICK])


def test_each_of_several_calls_has_its_own_index_and_id(stage):
    assert stage.reply(stage.cue("two")) == ("Sure.", None, [NOTE, PICK], "tool_calls")
    single = stage.cue("two", parallel_tool_calls=False)
    assert stage.reply(single) == ("Sure.", None, [NOTE], "tool_calls")


def test_what_only_looks_like_a_call_is_text(stage):
    assert stage.reply(stage.cue("unknown")) == (stage.scripts["unknown"], None, [], "stop")
    content, _, calls, reason = stage.reply(stage.cue("one", tool_choice="none"))
    assert ("pick" in content, calls, reason) == (True, [], "stop")


def test_a_strict_tool_cannot_be_called_wrongly(stage):
    assert stage.reply(stage.cue("wrong"))[2] == [("pick", {"n": 7})]
    assert stage.reply(stage.cue("wrong", tools=tools(strict=True)))[2] == [("pick", {"n": 1})]


def test_a_call_that_is_cut_off_leaks_no_markup(stage):
    for tool_choice, shortest in [("required", 1), ("auto", 11)]:
        body = stage.cue("one", tool_choice=tool_choice)
        whole = stage.server.post(CHAT, **body)["usage"]["completion_tokens"]
        for max_tokens in range(shortest, whole - 1, 4):
            content, _, calls, reason = stage.reply(body | {"max_tokens": max_tokens})
            assert (content or "", reason) == ("", "length")
            assert calls in ([], [PICK])


def test_an_answer_or_a_call_may_meet_a_response_format(stage):
    answer = {"guided_json": {"const": {"name": "Ada"}}, "temperature": 1, "seed": 1}
    assert stage.reply(stage.cue("one", **answer)) == (None, None, [PICK], "tool_calls")
    reply = stage.server.post(CHAT, messages=HI, tools=BOUNDED, n=16, **answer)
    contents = {choice["message"]["content"] for choice in reply["choices"]} - {None}
    assert {json.loads(content)["name"] for content in contents} == {"Ada"}


def allowed(mode, *names):
    subset = {"mode": mode, "tools": list(map(named, names))}
    return {"type": "allowed_tools", "allowed_tools": subset}


@pytest.mark.parametrize(
    ("body", "names", "reason"),
    [
        ({"tool_choice": "required"}, {"a", "a.b", "c", "none"}, "tool_calls"),
        ({"tool_choice": allowed("required", "c", "a")}, {"a", "c"}, "tool_calls"),
        ({"tool_choice": named("a.b")}, {"a.b"}, "stop"),
    ],
)
def test_a_promised_call_is_made(stage, body, names, reason):
    schemas = {tool["function"]["name"]: tool["function"].get("parameters", {}) for tool in BOUNDED}
    reply = stage.server.post(CHAT, messages=HI, tools=BOUNDED, n=24, seed=1, **body)
    called = set()
    for choice in reply["choices"]:
        assert (choice["message"]["content"], choice["finish_reason"]) == (None, reason)
        for name, arguments in parsed(choice["message"]["tool_calls"]):
            jsonschema.validate(arguments, schemas[name] | {"additionalProperties": False})
            called.add(name)
    assert called == names


def test_tools_that_are_not_allowed_are_not_called(stage):
    body = stage.cue("one", tools=[*tools(), BOUNDED[3]], tool_choice=allowed("auto", "none"))
    assert stage.reply(body | {"max_tokens": 100})[2][0] == ("none", {})


class Place(pydantic.BaseModel):
    city: Literal["Oslo", "Rome"]


class Trip(pydantic.BaseModel):
    to: Place
    days: int = pydantic.Field(ge=1, le=9)
    by: Literal["air", "sea"] | None


def test_the_sdk_runs_a_round_of_calls(stage):
    server, offered = stage.server, [openai.pydantic_function_tool(Trip)]
    chat = server.sdk().chat.completions
    body = {"model": server.name, "tools": offered, "tool_choice": "required", "seed": 5}
    message = chat.parse(messages=HI, **body).choices[0].message
    trips = [call.function.parsed_arguments for call in message.tool_calls]
    assert {type(trip) for trip in trips} == {Trip}
    with chat.stream(messages=HI, **body) as stream:
        done = [event for event in stream if event.type.endswith("function.arguments.done")]
    assert [event.parsed_arguments for event in done] == trips

    results = [{"role": "tool", "tool_call_id": c.id, "content": "ok"} for c in message.tool_calls]
    again = chat.create(messages=[*HI, message, *results], max_tokens=1, **body)
    calls = [{"function": {"name": "Trip", "arguments": trip.model_dump()}} for trip in trips]
    history = [*HI, {"role": "assistant", "tool_calls": calls}, *results]
    expected = server.tokenize(prompt=render(stage.template, messages=history, tools=offered))
    assert server.tokenize(messages=[*HI, message.to_dict(), *results], tools=offered) == expected
    assert again.usage.prompt_tokens == len(expected)


def test_too_many_parameters_are_refused_in_every_format(stage):
    names = [format(n, "x") for n in range(3000)]
    function = {
        "name": "f",
        "parameters": {"required": names, "additionalProperties": {"type": "string"}},
    }
    body = {"messages": HI, "tools": [{"type": "function", "function": function}]}
    error = stage.server.request("POST", CHAT, body | {"tool_choice": "required"}).error()
    assert "too complex" in error["message"]


def test_a_call_can_be_forced_where_the_template_has_no_tools(ouro):
    reply = ouro.post(CHAT, messages=HI, tools=BOUNDED, tool_choice=named("none"))
    assert parsed(reply["choices"][0]["message"]["tool_calls"]) == [("none", {})]


@pytest.mark.parametrize(
    ("param", "body"),
    [
        ("tool_choice", {"tool_choice": "always"}),
        ("tool_choice", {"tool_choice": named("missing")}),
        ("tool_choice", {"tools": []}),
        ("tools", {"tools": [named(f"f{n}") for n in range(513)]}),
        ("tools[0]", {"tools": [{"type": "custom", "custom": {"name": "f"}}]}),
        ("tools[0].function.name", {"tools": [named("two words")]}),
        ("tools[1].function.name", {"tools": [named("f"), named("f")]}),
        ("tools[1].function.parameters", {"tools": [named("z"), tool("f", True, x={"not": {}})]}),
    ],
)
def test_bad_tools_are_refused_by_name(ouro, param, body):
    body = {"messages": HI, "tools": BOUNDED, "tool_choice": "required"} | body
    assert ouro.request("POST", CHAT, body).error()["param"] == param
