"""Writes `smollm2.json`: what transformers answers to a few chats with SmolLM2-135M-Instruct.

The tests do not need torch. Install it and transformers in an environment of their own, then:

    python tests/record_smollm2.py
"""

# mypy: disable-error-code="import-not-found"

import json
from pathlib import Path
from typing import Any

import torch
import transformers

Json = dict[str, Any]

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
RECORDING = Path(__file__).with_name("smollm2.json")
MAX_TOKENS = 24
TOP_LOGPROBS = 3
# Each greedy token must lead by this much, so that rounding in f32 cannot pick another.
CLEARANCE = 0.005

TIMETABLE = "\n".join(
    f"Ferry {number} leaves pier {number * 7 % 5 + 1} for {town} at {5 + number}:{number * 3:02}."
    for number, town in enumerate(
        ["Oban", "Mull", "Iona", "Skye", "Islay", "Jura", "Barra", "Tiree", "Coll"] * 2, start=1
    )
)
# Each conversation's system prompt, if it has one, and the user's turns.
CONVERSATIONS: dict[str, tuple[str | None, list[str]]] = {
    "capitals": (None, ["What is the capital of France?", "And of Italy?", "Which is larger?"]),
    "system": ("You are a poet. Answer in rhyme.", ["Describe the sea."]),
    "non-ascii": (None, ["Repeat exactly: Grüße aus Köln, 東京 😀"]),
    "long": (None, [f"{TIMETABLE}\n\nWhere does ferry 4 go?", "And ferry 12?"]),
}


def reply_scores(model: Any, prompt: list[int], reply: list[int]) -> Any:
    """The log-probabilities at each token of a reply, from one pass with no cache."""
    logits = model(torch.tensor([prompt + reply[:-1]]), logits_to_keep=len(reply)).logits[0]
    return logits.float().log_softmax(-1)


def rounded(values: Any) -> list[float]:
    return [round(value, 5) for value in values.tolist()]


def answer(tokenizer: Any, in_f32: Any, in_bf16: Any, messages: list[Json]) -> Json:
    inputs = tokenizer.apply_chat_template(
        messages, add_generation_prompt=True, return_dict=True, return_tensors="pt"
    )
    prompt = inputs["input_ids"][0].tolist()
    output = in_f32.generate(**inputs, do_sample=False, max_new_tokens=MAX_TOKENS)
    reply = output[0, len(prompt) :].tolist()
    top = reply_scores(in_f32, prompt, reply).topk(TOP_LOGPROBS)
    assert top.indices[:, 0].tolist() == reply
    assert (top.values[:, 0] - top.values[:, 1]).min() > CLEARANCE, messages
    return {
        "messages": list(messages),
        "prompt_ids": prompt,
        "token_ids": reply,
        "text": tokenizer.decode(reply, skip_special_tokens=True),
        "finish_reason": "stop" if reply[-1] == tokenizer.eos_token_id else "length",
        "top_logprobs": [rounded(row) for row in top.values],
        "bf16_logprobs": rounded(reply_scores(in_bf16, prompt, reply)[range(len(reply)), reply]),
    }


def main() -> None:
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    in_f32, in_bf16 = (
        transformers.AutoModelForCausalLM.from_pretrained(
            MODEL, dtype=dtype, attn_implementation="eager"
        )
        for dtype in [torch.float32, torch.bfloat16]
    )
    recording: Json = {
        "model": MODEL,
        "recorded with": f"transformers {transformers.__version__}, torch {torch.__version__}",
        "max_tokens": MAX_TOKENS,
        "end_token": tokenizer.eos_token_id,
    }
    for name, (system, questions) in CONVERSATIONS.items():
        messages = [{"role": "system", "content": system}] if system else []
        for number, question in enumerate(questions, start=1):
            messages.append({"role": "user", "content": question})
            with torch.no_grad():
                turn = answer(tokenizer, in_f32, in_bf16, messages)
            recording[f"{name}, turn {number}"] = turn
            messages.append({"role": "assistant", "content": turn["text"]})
    lines = (
        f"{json.dumps(name)}: {json.dumps(value, ensure_ascii=False)}"
        for name, value in recording.items()
    )
    RECORDING.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
