"""Lets easy tokens of a looped model stop early, and shows what that saved."""

from gyre_client import Gyre

with Gyre() as gyre:
    reply = gyre.generate("The ferry left", max_tokens=12, temperature=0, depth={"threshold": 0.5})

assert reply.compute is not None
print(reply.text)
print("loops:", reply.trace.loops)
print("core passes saved:", reply.compute.core_passes_saved)
