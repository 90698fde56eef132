"""langchain-openai, given only an address and a name."""

import asyncio

import pytest
from langchain_core.exceptions import ContextOverflowError
from langchain_openai import ChatOpenAI, OpenAI

TURNS = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Hi"}]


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


def test_stock_settings_reach_the_depth(ouro):
    def text(**settings):
        chat = connect(ChatOpenAI, ouro, max_tokens=20, temperature=0, **settings)
        return chat.invoke(TURNS).content

    assert text(reasoning_effort="low") == text(extra_body={"depth": {"loops": 2}}) != text()


def test_a_batch_of_completions_keeps_its_order(ouro):
    prompts = ["Once upon", "The ferry left", "é 😀"]
    texts = [ouro.complete(prompt, max_tokens=12)["text"] for prompt in prompts]
    model = connect(OpenAI, ouro, max_tokens=12, temperature=0)
    assert model.batch(prompts) == texts
    assert "".join(model.stream(prompts[0])) == texts[0]


def test_too_long_a_chat_is_known_for_what_it_is(ouro):
    with pytest.raises(ContextOverflowError):
        connect(ChatOpenAI, ouro).invoke("a b " * 600)
