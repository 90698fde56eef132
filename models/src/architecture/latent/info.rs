//! What decoders and the server need to know of a latent model.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A way of reasoning in vectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LatentMethod {
    /// PonderLM-2: thoughts follow every token, at that token's position.
    PonderLm2,
    /// Coconut: between question and answer, outputs are fed back as they are.
    Coconut,
    /// CODI and MUX: as Coconut, through a projection.
    #[serde(alias = "mux")]
    Codi,
    /// PCCoT and MUX*: all thoughts are refined at once, a few times over.
    #[serde(alias = "mux*")]
    Pccot,
    /// CoLaR: thoughts are drawn from a Gaussian, and after each the model may stop.
    Colar,
    /// Latent Thought Flow: as CoLaR, but the model may stop before each.
    Ltf,
    /// HybridCoT: a few thoughts sum up a stretch of text, which then leaves the cache.
    HybridCot,
}

impl LatentMethod {
    /// Whether the method thinks once, between a question and its answer, rather than throughout a
    /// text.
    pub fn thinks_once(self) -> bool {
        !matches!(self, Self::PonderLm2 | Self::HybridCot)
    }

    /// Whether the method samples its thoughts, and lets the model decide when to stop.
    pub fn is_sampled(self) -> bool {
        matches!(self, Self::Colar | Self::Ltf)
    }
}

// Methods print as they are spelled on the wire.
impl fmt::Display for LatentMethod {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A latent model's method and defaults.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LatentInfo {
    /// The way in which the model reasons.
    pub method: LatentMethod,
    /// The number of thoughts in one run. For a model that stops by itself, this is the limit.
    pub steps: u32,
    /// The most steps that a request may ask for.
    pub step_limit: u32,
    /// The texts before and after a question, if the model was trained on questions.
    pub template: Option<[String; 2]>,
    /// The text that is fed between the thoughts and the answer.
    pub answer_prompt: String,
    /// Whether training trimmed each question, and replaced each pair of spaces in it by one.
    pub trims_question: bool,
    /// The text of the start marker, if the authors' prompts end with it. The engine adds the
    /// marker itself, so a prompt that is in the template already should lose this ending.
    pub start_marker: Option<&'static str>,
    /// Whether a question is tokenised with the tokenizer's special tokens, such as a BOS.
    pub adds_bos: bool,
    /// The temperature at which the method's authors sample the answer to a question. Like the next
    /// two fields, it replaces the folder's own default, which is that of the base model.
    pub answer_temperature: f32,
    /// The top-p with which the method's authors sample an answer.
    pub answer_top_p: f32,
    /// The top-k with which the method's authors sample an answer. 0 sets no limit.
    pub answer_top_k: u32,
}

/// The rest of what a decoder needs to know of a latent model.
#[derive(Clone, Copy, Debug, Default)]
pub struct LatentConfig {
    /// The marker that comes before the thoughts.
    pub start_token: Option<u32>,
    /// The marker that is fed after the thoughts.
    pub end_token: Option<u32>,
    /// The token that ends the thoughts when it is sampled, in a model that stops by itself.
    pub stop_token: Option<u32>,
    /// The temperature of the draws that decide whether `stop_token` comes next.
    pub stop_temperature: f32,
    /// The token that holds a thought's place before the first iteration.
    pub placeholder_token: Option<u32>,
    /// The default factor on the standard deviation that a Gaussian head predicts.
    pub noise: f32,
    /// Whether a prompt's thoughts come from Jacobi iterations by default, rather than one after
    /// another.
    pub jacobi: bool,
    /// The default number of Jacobi iterations, for a method that has them.
    pub iterations: u32,
    /// HybridCoT's opening and closing tags. Text between them stays in the cache when the rest of
    /// its block is dropped.
    pub math_tags: Option<[u32; 2]>,
    /// Whether the `math_tags` themselves stay in the cache too.
    pub keeps_tags: bool,
}

impl LatentConfig {
    /// The most Jacobi iterations that a request or a file may ask for.
    pub const MAX_ITERATIONS: u32 = 1024;
    /// The largest `noise` that a request or a file may ask for.
    pub const MAX_NOISE: f32 = 100.0;
}
