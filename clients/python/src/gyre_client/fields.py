"""What requests take, under the names of the HTTP API. Every key is optional."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

from openai.types.chat import (
    ChatCompletionStreamOptionsParam,
    ChatCompletionToolChoiceOptionParam,
    ChatCompletionToolParam,
)
from openai.types.chat.completion_create_params import ResponseFormat

Prompt = str | Sequence[int]
"""A text, or token ids."""


class Depth(TypedDict, total=False):
    """How many loops a token runs, and what later tokens read of those that it skipped."""

    loops: int
    min_loops: int
    exit: Literal[
        "none",
        "gate",
        "weighted",
        "router",
        "entropy",
        "margin",
        "delta",
        "cosine",
        "entropy_diff",
        "kl",
        "minp_kl",
        "argmax_stability",
    ]
    threshold: float
    kv: Literal[
        "full",
        "last_exited",
        "skip",
        "backfill",
        "state_copy",
        "last",
        "first",
        "mean",
        "recursive",
        "hybrid",
        "gated",
    ]
    ring: int
    anchor: int
    prompt_kv: Literal["keep", "collapse"]
    init_scale: float
    warm_start: bool
    exit_layer: int
    rollback: bool | float
    adaptive: bool


class Diffusion(TypedDict, total=False):
    """In what order, and how fast, a masked-diffusion model fills its canvas."""

    policy: Literal["confidence", "margin", "entropy", "left_to_right", "random", "learned", "duel"]
    reveal: Literal["even", "fixed", "timestep", "ancestral", "threshold", "factor", "klass"]
    steps: int
    tokens_per_step: int
    threshold: float
    kl_threshold: float
    kl_history: int
    block: int
    cache: Literal["none", "exact", "prefix", "dual"]
    guidance: float
    order_noise: float
    scores: Literal["raw", "processed"]
    eos: Literal["ordinary", "last", "never"]
    duel: bool
    beams: int
    latent_tokens: int
    candidates: int
    samples: int
    canvas: int
    """The most masks at a time. A reply that has not ended continues on a further canvas."""


class Latent(TypedDict, total=False):
    """How long a model thinks in vectors before it writes a token."""

    steps: int
    noise: float
    prefill: Literal["exact", "jacobi"]
    iterations: int


class StructuredOutputs(TypedDict, total=False):
    """The shape that the text must have. Give one key."""

    json: Mapping[str, Any] | str
    json_object: bool
    regex: str
    choice: Sequence[str]


class _Common(TypedDict, total=False):
    model: str
    seed: int
    diffusion: Diffusion
    extra_body: Mapping[str, object]
    """Fields that this package does not know. They are sent unchecked, and override the rest."""


class _Language(_Common, total=False):
    depth: Depth
    latent: Latent
    reasoning_effort: Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]
    add_special_tokens: bool
    cache_salt: str


class _Sampling(_Language, total=False):
    max_tokens: int
    min_tokens: int
    temperature: float
    top_p: float
    top_k: int
    min_p: float
    repetition_penalty: float
    presence_penalty: float
    frequency_penalty: float
    logit_bias: Mapping[int, float]
    stop: str | Sequence[str]
    stop_token_ids: Sequence[int]
    include_stop_str_in_output: bool
    ignore_eos: bool
    skip_special_tokens: bool
    priority: int
    trace: bool
    response_format: ResponseFormat
    structured_outputs: StructuredOutputs


class _Choices(_Sampling, total=False):
    n: int
    vote: bool
    return_token_ids: bool
    stream_options: ChatCompletionStreamOptionsParam


class CompleteFields(_Choices, total=False):
    """The keywords of `complete`."""

    logprobs: int
    echo: bool
    suffix: Prompt


class ChatFields(_Choices, total=False):
    """The keywords of `chat`."""

    logprobs: bool
    top_logprobs: int
    tools: Sequence[ChatCompletionToolParam]
    tool_choice: ChatCompletionToolChoiceOptionParam
    parallel_tool_calls: bool
    add_generation_prompt: bool
    continue_final_message: bool
    documents: Sequence[Mapping[str, Any]]
    chat_template_kwargs: Mapping[str, Any]


class GenerateFields(_Sampling, total=False):
    """The keywords of `generate`."""

    logprobs: int
    echo: bool
    suffix: Prompt
    template: Sequence[Prompt | int]
    """In place of a prompt: texts, and between them the lengths of the gaps to fill."""
    reveals: bool


class LikelihoodFields(_Language, total=False):
    """The keywords of `likelihood`."""

    method: Literal["exact", "elbo", "oracle"]
    suffix: Prompt


class SolveFields(_Common, total=False):
    """The keywords of `solve`. `diffusion` and `temperature` are for diffusion models alone."""

    tokens: Sequence[int]
    """In place of a puzzle's text."""
    segments: int
    min_segments: int
    halt: bool
    halt_threshold: float
    noise: float
    damping: float
    init_std: float
    restarts: int
    wave: int
    select: Literal["convergence", "residual", "vote", "halt", "steps"]
    window: int
    particles: int
    guidance: float
    resample_below: float
    verify: bool
    temperature: float
    priority: int
    trace: bool
