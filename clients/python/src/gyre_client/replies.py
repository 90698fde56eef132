"""What comes back: the SDK's types with gyre's additions, and the replies of gyre's own routes.

A field that a newer server adds is kept, as an attribute without a type.
"""

from typing import Literal

from openai import BaseModel, types
from openai.types.chat import ChatCompletionMessage, chat_completion, chat_completion_chunk
from openai.types.completion_choice import Logprobs


class Compute(BaseModel):
    """What a reply cost, over all its choices, and the rules that were in force."""

    core_passes: int
    core_passes_saved: int
    mean_loops: float | None
    forward_passes: int
    kv_bytes: int
    exit: str
    threshold: float | None
    kv: str
    steps: int | None = None
    cache: str | None = None
    latent_steps: int | None = None


class Hint(BaseModel):
    id: int
    token: str
    probability: float


class Thought(BaseModel):
    """A latent thought. The tokens that it reads as, best first, only hint at what it holds."""

    hint: list[Hint]


class Trace(BaseModel):
    """For each generated token: its depth, the step that revealed it, the thoughts before it."""

    loops: list[int]
    steps: list[int]
    thoughts: list[list[Thought]] | None = None


class Vote(BaseModel):
    """The answer that most of a prompt's samples gave, and the first choice that gave it."""

    answer: str
    count: int
    index: int


class _Totalled(BaseModel):
    # A stream has these once every choice has ended.
    compute: Compute | None = None
    votes: list[Vote] | None = None


class _Traced(BaseModel):
    trace: Trace | None = None
    token_ids: list[int] | None = None


class _Reasoned(BaseModel):
    reasoning: str | None = None
    reasoning_content: str | None = None


# The SDK's lists are invariant, so a narrower item type needs an `ignore`.


class CompletionChoice(types.CompletionChoice, _Traced):
    finish_reason: str | None  # type: ignore[assignment]


class Completion(types.Completion, _Totalled):
    """A completion, or a chunk of one."""

    choices: list[CompletionChoice]  # type: ignore[assignment]


class ChatMessage(ChatCompletionMessage, _Reasoned):
    pass


class ChatChoice(chat_completion.Choice, _Traced):
    message: ChatMessage


class Chat(chat_completion.ChatCompletion, _Totalled):
    choices: list[ChatChoice]  # type: ignore[assignment]
    compute: Compute


class ChatDelta(chat_completion_chunk.ChoiceDelta, _Reasoned):
    pass


class ChatChunkChoice(chat_completion_chunk.Choice, _Traced):
    delta: ChatDelta


class ChatChunk(chat_completion_chunk.ChatCompletionChunk, _Totalled):
    choices: list[ChatChunkChoice]  # type: ignore[assignment]


class Reveal(BaseModel):
    """A token as a step revealed it. `index` counts the generated tokens."""

    step: int
    index: int
    token: int
    text: str


class Generation(BaseModel):
    """One text, or a stretch of it. Only a stream's last has `usage` and `compute`."""

    text: str
    tokens: list[int]
    trace: Trace
    logprobs: Logprobs | None = None
    reveals: list[Reveal] | None = None
    finish_reason: str | None
    usage: types.CompletionUsage | None = None
    compute: Compute | None = None


class Likelihood(BaseModel):
    """How likely the model is to write a completion. `description` says what `logprob` is."""

    method: str
    description: str
    logprob: float
    perplexity: float
    tokens: list[int]
    token_logprobs: list[float]
    steps: list[int] | None
    loops: list[int]
    usage: types.CompletionUsage
    compute: Compute


class _Grid(BaseModel):
    id: str
    created: int
    model: str
    solution: str
    tokens: list[int]
    valid: bool


class Segment(_Grid):
    """A grid on the way to a solution: after a solver's segment, or a diffusion model's step."""

    object: Literal["solution.segment"]
    trajectory: int
    segment: int
    halt_logit: float | None


class SolveCompute(BaseModel):
    trajectories: int
    segments: int
    forward_passes: int
    core_passes: int
    core_passes_saved: int
    flops: int | None = None


class Diagnostics(BaseModel):
    """How a search with particles went."""

    cell_entropy: list[float]
    path_entropy: float
    contraction: float
    guide_spread: float
    resamplings: int


class Trajectory(BaseModel):
    segments: int
    halt_logit: float | None
    score: float


class SolveTrace(BaseModel):
    """A diffusion model's has only `steps`, and a recursive solver's all the rest."""

    halt_logits: list[float] | None = None
    deltas: list[float] | None = None
    chosen: int | None = None
    trajectories: list[Trajectory] | None = None
    steps: list[int | None] | None = None


class Solution(_Grid):
    """A puzzle's answer, a row to a line. It is `valid` if it obeys the rules and the givens."""

    object: Literal["solution"]
    keeps_givens: bool
    verifier_assisted: bool
    seed: int
    compute: SolveCompute
    diagnostics: Diagnostics | None = None
    trace: SolveTrace | None = None
