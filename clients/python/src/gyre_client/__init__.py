"""A typed client for the gyre inference server, on the `openai` SDK.

`gyre_client.fields` has the types of what a request takes, and `gyre_client.replies` those of what
comes back. Failures are the SDK's exceptions.
"""

from . import fields, replies
from ._client import AsyncGyre, Gyre
from .fields import Depth, Diffusion, Latent

__all__ = ["AsyncGyre", "Depth", "Diffusion", "Gyre", "Latent", "fields", "replies"]
