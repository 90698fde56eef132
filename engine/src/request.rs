//! What a caller asks of the engine.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Constraint, Depth, Diffusion, Latent, Method};

/// One sequence to generate. Start from [`Request::new`] and set the fields that matter.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Request {
    /// Token ids, used as they are.
    pub prompt: Vec<u32>,
    /// `None` generates until the context or the KV pool is full. On a diffusion model this is the
    /// canvas, whose length changes every token, and `None` is the family's usual.
    pub max_tokens: Option<usize>,
    /// No stop token is drawn until this many tokens have been generated.
    pub min_tokens: usize,
    /// Tokens that end the sequence, besides the model's own.
    pub stop_token_ids: Vec<u32>,
    /// Disregard the model's own end tokens.
    pub ignore_eos: bool,
    /// How tokens are drawn.
    pub sampling: Sampling,
    /// Which tokens may be drawn. A diffusion model then fills its canvas from left to right.
    pub constraint: Option<Arc<dyn Constraint>>,
    /// How many of the likeliest tokens to report beside each token.
    pub top_logprobs: usize,
    /// Score the prompt, in an [`Event::Prompt`](crate::Event::Prompt).
    pub prompt_logprobs: bool,
    /// Teacher forcing: these take the place of the first tokens drawn, and are scored under the
    /// same exit and KV rules as if the model had chosen them.
    /// A diffusion model takes them for its whole canvas, or not at all.
    pub forced: Vec<u32>,
    /// How a diffusion model scores `forced`.
    pub method: Method,
    /// Infilling, on a diffusion model: tokens that stand after so many generated ones, in order.
    /// They count towards the context, and are not sent back.
    pub known: Vec<(usize, Vec<u32>)>,
    /// How a diffusion model fills its canvas.
    pub diffusion: Diffusion,
    /// Send an [`Event::Step`](crate::Event::Step) for each of a diffusion model's steps.
    pub report_steps: bool,
    /// How long a latent model thinks.
    pub latent: Latent,
    /// Fed between a latent model's thoughts and its answer, and not sent back: the tokens of
    /// [`LatentInfo::answer_prompt`](crate::LatentInfo::answer_prompt).
    pub answer_prompt: Vec<u32>,
    /// Send an [`Event::Thoughts`](crate::Event::Thoughts) for a latent model's thoughts.
    pub report_thoughts: bool,
    /// How many loops each token gets.
    pub depth: Depth,
    /// A compute budget, for callers that do not know the model. Explicit settings override it.
    pub effort: Option<Effort>,
    /// Requests share cached prompts only if they have the same salt.
    pub cache_salt: String,
    /// Among requests that wait, the lowest is admitted first.
    pub priority: i64,
}

impl Request {
    /// A request with every setting at its default.
    pub fn new(prompt: Vec<u32>) -> Self {
        Self { prompt, ..Self::default() }
    }
}

/// How a token is drawn from the model's distribution. The steps apply in the order of the fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sampling {
    /// Shrinks the logits of tokens in the prompt or the output by this factor; 1 is off.
    pub repetition_penalty: f32,
    /// Subtracted once from the logit of every token in the output.
    pub presence_penalty: f32,
    /// Subtracted from a token's logit for each time it is in the output.
    pub frequency_penalty: f32,
    /// Added to the logits of the tokens named.
    pub logit_bias: Vec<(u32, f32)>,
    /// 0 is greedy.
    pub temperature: f32,
    /// Drops tokens whose probability is below this share of the likeliest one's.
    pub min_p: f32,
    /// Keeps only this many tokens; 0 keeps all.
    pub top_k: usize,
    /// Keeps the fewest tokens whose probabilities add up to this.
    pub top_p: f32,
    /// `None` draws a fresh seed.
    pub seed: Option<u64>,
    /// Requests with one seed and different streams are independent samples.
    pub stream: u64,
}

impl Default for Sampling {
    fn default() -> Self {
        Self {
            repetition_penalty: 1.0,
            presence_penalty: 0.0,
            frequency_penalty: 0.0,
            logit_bias: Vec::new(),
            temperature: 1.0,
            min_p: 0.0,
            top_k: 0,
            top_p: 1.0,
            seed: None,
            stream: 0,
        }
    }
}

/// OpenAI's `reasoning_effort`. On a looped model it sets the number of loops, unless the
/// model has no exit signal and so needs them all. On a diffusion model
/// without loops it sets the number of steps, as the same share of one for each token. On a latent
/// model it sets the latent steps, as the same share of its usual number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Effort {
    /// One loop.
    None,
    /// A quarter of the trained loops.
    Minimal,
    /// Half of the trained loops.
    Low,
    /// Three quarters of the trained loops.
    Medium,
    /// The trained loops.
    High,
    /// As `High`: looping beyond training costs accuracy, so it must be asked for by number.
    Xhigh,
    /// As `Xhigh`.
    Max,
}

impl Effort {
    pub(crate) fn share_of(self, trained: u32) -> u32 {
        let quarters = match self {
            Self::None => 0,
            Self::Minimal => 1,
            Self::Low => 2,
            Self::Medium => 3,
            Self::High | Self::Xhigh | Self::Max => 4,
        };
        (trained * quarters).div_ceil(4).max(1)
    }
}
