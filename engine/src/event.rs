//! What the engine tells a caller.

use crate::{Cache, Exit, KvRule, Segment, Solution, Thought};

/// One step in a request's life. The last event is `Finished` or `Failed`, and comes exactly once.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// The request has left the queue.
    Started,
    /// Some of the prompt came from the prefix cache. If so, this event directly follows `Started`.
    #[non_exhaustive]
    Cached {
        /// How many prompt tokens were cached.
        tokens: usize,
    },
    /// Scores of the prompt's tokens from the second on, if asked for. Precedes every `Token`.
    Prompt(Vec<Score>),
    /// What a diffusion model has just revealed, if asked for. It comes before those tokens' own
    /// `Token` events.
    Step(Step),
    /// What a latent model thought before the `Token` that follows, if asked for.
    Thoughts(Vec<Thought>),
    /// A generated token, which is final. A stop token that ends the sequence is sent too.
    Token(Token),
    /// A solver's grid after a segment, if asked for.
    Segment(Segment),
    /// A solver's answer. `Finished` follows.
    Solved(Solution),
    /// The sequence is complete.
    Finished(Finish),
    /// The engine could not complete the request, through no fault of the request.
    #[non_exhaustive]
    Failed {
        /// What went wrong.
        reason: String,
    },
}

/// A token under the model's own distribution: before temperature, penalties and truncation.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// The token.
    pub id: u32,
    /// The token's natural log-probability, which may be infinite.
    pub logprob: f32,
    /// The likeliest tokens with their log-probabilities, best first.
    pub top: Vec<(u32, f32)>,
}

/// A generated token.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Token {
    /// The token and its likelihood.
    pub score: Score,
    /// How many loops had run when the token was drawn.
    pub loops: u32,
    /// The step that revealed the token, from 0. On a left-to-right model, its index in the output.
    pub step: u32,
    /// What the request has spent so far, for a caller that stops here.
    pub compute: Compute,
}

/// One step of a diffusion model.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Step {
    /// The step's number, from 0.
    pub index: u32,
    /// The tokens that the step revealed, each as its index in the output and its id.
    pub revealed: Vec<(usize, u32)>,
}

/// How a sequence ended.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Finish {
    /// Why the sequence ended.
    pub reason: FinishReason,
    /// What the request spent in all.
    pub compute: Compute,
}

/// Why a sequence ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FinishReason {
    /// The last token is a stop token, or the constraint is met and lets nothing follow.
    Stop,
    /// The sequence reached `max_tokens`, or ran out of context.
    Length,
    /// The constraint is not met, and lets nothing follow.
    DeadEnd,
}

/// The work that a request takes. Like its tokens, this is the same whatever else the engine does:
/// it leaves out what batching, preemption, speculation and the prefix cache add or save.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Compute {
    /// Passes of one token through the core, the prompt's included.
    pub core_passes: u64,
    /// Core passes that the same tokens would have cost at the trained depth, less those run.
    pub core_passes_saved: u64,
    /// Times that the model was run from its input to a prediction; the prompt counts as one.
    pub forward_passes: u64,
    /// Bytes in the KV pages that the request holds.
    pub kv_bytes: u64,
    /// The exit rule in force.
    pub exit: Exit,
    /// The exit rule's threshold, if it has one.
    pub threshold: Option<f32>,
    /// The KV rule in force.
    pub kv: KvRule,
    /// A diffusion model's steps. A step that reveals nothing takes no forward pass.
    pub steps: Option<u64>,
    /// The kind of KV cache that a diffusion model used.
    pub cache: Option<Cache>,
    /// A latent model's thoughts, those of the prompt included. They are among the core passes.
    pub latent_steps: Option<u64>,
}

/// Why a request was not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// A setting is out of range, or the model cannot honour it.
    #[error("{field}: {reason}")]
    #[non_exhaustive]
    Invalid {
        /// The setting's path in [`Request`](crate::Request) or [`Solve`](crate::Solve), without a
        /// leading `sampling.` or `search.`: `top_p`, `depth.loops`. The exceptions are
        /// `reasoning_effort` for `effort`, `reveals` for `report_steps`, and `model` when the
        /// model takes no such request.
        field: &'static str,
        /// What is wrong with the setting.
        reason: String,
    },
    /// The prompt and the output cannot fit in the context, or in the whole KV pool.
    #[error("{reason}")]
    #[non_exhaustive]
    TooLong {
        /// What the request needs, and what there is.
        reason: String,
    },
    /// The request's rows could not fit in
    /// [`Options::activation_memory`](crate::Options::activation_memory), even alone.
    #[error("{reason}")]
    #[non_exhaustive]
    TooManyRows {
        /// What the request needs, and what there is.
        reason: String,
    },
}

impl Refusal {
    pub(crate) fn invalid(field: &'static str, reason: impl Into<String>) -> Self {
        Self::Invalid { field, reason: reason.into() }
    }

    /// Refuses a setting whose `requirement` is not met.
    pub(crate) fn needs(field: &'static str, requirement: &str) -> Self {
        Self::invalid(field, format!("it needs {requirement}"))
    }
}
