"""A published chat model, by its hub id and through the stock SDK, against transformers.

`record_smollm2.py` wrote the stored answers.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from harness import ONLINE, Server

RECORDING = json.loads(Path(__file__).with_name("smollm2.json").read_text(encoding="utf-8"))
MODEL = RECORDING["model"]
TURNS = {name: turn for name, turn in RECORDING.items() if isinstance(turn, dict)}
# In f32 both sides compute on the same weights, and differ only in the order of their sums, which
# moves a logprob by less than 1e-4.
F32_TOLERANCE = 5e-4
BLOCK_TOKENS = 16


@pytest.fixture(scope="module")
def in_f32():
    with Server(MODEL, "--dtype", "f32", "--device", "cpu", env=ONLINE) as server:
        yield server


@pytest.fixture(scope="module")
def in_bf16():
    """The checkpoint is in bf16, so that is its default."""
    with Server(MODEL, "--device", "cpu", env=ONLINE) as server:
        yield server


def chat(server, turn, cache_salt):
    """The greedy reply. Only requests with the same salt share cached prompts."""
    return server.sdk().chat.completions.create(
        model=MODEL,
        messages=turn["messages"],
        temperature=0,
        max_tokens=RECORDING["max_tokens"],
        logprobs=True,
        top_logprobs=len(turn["top_logprobs"][0]),
        extra_body={"return_token_ids": True, "cache_salt": cache_salt},
    )


def assert_as_recorded(reply, turn):
    [choice] = reply.choices
    assert choice.token_ids == turn["token_ids"]
    assert (choice.message.content, choice.finish_reason) == (turn["text"], turn["finish_reason"])
    assert reply.usage.prompt_tokens == len(turn["prompt_ids"])
    assert reply.usage.completion_tokens == len(turn["token_ids"])
    expected = np.array(turn["top_logprobs"])
    scored = choice.logprobs.content
    chosen = [token.logprob for token in scored]
    likeliest = [[rival.logprob for rival in token.top_logprobs] for token in scored]
    np.testing.assert_allclose(chosen, expected[:, 0], rtol=0, atol=F32_TOLERANCE)
    np.testing.assert_allclose(likeliest, expected, rtol=0, atol=F32_TOLERANCE)


@pytest.mark.parametrize("name", TURNS)
def test_the_chat_template_gives_the_same_prompt(in_f32, name):
    assert in_f32.tokenize(messages=TURNS[name]["messages"]) == TURNS[name]["prompt_ids"]


@pytest.mark.parametrize("name", TURNS)
def test_greedy_tokens_and_logprobs_agree_in_f32(in_f32, name):
    reply = chat(in_f32, TURNS[name], cache_salt=name)
    assert reply.usage.prompt_tokens_details.cached_tokens == 0
    assert_as_recorded(reply, TURNS[name])


def test_the_end_token_ends_a_reply_and_is_not_in_its_text(in_f32):
    turn = TURNS["capitals, turn 1"]
    [choice] = chat(in_f32, turn, cache_salt="end").choices
    assert len(choice.token_ids) < RECORDING["max_tokens"]
    assert choice.token_ids[-1] == RECORDING["end_token"]
    assert (choice.message.content, choice.finish_reason) == (turn["text"], "stop")


def test_characters_of_several_tokens_stream_whole(in_f32):
    turn = TURNS["non-ascii, turn 1"]
    chunks = in_f32.sdk().chat.completions.create(
        model=MODEL, messages=turn["messages"], temperature=0, max_tokens=32, stream=True
    )
    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == turn["text"]


@pytest.mark.parametrize("conversation", ["capitals", "long"])
def test_later_turns_come_from_the_prefix_cache(in_f32, conversation):
    seen = 0
    for turn in (turn for name, turn in TURNS.items() if name.startswith(conversation)):
        reply = chat(in_f32, turn, cache_salt=conversation)
        cached = reply.usage.prompt_tokens_details.cached_tokens
        assert seen // BLOCK_TOKENS * BLOCK_TOKENS <= cached < len(turn["prompt_ids"])
        assert_as_recorded(reply, turn)
        seen = len(turn["prompt_ids"])
    assert cached > 0


def test_bf16_is_as_close_to_f32_as_it_is_in_transformers(in_bf16):
    """No two programs round alike in bf16, so each is measured against the answer in f32.

    transformers rounds every activation. gyre rounds only the operands of products and the KV
    cache, so its error must be no larger, at the worst token (0.13) and on average (0.015). The
    tokens are given, since a near tie could otherwise send the reply another way.
    """
    ours, theirs = [], []
    for turn in TURNS.values():
        body = {"model": MODEL, "prompt": turn["prompt_ids"], "completion": turn["token_ids"]}
        scored = in_bf16.sdk().post("/likelihood", body=body, cast_to=object)
        exact = np.array(turn["top_logprobs"])[:, 0]
        ours.extend(abs(scored["token_logprobs"] - exact))
        theirs.extend(abs(turn["bf16_logprobs"] - exact))
    assert F32_TOLERANCE < max(ours) <= max(theirs)
    assert np.mean(ours) <= np.mean(theirs)


def test_a_chat_with_no_near_tie_is_the_same_in_bf16(in_bf16):
    turn = TURNS["capitals, turn 2"]
    assert min(best - second for best, second, *_ in turn["top_logprobs"]) > 1
    [choice] = chat(in_bf16, turn, cache_salt="bf16").choices
    assert (choice.token_ids, choice.finish_reason) == (turn["token_ids"], "stop")
