"""`/v1/chat/completions`: messages in, templates, and reasoning out."""

import pytest

from harness import GOLDENS, Server, variant

ROUTE = "/v1/chat/completions"
HI = [{"role": "user", "content": "Hi"}]
THINK, END_THINK = 3, 4
TOOLS = [{"type": "function", "function": {"name": "f", "description": "<é>", "parameters": {}}}]
CALL = {"id": "1", "type": "function", "function": {"name": "f", "arguments": '{"z":1,"a":"&"}'}}
TOOL_TURNS = [
    *HI,
    {"role": "assistant", "content": None, "tool_calls": [CALL]},
    {"role": "tool", "tool_call_id": "1", "content": "2"},
]
TOOL_TEMPLATE = """\
{{ tools | tojson }}
{% for m in messages %}
  {% if m.tool_calls %}
{{ m.tool_calls[0].function.arguments | tojson }}
  {% else %}
{{ m.tool_call_id }}:{{ m.content }}
  {% endif %}
{% endfor %}"""


def rendered(server, messages=HI, **body):
    return server.post("/detokenize", tokens=server.tokenize(messages=messages, **body))["prompt"]


def test_the_sdk_gets_a_whole_reply(llama):
    z = llama.token("z")
    reply = llama.sdk().chat.completions.create(
        model=llama.name, messages=HI, max_tokens=9, max_completion_tokens=3, logit_bias={z: 100}
    )
    assert reply.id.startswith("chatcmpl-")
    assert reply.object == "chat.completion"
    assert reply.usage.prompt_tokens == len(llama.tokenize(messages=HI))
    message = {"role": "assistant", "content": "zzz", "refusal": None}
    assert reply.to_dict()["choices"] == [
        {"index": 0, "message": message, "logprobs": None, "finish_reason": "length"}
    ]


def test_a_reply_may_fill_the_context(llama):
    assert llama.post(ROUTE, messages=HI, ignore_eos=True)["usage"]["total_tokens"] == 512


def test_a_stream_opens_with_the_role_and_ends_once_for_each_choice(llama):
    body = {"max_tokens": 2, "n": 3, "logit_bias": {llama.token("z"): 100}}
    chunks = llama.stream(ROUTE, messages=HI, **body)
    assert {chunk["object"] for chunk in chunks} == {"chat.completion.chunk"}
    for index in range(3):
        own = [part for chunk in chunks for part in chunk["choices"] if part["index"] == index]
        assert [(part["delta"], part["finish_reason"]) for part in own] == [
            ({"role": "assistant", "content": ""}, None),
            ({"content": "z"}, None),
            ({"content": "z"}, None),
            ({}, "length"),
        ]


def test_the_sdk_assembles_a_stream_into_the_whole_reply(ouro):
    body = {"model": ouro.name, "messages": HI, "max_tokens": 60, "n": 2, "seed": 1}
    body |= {"logprobs": True, "top_logprobs": 2, "extra_body": {"trace": True}}
    whole = ouro.sdk().chat.completions.create(**body)
    with ouro.sdk().chat.completions.stream(**body, stream_options={"include_usage": True}) as live:
        joined = live.until_done().current_completion_snapshot
    cached = {"prompt_tokens_details"}
    assert joined.usage.model_dump(exclude=cached) == whole.usage.model_dump(exclude=cached)
    for got, expected in zip(joined.choices, whole.choices, strict=True):
        assert got.message.role == "assistant"
        assert got.message.content == expected.message.content
        assert got.logprobs.to_dict() == expected.logprobs.to_dict()


def test_choices_begin_in_order(ouro):
    for _ in range(10):
        chunks = ouro.stream(ROUTE, messages=HI, max_tokens=3, n=16)
        begun = dict.fromkeys(chunk["choices"][0]["index"] for chunk in chunks)
        assert list(begun) == list(range(16))


def test_the_text_is_the_bytes_of_the_tokens(llama):
    specials = dict.fromkeys(range(267, 272), -100)
    body = {"max_tokens": 200, "n": 8, "seed": 0, "temperature": 2, "logit_bias": specials}
    for choice in llama.post(ROUTE, messages=HI, logprobs=True, **body)["choices"]:
        entries = choice["logprobs"]["content"]
        assert all(entry["top_logprobs"] == [] for entry in entries)
        raw = bytes(byte for entry in entries for byte in entry["bytes"])
        assert choice["message"]["content"] == raw.decode(errors="replace")


def test_the_template_alone_writes_the_bos(llama):
    messages = [
        {"role": "developer", "content": " Be brief. "},
        {"role": "user", "content": [{"type": "text", "text": text} for text in "ab"], "name": "n"},
    ]
    assert rendered(llama, messages) == (
        "<|begin_of_text|><|start_header_id|>system<|end_header_id|>\n\nBe brief.<|eot_id|>"
        "<|start_header_id|>user<|end_header_id|>\n\na\nb<|eot_id|>"
        "<|start_header_id|>assistant<|end_header_id|>\n\n"
    )


