//! A request for text, in the one form that every front end translates its own into.

use std::sync::Arc;

use gyre_engine::Method;

use super::{Conversation, Delivery, Infill, RequestParams};
use crate::budget::{BudgetError, Reservation};

#[derive(Clone)]
pub(crate) enum Prompt {
    Text(String),
    Tokens(Vec<u32>),
    Chat(Box<Conversation>),
}

impl Prompt {
    /// The request field to name in an error about this prompt.
    pub(super) fn field(&self) -> &'static str {
        if matches!(self, Self::Chat(_)) { "messages" } else { "prompt" }
    }
}

/// A request to generate or score text, before validation.
#[derive(Clone, Default)]
pub(crate) struct GenerationRequest {
    /// Each prompt gets `params.n` choices. A chat is always the only prompt of its request.
    pub(crate) prompts: Vec<Prompt>,
    pub(crate) params: RequestParams,
    /// If set, report each token's logprob, and this many of the likeliest alternatives.
    pub(crate) logprobs: Option<usize>,
    /// How many of those alternatives the reply lists, if the others serve only to rank the token.
    pub(crate) num_listed_logprobs: Option<usize>,
    /// Put the prompt in front of the reply.
    pub(crate) echo: bool,
    pub(crate) infill: Option<Infill>,
    /// A given completion to score in place of generating one, and how a diffusion model scores it.
    pub(crate) scored_completion: Option<(Prompt, Method)>,
    /// Report the tokens that each step of a diffusion model reveals.
    pub(crate) report_steps: bool,
    pub(crate) delivery: Delivery,
    /// Pays for this struct, and for what validation makes of it. `None` on the command line.
    pub(crate) parse_memory: Option<Arc<Reservation>>,
}

impl GenerationRequest {
    /// Roughly the size of this request, going by what parsing it was charged.
    pub(crate) fn parsed_bytes(&self) -> usize {
        /// Parsing is charged for at least this many copies of all but token ids.
        const COPIES: usize = 6;
        self.parse_memory.as_ref().map_or(0, |memory| memory.bytes() / COPIES)
    }

    /// Parsing is charged by the size of the body. This charges more if a template or a normaliser
    /// has made `bytes` of it, and that is more than was foreseen.
    pub(super) fn charge_expansion(&self, bytes: usize) -> Result<(), BudgetError> {
        self.parse_memory.as_ref().map_or(Ok(()), |memory| memory.try_grow_to(bytes))
    }
}
