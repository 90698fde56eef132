//! The types of replies. To read a field that they leave out, use
//! [`Request::read_as`](crate::Request::read_as).

use serde::Deserialize;

/// A model that the server offers.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Model {
    /// The name that requests use.
    pub id: String,
    /// The most tokens that a prompt and its output may have together.
    pub max_model_len: Option<u64>,
}

/// The reply to a completion or a chat, or a chunk of one.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Completion {
    /// A choice for each sample of each prompt. A chunk of a stream has at most one choice.
    #[serde(default)]
    pub choices: Vec<Choice>,
    /// The token counts. A stream has them only if `stream_options` asks for them.
    pub usage: Option<Usage>,
    /// What the reply cost. A stream has it once every choice has ended. Only gyre reports it.
    pub compute: Option<Compute>,
}

impl Completion {
    /// The text of the first choice here, if there is one.
    pub fn text(&self) -> &str {
        self.choices.first().map_or("", Choice::text)
    }
}

/// One sample of a prompt or, in a stream, the next part of one.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Choice {
    /// Which choice this is: the prompt's index times `n`, plus the sample's index.
    #[serde(default)]
    pub index: usize,
    /// Why the choice ended: `stop`, `length` or `tool_calls`. `None` while it goes on.
    pub finish_reason: Option<String>,
    /// The ids of the generated tokens, if the request set `return_token_ids`.
    pub token_ids: Option<Vec<u32>>,
    /// How each token was generated, if [`Request::trace`](crate::Request::trace) was called.
    pub trace: Option<Trace>,
    text: Option<String>,
    #[serde(alias = "delta")]
    message: Option<Message>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
struct Message {
    content: Option<String>,
    // A server puts the reasoning in `reasoning`, in `reasoning_content`, or in both.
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
    /// The number of loops that produced each token.
    pub loops: Vec<u32>,
    /// The decoding step that revealed each token, counted from 0.
    pub steps: Vec<u32>,
    /// On a latent model, the thoughts that came before each token.
    pub thoughts: Option<Vec<Vec<Thought>>>,
}

/// One latent step: a hidden state that the model fed back to itself in place of a token.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Thought {
    /// The likeliest tokens when the thought is put through the model's output head, best first.
    /// They only hint at what the thought holds.
    pub hint: Vec<Hint>,
}

/// A token that a [`Thought`] resembles.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Hint {
    /// The token's text.
    pub token: String,
    /// The probability that the model's output head gives this token.
    pub probability: f64,
}

/// Counts of tokens.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// The tokens of all prompts. A prompt counts once, however many samples it has.
    pub prompt_tokens: u64,
    /// The generated tokens of all choices, end tokens included.
    pub completion_tokens: u64,
}

/// What a reply cost, over all its choices.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Compute {
    /// How often a token passed through the model's core, which is the layers that it loops over.
    /// Prompt tokens count too.
    pub core_passes: u64,
    /// How many more core passes the reply would have taken at the depth the model was trained at.
    pub core_passes_saved: u64,
    /// The mean depth of the generated tokens, if there are any.
    pub mean_loops: Option<f64>,
    /// How often the model ran from its input to a prediction. A whole prompt counts as one run.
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
    /// The log-probability of the whole completion, in nats.
    pub logprob: f64,
    /// The perplexity per token of the completion.
    pub perplexity: f64,
    /// The completion's ids.
    pub tokens: Vec<u32>,
    /// The log-probability of each token. They add up to `logprob`.
    pub token_logprobs: Vec<f64>,
    /// What the scoring cost.
    pub compute: Option<Compute>,
}

/// A puzzle's grid: the answer or, earlier in a stream, the grid after a segment.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Solution {
    /// The grid as text, with a line for each row.
    pub solution: String,
    /// The grid as the model's token ids.
    pub tokens: Vec<u32>,
    /// Whether the grid obeys the puzzle's rules and keeps the given cells.
    pub valid: bool,
    /// The segment that produced this grid, counted from 1. `None` in the final answer.
    pub segment: Option<u32>,
    /// The restart or particle that the segment belongs to. `None` in the final answer.
    pub trajectory: Option<u32>,
    /// What the answer cost.
    pub compute: Option<Compute>,
}
