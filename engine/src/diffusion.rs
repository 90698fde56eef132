//! The `diffusion` controls, as a request or an operator writes them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How a masked-diffusion model fills its canvas: `policy` ranks the masks of a block, and `reveal`
/// says how many of the best each step takes.
///
/// An absent key takes the operator's default from `gyre.json`, or else the preset's, or else the
/// family's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Diffusion {
    /// Which positions go first.
    pub policy: Option<Policy>,
    /// How many go in a step. Given without it, the next three keys each imply their own.
    pub reveal: Option<Reveal>,
    /// The steps of each canvas, which its blocks share by length.
    pub steps: Option<u32>,
    /// The positions in each step.
    pub tokens_per_step: Option<u32>,
    /// The confidence that reveals a position, or the factor of [`Reveal::Factor`].
    pub threshold: Option<f32>,
    /// KLASS: a prediction is stable while it diverges from the last by less than this.
    pub kl_threshold: Option<f32>,
    /// KLASS: the steps for which it must have been stable.
    pub kl_history: Option<u32>,
    /// Blocks of this many positions are filled from left to right.
    pub block: Option<u32>,
    /// What a step reuses of earlier ones.
    pub cache: Option<Cache>,
    /// Classifier-free guidance, against a canvas whose prompt is masked; 0 is off.
    pub guidance: Option<f32>,
    /// The scale of Gumbel noise on the policy's scores.
    pub order_noise: Option<f32>,
    /// The distribution that positions are scored by.
    pub scores: Option<Scores>,
    /// How end tokens are treated.
    pub eos: Option<Eos>,
    /// Pick positions without looking at the tokens drawn, so that a sample's log-probabilities add
    /// up to its exact likelihood.
    pub duel: Option<bool>,
    /// Order-Token Search over this many canvases.
    pub beams: Option<u32>,
    /// A pass holds only the masks that it may reveal, and this many more.
    pub latent_tokens: Option<u32>,
    /// With latent tokens, the masks among which the policy chooses.
    pub candidates: Option<u32>,
    /// The random maskings of each block in [`Method::Elbo`].
    pub samples: Option<u32>,
    /// The most masks at a time. A reply that has not ended continues on a further canvas, whose
    /// prompt is everything so far, so `max_tokens` is a mere cap.
    pub canvas: Option<u32>,
}

impl Diffusion {
    /// Whether any of its keys says how many positions a step reveals.
    pub(crate) fn sets_count(&self) -> bool {
        self.reveal.is_some()
            || self.steps.is_some()
            || self.tokens_per_step.is_some()
            || self.threshold.is_some()
    }
}

/// Which masked positions are revealed first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Policy {
    /// Those whose token is likeliest.
    Confidence,
    /// Those whose top probability leads the second by most.
    Margin,
    /// Those of the lowest entropy.
    Entropy,
    /// The earliest.
    LeftToRight,
    /// Any.
    Random,
    /// Those that the model's order network prefers.
    Learned,
    /// Short for `Confidence` with `duel`.
    Duel,
}

/// How many positions a step reveals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reveal {
    /// An equal share of the block.
    Even,
    /// `tokens_per_step`.
    Fixed,
    /// The share of the masks that one step on a linear grid of times removes, rounded down.
    Timestep,
    /// Each mask counts with that share as its probability.
    Ancestral,
    /// As many as reach the threshold, and at least one.
    Threshold,
    /// The most `n` whose lowest confidence `c` has `(n + 1) (1 - c)` within the threshold.
    Factor,
    /// Those that are confident and stable; if none is, as `Even`.
    Klass,
}

/// What a step reuses of earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Cache {
    /// Nothing.
    None,
    /// What can no longer change, in a model whose earlier rows do not see later ones.
    Exact,
    /// What comes before the block, as the block's first step computed it. This is approximate.
    Prefix,
    /// What comes after the block too.
    Dual,
}

/// The distribution that positions are scored by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scores {
    /// The model's own, as in LLaDA.
    Raw,
    /// The one that tokens are drawn from, after temperature and truncation, as in Dream.
    Processed,
}

/// How end tokens are treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Eos {
    /// As any other token.
    Ordinary,
    /// They count for nothing in scores, and a position that draws one goes last.
    Last,
    /// They are never drawn.
    Never,
}

/// What the log-probabilities of a request's forced tokens add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Method {
    /// The probability that sampling at temperature 1, under the same controls, gives them.
    #[default]
    Exact,
    /// A Monte Carlo estimate of a lower bound on their likelihood under a random order.
    Elbo,
    /// Their score under the best order of each block. That order is chosen by looking at them, so
    /// this is a diagnostic and no probability.
    Oracle,
}

/// The first canvas of a reply, as [`Prepared::first_canvas`](crate::Prepared::first_canvas) gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FirstCanvas {
    /// The masks that the canvas begins with.
    pub num_masks: usize,
    /// Whether [`Diffusion::canvas`] is in force and such a canvas fits, so that `max_tokens` is only
    /// a cap. Otherwise this canvas is the whole reply.
    pub may_continue: bool,
}

// Caches print as they are spelled on the wire.
impl fmt::Display for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
