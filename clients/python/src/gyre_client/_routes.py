"""Each route's arguments and reply, stated once for the blocking and the async client."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, Unpack

from openai.types.chat import ChatCompletionMessageParam

from .fields import (
    ChatFields,
    CompleteFields,
    GenerateFields,
    LikelihoodFields,
    Prompt,
    SolveFields,
)
from .replies import (
    Chat,
    ChatChunk,
    ChatMessage,
    Completion,
    Generation,
    Likelihood,
    Segment,
    Solution,
)

Reply = TypeVar("Reply")
Chunk = TypeVar("Chunk")


@dataclass
class Call(Generic[Reply, Chunk]):
    path: str  # Under /v1.
    body: dict[str, Any]
    reply: type[Reply]
    chunk: type[Chunk]


def complete(
    prompt: Prompt | Sequence[Prompt], **fields: Unpack[CompleteFields]
) -> Call[Completion, Completion]:
    """Continues a prompt, or each of several."""
    body = _body(CompleteFields, fields, prompt=prompt)
    return Call("/completions", body, Completion, Completion)


def chat(
    messages: Iterable[ChatCompletionMessageParam | ChatMessage], **fields: Unpack[ChatFields]
) -> Call[Chat, ChatChunk]:
    """Answers a conversation, which may hold the messages of earlier replies as they came."""
    body = _body(ChatFields, fields, messages=list(messages))
    return Call("/chat/completions", body, Chat, ChatChunk)


def generate(
    prompt: Prompt | None = None, **fields: Unpack[GenerateFields]
) -> Call[Generation, Generation]:
    """Continues one prompt or fills a template, and says how each token came about."""
    return Call("/generate", _body(GenerateFields, fields, prompt=prompt), Generation, Generation)


def likelihood(
    prompt: Prompt, completion: Prompt, **fields: Unpack[LikelihoodFields]
) -> Call[Likelihood, Likelihood]:
    """Scores a completion as if the model were writing it after the prompt."""
    body = _body(LikelihoodFields, fields, prompt=prompt, completion=completion)
    return Call("/likelihood", body, Likelihood, Likelihood)


def solve(
    puzzle: str | None = None, **fields: Unpack[SolveFields]
) -> Call[Solution, Segment | Solution]:
    """Solves a puzzle. A stream has the grid after each segment, and then the solution."""
    either: Any = Segment | Solution
    return Call("/solve", _body(SolveFields, fields, puzzle=puzzle), Solution, either)


def _body(known: type, fields: Mapping[str, Any], **inputs: object) -> dict[str, Any]:
    # The server ignores a field that it does not know, so it would never report a misspelling.
    if unknown := sorted(fields.keys() - known.__annotations__.keys()):
        raise TypeError(f"unexpected keyword {unknown[0]!r}; extra_body sends any field")
    body = {**inputs, **fields}
    extra = body.pop("extra_body", None) or {}
    return {key: _plain(value) for key, value in {**body, **extra}.items() if value is not None}


def _plain(value: object) -> Any:
    """Any mapping or sequence, as the dict or list that JSON can hold."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [_plain(item) for item in value]
    return value
