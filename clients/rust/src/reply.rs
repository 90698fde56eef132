//! What comes back. [`Request::read_as`](crate::Request::read_as) reaches the fields left out here.

use serde::Deserialize;

/// A model that the server offers.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Model {
    /// The name that requests use.
    pub id: String,
    /// Its context, in tokens.
    pub max_model_len: Option<u64>,
}

/// The reply to a completion or a chat, or a chunk of one.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Completion {
    /// One for each sample of each prompt. A chunk has one at most.
    #[serde(default)]
    pub choices: Vec<Choice>,
    /// A stream has it only if `stream_options` asks.
    pub usage: Option<Usage>,
    /// A stream has it once every choice has ended. Other servers have none.
    pub compute: Option<Compute>,
}

impl Completion {
    /// The text of the first choice here, if there is one.
    pub fn text(&self) -> &str {
        self.choices.first().map_or("", Choice::text)
    }
}

/// One sample, or a stretch of it.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Choice {
    /// The prompt's number times `n`, plus the sample's.
    #[serde(default)]
    pub index: usize,
    /// `stop`, `length` or `tool_calls`, once it has ended.
    pub finish_reason: Option<String>,
    /// If `return_token_ids` asks for them.
    pub token_ids: Option<Vec<u32>>,
    /// If [`Request::trace`](crate::Request::trace) asks for it.
    pub trace: Option<Trace>,
    text: Option<String>,
    #[serde(alias = "delta")]
    message: Option<Message>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
struct Message {
    content: Option<String>,
    // Servers write either of these, or both.
    reasoning: Option<String>,
    reasoning_content: Option<String>,
}

impl Choice {
    /// A completion's text, or a chat's content.
    pub fn text(&self) -> &str {
        let content = || self.message.as_ref()?.content.as_deref();
        self.text.as_deref().or_else(content).unwrap_or_default()
    }

    /// What a chat model wrote between its think tags.
    pub fn reasoning(&self) -> &str {
        let spellings = self.message.iter().flat_map(|m| [&m.reasoning, &m.reasoning_content]);
        spellings.flatten().find(|text| !text.is_empty()).map_or("", String::as_str)
    }
}

/// Lists with an entry for each generated token.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Trace {
    /// The depth that produced it.
    pub loops: Vec<u32>,
    /// The step that revealed it, from 0.
    pub steps: Vec<u32>,
    /// On a latent model, the thoughts that came before it.
    pub thoughts: Option<Vec<Vec<Thought>>>,
}

/// A vector that a model thought in place of a token.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Thought {
    /// The tokens that it reads as, best first. They only hint at what it holds.
    pub hint: Vec<Hint>,
}

/// One reading of a [`Thought`].
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Hint {
    /// The token's text.
    pub token: String,
    /// What the model's head gives it.
    pub probability: f64,
}

/// Counts of tokens.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// Each prompt counts once.
    pub prompt_tokens: u64,
    /// Over all choices, end tokens included.
    pub completion_tokens: u64,
}

/// What a reply cost, over all its choices.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Compute {
    /// Passes of one token through the core, the prompt's included.
    pub core_passes: u64,
    /// What the trained depth would have cost on top of those.
    pub core_passes_saved: u64,
    /// The mean depth of the generated tokens, if there are any.
    pub mean_loops: Option<f64>,
    /// Runs from input to prediction; a prompt counts as one.
    pub forward_passes: u64,
    /// A diffusion model's steps.
    pub steps: Option<u64>,
    /// A latent model's steps.
    pub latent_steps: Option<u64>,
    /// A solver's segments, over all its trajectories.
    pub segments: Option<u64>,
}

/// How likely the model is to write a text.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Likelihood {
    /// Of the whole completion, in nats.
    pub logprob: f64,
    /// Per token.
    pub perplexity: f64,
    /// The completion's ids.
    pub tokens: Vec<u32>,
    /// Each one's share of `logprob`.
    pub token_logprobs: Vec<f64>,
    /// What the scoring cost.
    pub compute: Option<Compute>,
}

/// A puzzle's grid: the answer or, earlier in a stream, the grid after a segment.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Solution {
    /// A row to a line.
    pub solution: String,
    /// The same, as the model's ids.
    pub tokens: Vec<u32>,
    /// Whether it obeys the rules and keeps the givens.
    pub valid: bool,
    /// The segment's number, from 1. The answer has none.
    pub segment: Option<u32>,
    /// The restart or particle that the segment is of.
    pub trajectory: Option<u32>,
    /// What the answer cost.
    pub compute: Option<Compute>,
}
