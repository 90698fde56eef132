"""Prints an answer as it is written."""

from gyre_client import Gyre

with Gyre() as gyre:
    question = "Why is the sea salty?"
    for chunk in gyre.chat.stream([{"role": "user", "content": question}], max_tokens=64, seed=1):
        print(chunk.choices[0].delta.content or "", end="", flush=True)
    print()
