//! The exit rules: what one token remembers from loop to loop, and when it leaves.

use gyre_kernels::{KlRequest, LogitsRequest, RowChange, SamplerOutput};
use gyre_models::op::ExitSignals;
use gyre_models::{ModelStructure, TrainedExit};

use crate::Exit;
use crate::validate::DepthSettings;

/// The share of the top probability below which `minp_kl` disregards a token.
const MIN_P: f32 = 0.1;

/// The lead of the likeliest token over the second, in a reading of at least two.
pub(crate) fn margin(reading: &SamplerOutput) -> f32 {
    let probability =
        |rank: usize| reading.top_logprobs.get(rank).map_or(0.0, |&(_, logprob)| logprob.exp());
    probability(0) - probability(1)
}

impl Exit {
    /// Whether it looks at how the state moves.
    pub(super) fn measures(self) -> bool {
        matches!(self, Self::Delta | Self::Cosine)
    }

    /// Whether it compares each prediction with the one before.
    fn compares(self) -> bool {
        matches!(self, Self::EntropyDiff | Self::Kl | Self::MinpKl | Self::ArgmaxStability)
    }

    /// Whether it needs the coda and the head after every loop.
    pub(super) fn probes(self) -> bool {
        matches!(self, Self::Entropy | Self::Margin) || self.compares()
    }
}

/// One token's progress towards its exit.
pub(super) struct Watch {
    /// The gate's probability of not having left yet.
    survival: f32,
    entropy: Option<f32>,
    favourite: Option<u32>,
    repeats: u32,
}

impl Watch {
    pub(super) fn new() -> Self {
        Self { survival: 1.0, entropy: None, favourite: None, repeats: 0 }
    }

    /// The gate's probability of leaving after exactly these loops. Call it once for each.
    pub(super) fn exit_probability(
        &mut self,
        rules: &DepthSettings,
        done: usize,
        signals: &ExitSignals,
    ) -> f32 {
        let probability =
            if done == rules.loops { self.survival } else { self.survival * signals.gate };
        self.survival *= 1.0 - signals.gate;
        probability
    }

    /// Whether the state after `done` loops meets the rule.
    pub(super) fn after_loop(
        &mut self,
        rules: &DepthSettings,
        model: &ModelStructure,
        done: usize,
        signals: &ExitSignals,
    ) -> bool {
        let threshold = rules.threshold.unwrap_or(0.0);
        let RowChange { distance, norm_before: before, norm_after: after } = signals.change;
        // An embedding is no earlier version of the state, but a random start is.
        let comparable = done > 1 || model.starts_from_noise;
        match rules.exit {
            Exit::Router => signals.routed_out,
            Exit::Gate => {
                self.exit_probability(rules, done, signals);
                // At 1 the sum may round up to the threshold, and 1 is meant as "never".
                threshold < 1.0 && 1.0 - self.survival >= threshold
            }
            Exit::Delta if model.exit_signal == TrainedExit::Convergence => {
                distance / after < threshold
            }
            Exit::Delta => comparable && distance < threshold,
            // One minus the cosine, by the law of cosines, which stays accurate at small angles.
            Exit::Cosine => {
                let turn =
                    (distance.powi(2) - (after - before).powi(2)).max(0.0) / (2.0 * before * after);
                comparable && turn < threshold
            }
            _ => false,
        }
    }

    /// `query`, with what the rule needs to know of the prediction after `done` loops, if anything.
    pub(super) fn probe(
        rules: &DepthSettings,
        done: usize,
        query: &LogitsRequest,
    ) -> Option<LogitsRequest> {
        if !rules.exit.probes()
            || done == rules.loops
            || (done < rules.min_loops && !rules.exit.compares())
        {
            return None;
        }
        let divergence =
            |min_p| KlRequest { earlier_row: (done > 1).then_some(0), min_p, reversed: false };
        let divergence = match rules.exit {
            Exit::Kl => Some(divergence(0.0)),
            Exit::MinpKl => Some(divergence(MIN_P)),
            _ => None,
        };
        Some(LogitsRequest { top_logprobs: query.top_logprobs.max(2), divergence, ..query.clone() })
    }

    /// Whether a probe's answer meets the rule.
    pub(super) fn after_probe(&mut self, rules: &DepthSettings, reading: &SamplerOutput) -> bool {
        let threshold = rules.threshold.unwrap_or(0.0);
        let favourite = reading.top_logprobs.first().map(|&(token, _)| token);
        self.repeats = if favourite == self.favourite { self.repeats + 1 } else { 0 };
        self.favourite = favourite;
        let earlier = self.entropy.replace(reading.entropy);
        match rules.exit {
            Exit::Entropy => reading.entropy < threshold,
            Exit::Margin => margin(reading) > threshold,
            Exit::EntropyDiff => {
                earlier.is_some_and(|earlier| (reading.entropy - earlier).abs() < threshold)
            }
            Exit::ArgmaxStability => self.repeats as f32 >= threshold,
            _ => reading.divergence.is_some_and(|divergence| divergence < threshold),
        }
    }
}
