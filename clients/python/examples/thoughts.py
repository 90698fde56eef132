"""Lets a latent model think for three steps, and shows what each thought reads as."""

from gyre_client import Gyre

with Gyre() as gyre:
    question = "What is 3 times 6?"
    reply = gyre.generate(question, max_tokens=8, temperature=0, latent={"steps": 3}, trace=True)

for thoughts in reply.trace.thoughts or []:
    for thought in thoughts:
        print("thought:", thought.hint[0].token)
print(reply.text)
