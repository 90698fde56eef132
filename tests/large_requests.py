"""Requests just under each of the limits in docs/limits.md, for the soak in test_soak_limits.py."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from random import Random

from harness import GOLDENS, ROOT, Json, variant

SECONDS = float(os.environ.get("GYRE_SOAK_SECONDS", 20))
COMPLETIONS, CHAT, SOLVE = "/v1/completions", "/v1/chat/completions", "/v1/solve"
GENERATE, STREAM = "vllm.Inference/Generate", "vllm.Inference/GenerateStream"
GYRE_STREAM, SOLVE_STREAM = "gyre.v1.Gyre/GenerateStream", "gyre.v1.Gyre/SolveStream"
MAX_BODY_BYTES = 8 << 20
CONTEXTS = {"plain": 32768, "looped": 4096}
PUZZLE = "1... ..2. .3.. ...4"
HI = [{"role": "user", "content": "Hi"}]
# Each byte is a word, which is the most that tokenising can cost.
DIGITS = "1,2,3,4,5,6,7,8,9,0 "
# A lexer for this has millions of states, and grows by some with every token.
GROWING_REGEX = ".*[aeiou].{20}"
# It lists only the names of tools, so that 512 of them fit the context.
CHAT_TEMPLATE = """\
{% for tool in tools or [] %}{{ tool.function.name }} {% endfor %}
{% for message in messages %}{{ message.role }}: {{ message.content }}
{% for call in message.tool_calls or [] %}<tool_call>
{"name": "{{ call.function.name }}", "arguments": {{ call.function.arguments | tojson }}}
</tool_call>{% endfor %}{% endfor %}assistant:"""


def checkpoints(folder: Path) -> dict[str, object]:
    """The models that the requests ask for, by their served names."""

    def context(name: str) -> Json:
        return {"max_position_embeddings": CONTEXTS[name]}

    chat = {"chat_template": CHAT_TEMPLATE}
    return {
        "plain": variant("llama", folder, config=context("plain"), tokenizer_config=chat),
        "looped": variant("ouro", folder, config=context("looped")),
        "masked": GOLDENS / "llada",
        "latent": GOLDENS / "mux",
        "sudoku": "demo-solver",
    }


@dataclass(frozen=True)
class LargeRequest:
    # An HTTP path, or a gRPC method.
    route: str
    # Only a stream may be so costly that no test could wait for its end.
    body: Json | bytes
    # How many are sent at once.
    copies: int = 1
    # Words of the error that it must get, if it is under one limit but over another.
    refusal: str | None = None


Maker = Callable[[Random], LargeRequest]
MAKERS: list[Maker] = []


def maker(make: Maker) -> Maker:
    MAKERS.append(make)
    return make


def token_ids(dice: Random, count: int) -> list[int]:
    return dice.choices(range(10, 250), k=count)


def padded(body: Json) -> bytes:
    """The body, with as much white space after it as the limit allows."""
    return json.dumps(body).encode().ljust(MAX_BODY_BYTES)


def long_text(piece: str) -> str:
    """Nearly as many repeats of `piece` as fit a body."""
    return piece * ((MAX_BODY_BYTES - 1000) // (len(json.dumps(piece)) - 2))


def completion_stream(model: str, dice: Random, **fields: object) -> Json:
    body = {"model": model, "prompt": token_ids(dice, 8), "seed": dice.getrandbits(32)}
    return body | {"stream": True, "ignore_eos": True} | fields


def stop_strings(dice: Random) -> list[str]:
    return [f"{dice.getrandbits(32):08x}" * 512 for _ in range(256)]


def large_enum(dice: Random) -> Json:
    """A schema of 126 KiB, which no earlier request has left in the cache."""
    return {"enum": [f"{dice.getrandbits(40):010x}" for _ in range(9900)]}


# Bodies, parsing and tokenising.


@maker
def chat_of_8_mib(dice: Random) -> LargeRequest:
    body = {"messages": [{"role": "user", "content": long_text(DIGITS)}]}
    return LargeRequest(CHAT, body, copies=2, refusal="maximum context length")


@maker
def grpc_text_of_8_mib(dice: Random) -> LargeRequest:
    body = {"text": long_text(DIGITS)}
    return LargeRequest(GENERATE, body, copies=2, refusal="maximum context length")


@maker
def many_texts_of_64_kb(dice: Random) -> LargeRequest:
    body = {"model": "looped", "prompt": DIGITS * 3200}
    return LargeRequest(COMPLETIONS, body, copies=32, refusal="maximum context length")


@maker
def long_text_to_tokenize(dice: Random) -> LargeRequest:
    """All 8 MiB would outlast a short soak, so only one of five minutes or more sends them."""
    prose = (ROOT / "tests" / "prose.txt").read_text()[:3000]
    return LargeRequest(
        "/tokenize", {"prompt": long_text(prose)[: int(MAX_BODY_BYTES * SECONDS / 300)]}
    )


@maker
def token_ids_in_8_mib(dice: Random) -> LargeRequest:
    prompts = [token_ids(dice, 1000)] * 1024
    return LargeRequest(COMPLETIONS, padded(completion_stream("plain", dice, prompt=prompts)))


@maker
def one_digit_ids_in_8_mib(dice: Random) -> LargeRequest:
    body = b'{"prompt": [' + b"1," * (MAX_BODY_BYTES // 2 - 10) + b"1]}"
    return LargeRequest(COMPLETIONS, body, copies=2, refusal="--request-memory")


@cache
def nested_chat(num_nests: int) -> bytes:
    """A chat of 8 MiB, with this many lists that each reach the 127th level."""
    nests = ",".join(["[" * 123 + "]" * 123] * num_nests)
    message = f'{{"role": "user", "content": "Hi", "extra": [{nests}]}}'
    return f'{{"max_tokens": 1, "messages": [{message}]}}'.encode().ljust(MAX_BODY_BYTES)


@maker
def nested_json_that_fits_the_budget(dice: Random) -> LargeRequest:
    return LargeRequest(CHAT, nested_chat(400), copies=2)


@maker
def nested_json_of_8_mib(dice: Random) -> LargeRequest:
    return LargeRequest(CHAT, nested_chat(33_900), refusal="--request-memory")


# Sequences and replies.


@maker
def most_samples(dice: Random) -> LargeRequest:
    body = completion_stream("looped", dice, n=128, max_tokens=4000, logprobs=20)
    return LargeRequest(COMPLETIONS, body)


@maker
def grpc_most_samples(dice: Random) -> LargeRequest:
    body = {
        "text": "Once",
        "temperature": 1,
        "sampling": {"num_sequences": 128, "seed": dice.getrandbits(32)},
        "stopping": {"max_new_tokens": 30000, "ignore_eos": True},
        "response": {"output_logprobs": True, "output_candidates": {"top_n": 20}},
    }
    return LargeRequest(STREAM, body)


@maker
def most_prompts_scored(dice: Random) -> LargeRequest:
    prompts = [token_ids(dice, 24) for _ in range(1024)]
    body = {"prompt": prompts, "echo": True, "logprobs": 20, "max_tokens": 0}
    return LargeRequest(COMPLETIONS, body)


@maker
def largest_scored_echo(dice: Random) -> LargeRequest:
    """It is charged nearly all that one reply may hold, so the second copy has to wait."""
    prompts = [token_ids(dice, 256)] * 1024
    body = completion_stream("plain", dice, prompt=prompts, echo=True, logprobs=20, max_tokens=1)
    return LargeRequest(COMPLETIONS, body, copies=2)


@maker
def full_context(dice: Random) -> LargeRequest:
    model = dice.choice(["plain", "looped"])
    prompt = token_ids(dice, CONTEXTS[model] - 16)
    body = completion_stream(model, dice, prompt=prompt, max_tokens=16)
    return LargeRequest(COMPLETIONS, body, copies=2)


@maker
def grpc_full_context_scored(dice: Random) -> LargeRequest:
    body = {
        "model": "looped",
        "token_ids": {"ids": token_ids(dice, CONTEXTS["looped"] - 1)},
        "stopping": {"max_new_tokens": 1},
        "response": {"prompt_logprobs": True, "prompt_candidates": {"top_n": 20}},
    }
    return LargeRequest(STREAM, body, copies=2)


@maker
def grpc_many_calls_on_one_connection(dice: Random) -> LargeRequest:
    body = {"model": "latent", "text": "Once", "stopping": {"max_new_tokens": 2}}
    return LargeRequest(GENERATE, body, copies=256)


@maker
def full_lists_and_penalties(dice: Random) -> LargeRequest:
    # The vocabulary is small, so ids are repeated. In JSON, leading zeros make them distinct keys.
    biases = {"0" * zeros + str(token): 0.5 for zeros in range(16) for token in range(256)}
    lists = {"stop": stop_strings(dice), "stop_token_ids": [5] * 1024, "logit_bias": biases}
    penalties = {"repetition_penalty": 1.1, "frequency_penalty": 0.1}
    body = completion_stream("plain", dice, n=16, max_tokens=30000) | lists | penalties
    return LargeRequest(COMPLETIONS, body, copies=10)


@maker
def grpc_full_lists(dice: Random) -> LargeRequest:
    lists = {"stop_strings": stop_strings(dice), "stop_token_ids": [5] * 1024}
    body = {"text": "Once", "stopping": lists | {"max_new_tokens": 30000, "ignore_eos": True}}
    return LargeRequest(STREAM, body, copies=4)


# Grammars.


def constrained_stream(dice: Random, **fields: object) -> Json:
    return completion_stream("plain", dice, ignore_eos=False, max_tokens=200, **fields)


@maker
def largest_schema(dice: Random) -> LargeRequest:
    return LargeRequest(COMPLETIONS, constrained_stream(dice, guided_json=large_enum(dice), n=128))


@maker
def grpc_largest_schema(dice: Random) -> LargeRequest:
    body = {"model": "looped", "text": "Once", "decoding": {"json": json.dumps(large_enum(dice))}}
    return LargeRequest(STREAM, body, copies=4)


@maker
def schema_of_many_properties(dice: Random) -> LargeRequest:
    names = [f"field_{dice.getrandbits(32):08x}" for _ in range(1500)]
    schema = {"properties": {name: {"type": "string"} for name in names}, "required": names}
    return LargeRequest(COMPLETIONS, constrained_stream(dice, guided_json=schema))


@maker
def growing_regex(dice: Random) -> LargeRequest:
    body = constrained_stream(dice, guided_regex=GROWING_REGEX, n=128)
    return LargeRequest(COMPLETIONS, body, copies=2)


@maker
def most_tools(dice: Random) -> LargeRequest:
    def tool(name: str) -> Json:
        parameters = {"type": "object", "properties": {name: {"type": "integer"}}}
        function = {"name": name, "parameters": parameters, "strict": True}
        return {"type": "function", "function": function}

    prefix = f"{dice.getrandbits(16):x}"
    tools = [tool(f"f{prefix}_{index}") for index in range(512)]
    body = {"messages": HI, "tools": tools, "tool_choice": "required", "max_tokens": 64}
    return LargeRequest(CHAT, body | {"stream": True})


# Compute and activations.


@maker
def most_compute(dice: Random) -> LargeRequest:
    """48 canvases of 1,440 rows, with a step for each mask, are 99 million core passes."""
    diffusion = {"steps": 1432, "block": 1432}
    body = completion_stream("masked", dice, n=48, max_tokens=1432, diffusion=diffusion)
    return LargeRequest(COMPLETIONS, body)


@maker
def largest_canvas(dice: Random) -> LargeRequest:
    """It takes nearly all of one model's share of the activation memory."""
    length = 2040
    diffusion = {"steps": 8, "block": length}
    body = completion_stream("masked", dice, max_tokens=length, diffusion=diffusion)
    return LargeRequest(COMPLETIONS, body, copies=2)


