//! Questions about a row of logits, which is reduced where it lies.

use std::sync::Arc;

/// What to take from one row of logits.
#[derive(Clone, Debug, Default)]
pub struct Query {
    /// Draw a token.
    pub draw: Option<Draw>,
    /// Score this token.
    pub given: Option<u32>,
    /// List this many of the likeliest tokens.
    pub top: usize,
    /// Measure the divergence from an earlier prediction.
    pub divergence: Option<Divergence>,
    /// Describe the distribution that this draw, at a temperature above 0, would sample.
    pub survey: Option<Draw>,
}

/// One draw. The steps apply in the order of the fields.
#[derive(Clone, Debug, Default)]
pub struct Draw {
    /// Penalties and biases, at most one for each token.
    pub adjustments: Vec<Adjustment>,
    /// Keeps only the tokens whose bit is set: token `t` has bit `t % 32` of word `t / 32`. Those
    /// beyond the last word are dropped.
    pub allowed: Option<Arc<[u32]>>,
    /// 0 takes the best token, and the lowest id among equals.
    pub temperature: f32,
    /// Drops tokens whose probability is below this share of the best one's.
    pub min_p: f32,
    /// Keeps this many tokens; 0 keeps all.
    pub top_k: usize,
    /// Keeps the fewest tokens whose probabilities add up to this.
    pub top_p: f32,
    /// In [0, 1): the point of the cumulative distribution, in vocabulary order, that is drawn.
    pub uniform: f64,
}

/// A change to one token's logit.
#[derive(Clone, Copy, Debug)]
pub struct Adjustment {
    /// The token.
    pub token: u32,
    /// A positive logit is divided by this, and a negative one multiplied.
    pub penalty: f32,
    /// Added afterwards.
    pub bias: f32,
}

/// KL(earlier || this row).
#[derive(Clone, Copy, Debug)]
pub struct Divergence {
    /// The row of the earlier logits; `None` is the uniform distribution.
    pub earlier: Option<usize>,
    /// In both, a probability below this share of the best is first replaced by the uniform one.
    pub min_p: f32,
    /// KL(this row || earlier) instead.
    pub reversed: bool,
}

/// The answer to a [`Query`]. Log-probabilities are those of the raw logits.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reading {
    /// The token drawn, and its log-probability.
    pub drawn: Option<(u32, f32)>,
    /// The log-probability of the given token.
    pub given: Option<f32>,
    /// The likeliest tokens, best first, and the lowest id first among equals.
    pub top: Vec<(u32, f32)>,
    /// In nats. Not a number if the row is no distribution.
    pub entropy: f32,
    /// In nats, if asked for.
    pub divergence: Option<f32>,
    /// If asked for.
    pub survey: Option<Survey>,
}

/// How sure a distribution is.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Survey {
    /// The probability of the token that the query drew, or else of the likeliest.
    pub drawn: f32,
    /// The two highest probabilities.
    pub best: [f32; 2],
    /// In nats.
    pub entropy: f32,
}
