//! The `latent` controls, as a request writes them, and the thoughts that a model reports.

use serde::{Deserialize, Serialize};

/// How long a latent model thinks. A field left at `None` takes its default from `gyre.json`, or
/// else the method's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Latent {
    /// The steps in each run of thoughts; where the model stops by itself, the most.
    pub steps: Option<u32>,
    /// The factor on a Gaussian head's deviation. At 0 a thought is the head's mean, and the model
    /// stops when that is likeliest.
    pub noise: Option<f32>,
    /// How PonderLM-2 finds the thoughts of a prompt.
    pub prefill: Option<Prefill>,
    /// The iterations of a Jacobi prefill, or of PCCoT.
    pub iterations: Option<u32>,
}

/// How PonderLM-2 finds the thoughts of a prompt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Prefill {
    /// Token by token, as it generates.
    Exact,
    /// All at once and approximately, as it was trained.
    Jacobi,
}

/// A vector that a latent model thought.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Thought {
    /// The tokens that the model's head reads the vector as (a logit lens), best first, with their
    /// log-probabilities. They are only a hint: a thought need not mean what it resembles.
    pub hint: Vec<(u32, f32)>,
}
