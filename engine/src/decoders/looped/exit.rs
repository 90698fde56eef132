//! The exit rules: what one token remembers from loop to loop, and when it stops looping.

use gyre_kernels::{KlRequest, LogitsRequest, RowChange, SamplerOutput};
use gyre_models::op::ExitSignals;
use gyre_models::{ModelStructure, TrainedExit};

use crate::Exit;
use crate::validate::DepthSettings;

/// The share of the top probability below which `minp_kl` disregards a token.
const MIN_P: f32 = 0.1;

/// The top probability less the second. `output` must have been asked for two `top_logprobs`.
pub(crate) fn margin(output: &SamplerOutput) -> f32 {
    let probability =
        |rank: usize| output.top_logprobs.get(rank).map_or(0.0, |&(_, logprob)| logprob.exp());
    probability(0) - probability(1)
}

impl Exit {
    /// Whether the rule looks at how far a loop moves the hidden state.
    pub(super) fn measures_state_change(self) -> bool {
        matches!(self, Self::Delta | Self::Cosine)
    }

    /// Whether the rule compares each loop's prediction with that of the loop before.
    fn compares_predictions(self) -> bool {
        matches!(self, Self::EntropyDiff | Self::Kl | Self::MinpKl | Self::ArgmaxStability)
    }

    /// Whether the rule needs a *probe* after every loop: a run of the coda and the head, to see
    /// what the token would predict if it exited there.
    pub(super) fn needs_probes(self) -> bool {
        matches!(self, Self::Entropy | Self::Margin) || self.compares_predictions()
    }
}

/// The request for a probe after `loops_done` loops, if the exit rule needs one. It extends the
/// token's own `request`, so a probe that ends in an exit has already drawn the next token.
pub(super) fn probe_request(
    depth: &DepthSettings,
    loops_done: usize,
    request: &LogitsRequest,
) -> Option<LogitsRequest> {
    // A rule that compares predictions needs them even from loops at which it may not exit.
    let is_too_early = loops_done < depth.min_loops && !depth.exit.compares_predictions();
    if !depth.exit.needs_probes() || loops_done == depth.loops || is_too_early {
        return None;
    }
    let kl_request =
        |min_p| KlRequest { earlier_row: (loops_done > 1).then_some(0), min_p, reversed: false };
    let divergence = match depth.exit {
        Exit::Kl => Some(kl_request(0.0)),
        Exit::MinpKl => Some(kl_request(MIN_P)),
        _ => None,
    };
    Some(LogitsRequest { top_logprobs: request.top_logprobs.max(2), divergence, ..request.clone() })
}

/// What the exit rule remembers of one token's earlier loops.
pub(super) struct ExitState {
    /// The gate's probability of not having exited yet.
    survival: f32,
    /// The entropy and the top token of the latest probe.
    last_entropy: Option<f32>,
    last_top_token: Option<u32>,
    /// How many probes in a row have repeated the top token of the probe before.
    num_repeats: u32,
}

impl ExitState {
    pub(super) fn new() -> Self {
        Self { survival: 1.0, last_entropy: None, last_top_token: None, num_repeats: 0 }
    }

    /// Takes in one loop's gate, and returns the probability of exiting after exactly that loop.
    /// The last loop gets all the probability that is left.
    pub(super) fn record_gate(
        &mut self,
        depth: &DepthSettings,
        loops_done: usize,
        gate: f32,
    ) -> f32 {
        let probability =
            if loops_done == depth.loops { self.survival } else { self.survival * gate };
        self.survival *= 1.0 - gate;
        probability
    }

    /// Whether the signals of the latest loop meet the exit rule.
    pub(super) fn exits_by_signals(
        &mut self,
        depth: &DepthSettings,
        model: &ModelStructure,
        loops_done: usize,
        signals: &ExitSignals,
    ) -> bool {
        let threshold = depth.threshold.unwrap_or(0.0);
        let RowChange { distance, norm_before, norm_after } = signals.change;
        // The first loop's change means something only if the loop started from a state of its own
        // kind. Noise is one, and an embedding is not.
        let has_earlier_state = loops_done > 1 || model.starts_from_noise;
        match depth.exit {
            Exit::Router => signals.routed_out,
            Exit::Gate => {
                self.record_gate(depth, loops_done, signals.gate);
                // A threshold of 1 means "never", but the sum of probabilities may round up to it.
                threshold < 1.0 && 1.0 - self.survival >= threshold
            }
            Exit::Delta if model.exit_signal == TrainedExit::Convergence => {
                distance / norm_after < threshold
            }
            Exit::Delta => has_earlier_state && distance < threshold,
            Exit::Cosine => {
                // By the law of cosines, which stays accurate at small angles.
                let one_minus_cosine = (distance.powi(2) - (norm_after - norm_before).powi(2))
                    .max(0.0)
                    / (2.0 * norm_before * norm_after);
                has_earlier_state && one_minus_cosine < threshold
            }
            _ => false,
        }
    }

    /// Whether the answer to a probe meets the exit rule.
    pub(super) fn exits_by_probe(&mut self, depth: &DepthSettings, probe: &SamplerOutput) -> bool {
        let threshold = depth.threshold.unwrap_or(0.0);
        let top_token = probe.top_logprobs.first().map(|&(token, _)| token);
        self.num_repeats = if top_token == self.last_top_token { self.num_repeats + 1 } else { 0 };
        self.last_top_token = top_token;
        let earlier_entropy = self.last_entropy.replace(probe.entropy);
        match depth.exit {
            Exit::Entropy => probe.entropy < threshold,
            Exit::Margin => margin(probe) > threshold,
            Exit::EntropyDiff => {
                earlier_entropy.is_some_and(|earlier| (probe.entropy - earlier).abs() < threshold)
            }
            Exit::ArgmaxStability => self.num_repeats as f32 >= threshold,
            _ => probe.divergence.is_some_and(|divergence| divergence < threshold),
        }
    }
}