@maker
def most_beams(dice: Random) -> LargeRequest:
    diffusion = {"beams": 16, "block": 8}
    body = completion_stream("masked", dice, max_tokens=64, diffusion=diffusion)
    return LargeRequest(COMPLETIONS, body, copies=4)


@maker
def grpc_idle_steps(dice: Random) -> LargeRequest:
    request = {
        "model": "masked",
        "text": "a",
        "temperature": 1,
        "sampling": {"num_sequences": 4},
        "stopping": {"max_new_tokens": 1},
    }
    diffusion = {"steps": 65536, "reveal": "timestep", "beams": 16}
    return LargeRequest(GYRE_STREAM, {"request": request, "controls": {"diffusion": diffusion}})


@maker
def many_elbo_samples(dice: Random) -> LargeRequest:
    texts = {"prompt": token_ids(dice, 4), "completion": token_ids(dice, 12)}
    body = {"model": "masked", "method": "elbo", "diffusion": {"samples": 1024}}
    return LargeRequest("/v1/likelihood", body | texts, copies=2)


@maker
def many_thoughts(dice: Random) -> LargeRequest:
    body = completion_stream("latent", dice, n=128, max_tokens=1000, trace=True)
    return LargeRequest(COMPLETIONS, body | {"prompt": "1+1", "latent": {"steps": 64}})


@maker
def most_restarts(dice: Random) -> LargeRequest:
    search = {"restarts": 1024, "segments": 1024, "noise": 0.1, "trace": True}
    return LargeRequest(SOLVE, {"puzzle": PUZZLE, "stream": True} | search, copies=4)


@maker
def grpc_many_particles(dice: Random) -> LargeRequest:
    body = {"puzzle": {"text": PUZZLE}, "search": {"particles": 256, "segments": 1024}}
    return LargeRequest(SOLVE_STREAM, body, copies=2)
