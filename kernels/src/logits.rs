//! Sampling and statistics of a row of logits. They are computed on the device, so that only a few
//! numbers return to the host.

use std::sync::Arc;

use crate::RngKey;

/// What to compute from one row of logits.
#[derive(Clone, Debug, Default)]
pub struct LogitsRequest {
    /// Sample a token with these parameters.
    pub sampling: Option<SamplingParams>,
    /// Return the sampled token's [margin](SamplerOutput::margin).
    pub margin: bool,
    /// Return the log-probability of this token.
    pub score_token: Option<u32>,
    /// Return this many of the likeliest tokens, with their log-probabilities.
    pub top_logprobs: usize,
    /// Return the KL divergence between this row and an earlier prediction.
    pub divergence: Option<KlRequest>,
    /// Return statistics of the distribution that these parameters would sample from. Their
    /// temperature must be above 0.
    pub stats: Option<SamplingParams>,
}

/// How to sample one token. The steps apply in the order of the fields.
#[derive(Clone, Debug, Default)]
pub struct SamplingParams {
    /// Penalties and biases, at most one for each token. The rows of a canvas share one list.
    pub logit_biases: Arc<[LogitBias]>,
    /// A bit mask of the tokens that may be sampled: token `t` has bit `t % 32` of word `t / 32`.
    /// Tokens beyond the last word are not allowed.
    pub allowed_tokens: Option<Arc<[u32]>>,
    /// Divides the logits. At 0 sampling is greedy, and a tie goes to the lowest id.
    pub temperature: f32,
    /// Drops tokens whose probability is below this share of the best one's.
    pub min_p: f32,
    /// Keeps this many tokens; 0 keeps all.
    pub top_k: usize,
    /// Keeps the fewest tokens whose probabilities add up to this.
    pub top_p: f32,
    /// The random numbers that pick one of the tokens that are left.
    pub noise: SamplingNoise,
}

/// The random numbers of one draw. Both kinds give each token exactly its probability.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SamplingNoise {
    /// A number in [0, 1). The sampled token is the one at this point of the cumulative
    /// distribution, in vocabulary order.
    Uniform(f64),
    /// An exponential race, which is the Gumbel-max trick: token `t` finishes at the time
    /// [`key.exponential(t)`](RngKey::exponential) over its probability, and the first one wins.
    ///
    /// Similar distributions mostly have the same winner under one key, whereas a small change
    /// anywhere moves every point of a cumulative distribution. So a draft can predict this draw.
    Race(RngKey),
}

impl Default for SamplingNoise {
    fn default() -> Self {
        Self::Uniform(0.0)
    }
}

impl SamplingParams {
    /// Whether the likeliest token is always sampled.
    pub fn is_greedy(&self) -> bool {
        self.temperature.recip().is_infinite()
    }
}

/// A change to one token's logit.
#[derive(Clone, Copy, Debug)]
pub struct LogitBias {
    /// The token whose logit changes.
    pub token: u32,
    /// The repetition penalty: it divides a positive logit, and multiplies a negative one.
    pub penalty: f32,
    /// Added to the logit after the penalty.
    pub bias: f32,
}

/// Requests the divergence `KL(earlier || this row)`.
#[derive(Clone, Copy, Debug)]
pub struct KlRequest {
    /// The row of the earlier logits; `None` is the uniform distribution.
    pub earlier_row: Option<usize>,
    /// In both distributions, a probability below this share of the highest is first replaced by 1
    /// / vocabulary size, and the result is renormalised.
    pub min_p: f32,
    /// Whether to compute `KL(this row || earlier)` instead.
    pub reversed: bool,
}

/// The answer to a [`LogitsRequest`]. Log-probabilities are those of the raw logits.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SamplerOutput {
    /// The sampled token, and its log-probability.
    pub sampled: Option<(u32, f32)>,
    /// How far the sampled token's logit could fall before another were sampled, if that was
    /// requested: after biases, and in a race after temperature. Truncation is taken as fixed, so a
    /// token without a rival has an infinite margin. A [`SamplingNoise::Uniform`] draw has none
    /// unless it is greedy.
    pub margin: Option<f32>,
    /// The log-probability of the token that the request asked to score.
    pub token_logprob: Option<f32>,
    /// The likeliest tokens, best first, and the lowest id first among equals.
    pub top_logprobs: Vec<(u32, f32)>,
    /// The entropy of the raw distribution, in nats. It is NaN if a logit is NaN or +infinity.
    pub entropy: f32,
    /// The KL divergence in nats, if it was requested.
    pub divergence: Option<f32>,
    /// The statistics of the sampling distribution, if they were requested.
    pub stats: Option<DistributionStats>,
}

/// Measures of a sampling distribution's confidence, after temperature and truncation.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DistributionStats {
    /// The probability of the sampled token or, if none was sampled, of the likeliest.
    pub sampled_prob: f32,
    /// The two highest probabilities.
    pub top_probs: [f32; 2],
    /// The entropy, in nats.
    pub entropy: f32,
}