def test_the_last_message_can_be_continued(ouro, llama):
    messages = [*HI, {"role": "assistant", "content": "Well, "}]
    assert rendered(ouro, messages, continue_final_message=True).endswith("assistant\nWell, ")
    assert rendered(llama, messages, continue_final_message=True).endswith("\n\nWell,")
    assert rendered(ouro, messages, add_generation_prompt=False).endswith("Well, <|im_end|>\n")


def test_the_end_of_a_turn_stops_a_chat_though_no_config_names_it(ouro):
    def finish_reason(token, **body):
        reply = ouro.post(ROUTE, messages=HI, max_tokens=2, logit_bias={token: 100}, **body)
        return reply["choices"][0]["finish_reason"]

    end_of_turn = ouro.token("<|im_end|>")
    assert finish_reason(end_of_turn) == finish_reason(ouro.token("<|endoftext|>")) == "stop"
    assert finish_reason(end_of_turn, ignore_eos=True) == "length"
    assert ouro.complete(logit_bias={end_of_turn: 100})["finish_reason"] == "length"


def test_a_turn_of_only_tool_calls_suits_a_template_that_needs_text(ouro):
    assert "<|im_start|>assistant\n<|im_end|>\n<|im_start|>tool\n2" in rendered(ouro, TOOL_TURNS)


def test_tools_and_their_history_reach_the_template(tmp_path):
    named = {"default": "plain", "tool_use": TOOL_TEMPLATE}
    templates = [{"name": name, "template": source} for name, source in named.items()]
    with Server(variant("ouro", tmp_path, tokenizer_config={"chat_template": templates})) as server:
        assert rendered(server, TOOL_TURNS, tools=TOOLS).splitlines() == [
            '[{"type": "function", "function": {"name": "f", "description": "<é>", '
            '"parameters": {}}}]',
            ":Hi",
            '{"z": 1, "a": "&"}',
            "1:2",
        ]
        assert rendered(server) == rendered(server, tools=TOOLS, tool_choice="none") == "plain"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_template_file_takes_precedence(tmp_path, encoding):
    folder = variant("ouro", tmp_path)
    source = "{% for m in messages %}\r\n{{ m.content }}é\r\n{% endfor %}\r\n"
    (folder / "chat_template.jinja").write_bytes(source.encode(encoding))
    with Server(folder) as server:
        assert rendered(server) == "Hié\n"
    with Server(GOLDENS / "llama", "--chat-template", folder / "chat_template.jinja") as server:
        assert rendered(server) == "Hié\n"


def test_a_templates_refusal_is_the_requests_fault():
    with Server(GOLDENS / "llama", "--chat-template", "{{ raise_exception('no way') }}") as server:
        error = server.request("POST", ROUTE, {"messages": HI}).error()
    assert error["param"] == "messages"
    assert "no way" in error["message"]


def test_past_reasoning_is_accepted_under_either_name():
    with Server(GOLDENS / "qwen3", "--chat-template", "{{ messages[1].reasoning_content }}") as own:
        for key in ["reasoning", "reasoning_content"]:
            assert rendered(own, [*HI, {"role": "assistant", "content": "", key: "hm"}]) == "hm"


@pytest.mark.parametrize("opened", [False, True])
def test_reasoning_is_split_from_the_answer(ouro, opened):
    z = ouro.token("z")
    body = {"messages": HI, "max_tokens": 8, "temperature": 2, "return_token_ids": True}
    body |= {"logit_bias": dict.fromkeys([z, THINK, END_THINK], 100)}
    body |= {"chat_template_kwargs": {"enable_thinking": opened}}
    with_both = 0
    for seed in range(60):
        reply = ouro.post(ROUTE, **body, seed=seed)
        [choice] = reply["choices"]
        ids = choice["token_ids"]
        first = next((at for at, token in enumerate(ids) if token != END_THINK), 0)
        start = 0 if opened else first if ids[first] == THINK else len(ids)
        end = ids.index(END_THINK, start) + 1 if END_THINK in ids[start:] else len(ids)
        reasoning = "z" * ids[start:end].count(z)
        expected = {"content": "z" * (ids.count(z) - len(reasoning))}
        expected |= dict.fromkeys(["reasoning", "reasoning_content"], reasoning)

        deltas = [chunk["choices"][0]["delta"] for chunk in ouro.stream(ROUTE, **body, seed=seed)]
        for key, text in expected.items():
            assert choice["message"].get(key, "") == text
            assert "".join(delta.get(key, "") for delta in deltas) == text
        assert reply["usage"]["completion_tokens_details"]["reasoning_tokens"] == end - start
        with_both += all(expected.values())
    assert with_both
