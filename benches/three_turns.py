"""Holds a three-turn chat through the `openai` SDK, and reports what a user would wait for.

    python benches/three_turns.py ByteDance/Ouro-1.4B --quantize int8

It starts the server itself, on 127.0.0.1. Flags that it does not know go to `gyre serve`.
"""

import argparse
import re
import time
from dataclasses import dataclass
from pathlib import Path

import openai
from openai.types.chat import ChatCompletionMessageParam
from serving import serve

QUESTIONS = [
    "A train leaves at 9:40 and arrives at 13:05. How long does the journey take, in minutes?",
    "It stops twice, for seven minutes each time. How long is it moving?",
    "Now say that in one short sentence.",
]


@dataclass
class Turn:
    text: str
    prompt_tokens: int
    cached_tokens: int
    reply_tokens: int
    first_token_seconds: float
    seconds: float


def ask(
    client: openai.OpenAI, model: str, messages: list[ChatCompletionMessageParam], max_tokens: int
) -> Turn:
    began = time.monotonic()
    first_token = None
    text = ""
    usage = None
    for chunk in client.chat.completions.create(
        model=model,
        messages=messages,
        max_tokens=max_tokens,
        seed=0,
        stream=True,
        stream_options={"include_usage": True},
    ):
        usage = chunk.usage or usage
        for choice in chunk.choices:
            text += choice.delta.content or ""
            if choice.delta.content or getattr(choice.delta, "reasoning_content", None):
                first_token = first_token or time.monotonic()
    ended = time.monotonic()
    if usage is None or first_token is None:
        raise SystemExit("the reply had no text, or no usage")
    details = usage.prompt_tokens_details
    return Turn(
        text=text,
        prompt_tokens=usage.prompt_tokens,
        cached_tokens=(details.cached_tokens or 0) if details else 0,
        reply_tokens=usage.completion_tokens,
        first_token_seconds=first_token - began,
        seconds=ended - began,
    )


def peak_gib(pid: int) -> float:
    [kib] = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kib) / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("model")
    parser.add_argument("--binary", default="target/release/gyre")
    parser.add_argument("--max-tokens", type=int, default=32)
    arguments, flags = parser.parse_known_args()

    began = time.monotonic()
    with serve(arguments.binary, arguments.model, *flags, show_log=True) as (url, pid):
        print(f"start-up: {time.monotonic() - began:.1f} s")
        http_client = openai.DefaultHttpxClient(trust_env=False)
        client = openai.OpenAI(
            base_url=f"{url}/v1", api_key="unused", max_retries=0, http_client=http_client
        )
        print("prompt  cached  reply  first token  whole reply  tokens/s  after the first")
        messages: list[ChatCompletionMessageParam] = []
        for question in QUESTIONS:
            messages.append({"role": "user", "content": question})
            turn = ask(client, arguments.model, messages, arguments.max_tokens)
            messages.append({"role": "assistant", "content": turn.text})
            later_rate = (turn.reply_tokens - 1) / (turn.seconds - turn.first_token_seconds)
            print(
                f"{turn.prompt_tokens:6}{turn.cached_tokens:8}{turn.reply_tokens:7}"
                f"{turn.first_token_seconds:11.2f} s{turn.seconds:11.2f} s"
                f"{turn.reply_tokens / turn.seconds:10.2f}{later_rate:17.2f}",
                flush=True,
            )
        print(f"peak memory: {peak_gib(pid):.2f} GiB")


if __name__ == "__main__":
    main()
