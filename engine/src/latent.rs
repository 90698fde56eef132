//! The `latent` controls, as a request writes them, and what it learns of a model's thoughts.

use serde::{Deserialize, Serialize};

/// How long a latent model thinks. An absent key takes its value from `gyre.json`, or else the
/// method's.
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
    /// The tokens that the head reads it as, best first, with their log-probabilities. They hint at
    /// its content: nothing makes a thought mean what it resembles.
    pub hint: Vec<(u32, f32)>,
}
