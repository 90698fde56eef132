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
    /// The most tokens to generate. `None` generates until the context or the KV pool is full.
    ///
    /// On a diffusion model this is the length of the canvas, which affects every token, unless
    /// [`Diffusion::canvas`] is set. There, `None` picks the family's usual length.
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
    /// On a diffusion model they must fill the whole canvas.
    pub forced: Vec<u32>,
    /// How a diffusion model scores `forced`.
    pub method: Method,
    /// Infilling, on a diffusion model. Each `(n, tokens)` fixes `tokens` in the canvas after the
    /// first `n` generated tokens, and the pairs are in order of `n`. These tokens count towards
    /// the context, and are not sent back.
    pub known: Vec<(usize, Vec<u32>)>,
    /// How a diffusion model fills its canvas.
    pub diffusion: Diffusion,
    /// Send an [`Event::Step`](crate::Event::Step) for each of a diffusion model's steps.
    pub report_steps: bool,
    /// How long a latent model thinks.
    pub latent: Latent,
    /// Tokens to feed between a latent model's thoughts and its answer, which are not sent back.
    /// Pass the encoding of [`LatentInfo::answer_prompt`](crate::LatentInfo::answer_prompt).
    pub answer_prompt: Vec<u32>,
    /// Send an [`Event::Thoughts`](crate::Event::Thoughts) for a latent model's thoughts.
    pub report_thoughts: bool,
    /// How many loops each token gets.
    pub depth: Depth,
    /// A compute budget, for callers that do not know the model. Explicit settings override it.
    pub effort: Option<Effort>,
    /// Requests share cached prompts, and what `depth.adaptive` learns, only if they have the same salt.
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
    /// Divides the logits; 0 always picks the likeliest token.
    pub temperature: f32,
    /// Drops tokens whose probability is below this share of the likeliest one's.
    pub min_p: f32,
    /// Keeps only this many tokens; 0 keeps all.
    pub top_k: usize,
    /// Keeps the fewest tokens whose probabilities add up to this.
    pub top_p: f32,
    /// The seed of the draws. `None` takes a fresh one from the operating system.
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

/// A compute budget, as a share of what the model usually spends. See [`Request::effort`].
///
/// - On a looped model it sets the number of loops, unless the model has no exit signal and so needs
///   them all.
/// - On a diffusion model without loops it sets the steps, as the same share of one for each token.
/// - On a latent model it sets the latent steps, as the same share of their usual number.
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
    /// The same as `High`: looping beyond training costs accuracy, so it must be asked for by
    /// number.
    Xhigh,
    /// The same as `High`.
    Max,
}

impl Effort {
    /// This effort's share of `full`, rounded up, and at least 1.
    pub(crate) fn share_of(self, full: u32) -> u32 {
        let quarters = match self {
            Self::None => 0,
            Self::Minimal => 1,
            Self::Low => 2,
            Self::Medium => 3,
            Self::High | Self::Xhigh | Self::Max => 4,
        };
        (full * quarters).div_ceil(4).max(1)
    }
}
