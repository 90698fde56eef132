"""langchain-openai, given only an address and a name."""

import asyncio
from typing import Literal

import pytest
from langchain_core.exceptions import ContextOverflowError
from langchain_openai import ChatOpenAI, OpenAI
from pydantic import BaseModel

from harness import GOLDENS, Server

TEMPLATE = """{{ tools | tojson }}
{% for message in messages %}{{ message.content or "" }}{% for call in message.tool_calls or [] %}
<tool_call>
{"name": "{{ call.function.name }}", "arguments": {{ call.function.arguments | tojson }}}
</tool_call>{% endfor %}{% endfor %}"""
TURNS = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Hi"}]


class Ferry(BaseModel):
    """Books a crossing."""

    port: Literal["Oban", "Mull"]
    car: bool


@pytest.fixture(scope="module")
def caller():
    """A model of random weights, whose template takes tools."""
    with Server(GOLDENS / "ouro", "--chat-template", TEMPLATE) as server:
        yield server


def connect(kind, server, **settings):
    return kind(base_url=f"{server.url}/v1", api_key="unused", model=server.name, **settings)


def test_a_chat_is_the_same_whole_streamed_and_async(ouro):
    direct = ouro.post("/v1/chat/completions", messages=TURNS, max_tokens=20, seed=3)
    chat = connect(ChatOpenAI, ouro, max_tokens=20, seed=3, stream_usage=True)
    first, *rest = chat.stream(TURNS)
    for reply in [chat.invoke(TURNS), sum(rest, first), asyncio.run(chat.ainvoke(TURNS))]:
        assert reply.content == direct["choices"][0]["message"]["content"] != ""
        assert reply.response_metadata["finish_reason"] == direct["choices"][0]["finish_reason"]
        assert reply.usage_metadata["total_tokens"] == direct["usage"]["total_tokens"]


def test_stock_settings_reach_the_depth(caller):
    def text(**settings):
        chat = connect(ChatOpenAI, caller, max_tokens=20, temperature=0, **settings)
        return chat.invoke(TURNS).content

    assert text(reasoning_effort="low") == text(extra_body={"depth": {"loops": 2}}) != text()


def test_a_batch_of_completions_keeps_its_order(ouro):
    prompts = ["Once upon", "The ferry left", "é 😀"]
    texts = [ouro.complete(prompt, max_tokens=12)["text"] for prompt in prompts]
    model = connect(OpenAI, ouro, max_tokens=12, temperature=0)
    assert model.batch(prompts) == texts
    assert "".join(model.stream(prompts[0])) == texts[0]


@pytest.mark.parametrize("method", ["json_schema", "function_calling"])
def test_structured_output_fills_a_model(caller, method):
    chat = connect(ChatOpenAI, caller, seed=1).with_structured_output(Ferry, method=method)
    assert isinstance(chat.invoke("Hi"), Ferry)


def test_a_tool_is_called_and_answered(caller):
    chat = connect(ChatOpenAI, caller, seed=1)
    bound = chat.bind_tools([Ferry], tool_choice="any", parallel_tool_calls=False)
    first, *rest = bound.stream("Hi")
    whole = bound.invoke("Hi")
    [call], [streamed] = whole.tool_calls, sum(rest, first).tool_calls
    assert Ferry(**call["args"]) == Ferry(**streamed["args"])
    result = {"role": "tool", "tool_call_id": call["id"], "content": "Booked"}
    reply = chat.invoke(["Hi", whole, result], max_tokens=1)
    assert reply.usage_metadata["output_tokens"] == 1


def test_too_long_a_chat_is_known_for_what_it_is(ouro):
    with pytest.raises(ContextOverflowError):
        connect(ChatOpenAI, ouro).invoke("a b " * 600)
