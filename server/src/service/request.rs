//! A request for text, in the one form that every front end translates its own into.

use gyre_engine::Method;

use super::{Conversation, Infill, RequestParams};

pub(crate) enum Prompt {
    Text(String),
    Tokens(Vec<u32>),
    Chat(Conversation),
}

impl Prompt {
    /// The request field to name in an error about this prompt.
    pub(super) fn field(&self) -> &'static str {
        if matches!(self, Self::Chat(_)) { "messages" } else { "prompt" }
    }
}

/// A request to generate or score text, before validation.
#[derive(Default)]
pub(crate) struct GenerationRequest {
    /// Each prompt gets `params.n` choices. A chat is always the only prompt of its request.
    pub(crate) prompts: Vec<Prompt>,
    pub(crate) params: RequestParams,
    /// If set, report each token's logprob, and this many of the likeliest alternatives.
    pub(crate) logprobs: Option<usize>,
    /// Put the prompt in front of the reply.
    pub(crate) echo: bool,
    pub(crate) infill: Option<Infill>,
    /// A given completion to score in place of generating one, and how a diffusion model scores it.
    pub(crate) scored_completion: Option<(Prompt, Method)>,
    /// Report the tokens that each step of a diffusion model reveals.
    pub(crate) report_steps: bool,
}
