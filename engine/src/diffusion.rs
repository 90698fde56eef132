//! The `diffusion` controls, as a request or an operator writes them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How a masked-diffusion model fills its canvas: `policy` ranks the masks of a block, and `reveal`
/// says how many of the best each step takes.
///
/// An absent key takes its default from `gyre.json`, or else from the preset, or else from the way
/// that the model's authors sample it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Diffusion {
    /// Which masked positions are revealed first.
    pub policy: Option<Policy>,
    /// How many positions a step reveals. Without this key, `tokens_per_step` implies `fixed`,
    /// `threshold` implies `threshold`, and `steps` implies the model's usual schedule.
    pub reveal: Option<Reveal>,
    /// The steps of each canvas. Its blocks share them in proportion to their lengths.
    pub steps: Option<u32>,
    /// The positions that each step reveals.
    pub tokens_per_step: Option<u32>,
    /// The confidence that reveals a position, or the factor of [`Reveal::Factor`].
    pub threshold: Option<f32>,
    /// KLASS: a position is stable while the KL divergence from its previous prediction is below
    /// this.
    pub kl_threshold: Option<f32>,
    /// KLASS: the steps for which a position must have been stable before it is revealed.
    pub kl_history: Option<u32>,
    /// Blocks of this many positions are filled from left to right.
    pub block: Option<u32>,
    /// Which keys and values a step reuses from earlier steps.
    pub cache: Option<Cache>,
    /// The scale of classifier-free guidance, against a canvas whose prompt is masked; 0 is off.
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
    /// The number of canvases in a beam search (Order-Token Search).
    pub beams: Option<u32>,
    /// A forward pass holds only the masks that it may reveal and this many more, not every mask.
    pub latent_tokens: Option<u32>,
    /// With `latent_tokens`, the number of masks among which the policy chooses in a step.
    pub candidates: Option<u32>,
    /// The number of random maskings of each block in [`Method::Elbo`].
    pub samples: Option<u32>,
    /// The most masks at a time. A reply that has not ended continues on a further canvas, whose
    /// prompt is everything so far, so `max_tokens` is only a cap.
    pub canvas: Option<u32>,
}

impl Diffusion {
    /// Whether any key says how many positions a step reveals.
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
    /// The positions whose token is likeliest.
    Confidence,
    /// The positions whose top probability leads the second by the most.
    Margin,
    /// The positions with the lowest entropy.
    Entropy,
    /// The leftmost positions.
    LeftToRight,
    /// Random positions.
    Random,
    /// The positions that the model's order network ranks highest.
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
    /// An equal share of the block in each of its steps.
    Even,
    /// `tokens_per_step` positions.
    Fixed,
    /// A share of the masks that are left, rounded down. Time falls evenly from 1 to nearly 0, and
    /// a step from time `t` to `s` reveals the share `1 - s / t`.
    Timestep,
    /// A random number of positions: each mask is revealed with the probability `1 - s / t` of
    /// `Timestep`.
    Ancestral,
    /// As many positions as have a confidence of at least `threshold`, and at least one.
    Threshold,
    /// The largest `n` for which `(n + 1) (1 - c)` is at most `threshold`, where `c` is the `n`-th
    /// highest confidence, and at least one.
    Factor,
    /// All positions that are both confident and stable (KLASS). If there are none, as `Even`.
    Klass,
}

/// Which keys and values a step reuses from earlier steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Cache {
    /// Every step recomputes all its rows.
    None,
    /// Reuses the entries that can no longer change, in a model whose rows do not see later blocks.
    Exact,
    /// Reuses the entries before the block, as the block's first step computed them. This is
    /// approximate.
    Prefix,
    /// As `Prefix`, and reuses the entries after the block too.
    Dual,
}

/// The distribution that positions are scored by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scores {
    /// The model's own distribution, as in LLaDA.
    Raw,
    /// The distribution that tokens are drawn from, after temperature and truncation, as in Dream.
    Processed,
}

/// How end tokens are treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Eos {
    /// End tokens are treated like any other token.
    Ordinary,
    /// End tokens are left out of the scores, and a position that draws one is revealed last.
    Last,
    /// End tokens are never drawn.
    Never,
}

/// What the log-probabilities of a request's forced tokens add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Method {
    /// The probability that sampling at temperature 1, under the same controls, gives these tokens.
    #[default]
    Exact,
    /// A Monte Carlo estimate of a lower bound on the tokens' likelihood under a random order.
    Elbo,
    /// The tokens' score under the best order of each block. That order is chosen by looking at the
    /// tokens, so this is a diagnostic and not a probability.
    Oracle,
}

/// The first canvas of a reply, as [`Prepared::first_canvas`](crate::Prepared::first_canvas) gives
/// it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FirstCanvas {
    /// The masks that the canvas begins with.
    pub num_masks: usize,
    /// Whether [`Diffusion::canvas`] is in force and such a canvas fits, so that `max_tokens` is
    /// only a cap. Otherwise this canvas is the whole reply.
    pub may_continue: bool,
}

// Caches print as they are spelled on the wire.
impl fmt::Display for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
