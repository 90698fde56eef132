//! A request's penalties, `logit_bias` and `min_tokens`, as the list of biases for one draw.

use std::collections::BTreeMap;
use std::sync::Arc;

use gyre_kernels::LogitBias;

use crate::{Request, Sampling};

/// The biases that follow from an output, kept up to date as that output changes.
///
/// Each call names the whole output, and only the tokens in which it differs from the last one are
/// counted or uncounted. So a decoder need not report a rollback, a preemption or a change of beam.
#[derive(Default)]
pub(super) struct BiasTracker {
    /// Each token that has a penalty or a bias.
    tokens: BTreeMap<u32, TokenTally>,
    /// The output that `tokens` has counted.
    counted: Vec<u32>,
    /// The frequency penalty for each count. The penalty is subtracted once for each occurrence,
    /// which rounds differently from a product.
    frequency_biases: Vec<f32>,
    /// The list that `tokens` gives, and the same with the stop tokens banned. Each is built when
    /// it is first needed, and is shared by all draws until a count changes.
    list: Option<Arc<[LogitBias]>>,
    list_without_stops: Option<Arc<[LogitBias]>>,
}

#[derive(Default)]
struct TokenTally {
    count_in_output: u32,
    /// Set only if there is a repetition penalty, the one penalty that reads the prompt.
    is_in_prompt: bool,
    /// The token's entries in the request's `logit_bias`.
    requested_biases: Vec<f32>,
}

impl BiasTracker {
    pub(super) fn new(request: &Request) -> Self {
        let mut tracker = Self { frequency_biases: vec![0.0], ..Self::default() };
        if request.sampling.repetition_penalty != 1.0 {
            for &token in &request.prompt {
                tracker.tokens.entry(token).or_default().is_in_prompt = true;
            }
        }
        for &(token, bias) in &request.sampling.logit_bias {
            tracker.tokens.entry(token).or_default().requested_biases.push(bias);
        }
        tracker
    }

    /// The biases of a draw after `output`, sorted by token. `request` is the one given to `new`.
    pub(super) fn biases(
        &mut self,
        request: &Request,
        output: &[u32],
        may_stop: bool,
    ) -> Arc<[LogitBias]> {
        let sampling = &request.sampling;
        if penalises_counts(sampling) || sampling.repetition_penalty != 1.0 {
            self.recount(output, sampling.frequency_penalty);
        }
        let list = self.list.get_or_insert_with(|| {
            let tallies = self.tokens.iter();
            tallies.map(|(&id, tally)| tally.bias(id, sampling, &self.frequency_biases)).collect()
        });
        if may_stop {
            return Arc::clone(list);
        }
        let ban_stops = || with_banned(list, &request.stop_token_ids);
        Arc::clone(self.list_without_stops.get_or_insert_with(ban_stops))
    }

    /// Makes the counts those of `output`.
    fn recount(&mut self, output: &[u32], frequency_penalty: f32) {
        let num_kept = common_prefix_len(&self.counted, output);
        if num_kept == self.counted.len() && num_kept == output.len() {
            return;
        }
        for token in self.counted.drain(num_kept..) {
            let tally = self.tokens.entry(token).or_default();
            tally.count_in_output -= 1;
            if tally.has_no_effect() {
                self.tokens.remove(&token);
            }
        }
        for &token in &output[num_kept..] {
            self.counted.push(token);
            let tally = self.tokens.entry(token).or_default();
            tally.count_in_output += 1;
            let count = tally.count_in_output as usize;
            if count == self.frequency_biases.len() {
                self.frequency_biases.push(self.frequency_biases[count - 1] - frequency_penalty);
            }
        }
        self.list = None;
        self.list_without_stops = None;
    }
}

impl TokenTally {
    fn has_no_effect(&self) -> bool {
        self.count_in_output == 0 && !self.is_in_prompt && self.requested_biases.is_empty()
    }

    fn bias(&self, token: u32, sampling: &Sampling, frequency_biases: &[f32]) -> LogitBias {
        let is_in_output = self.count_in_output > 0;
        let mut bias = 0.0;
        if is_in_output && penalises_counts(sampling) {
            bias = frequency_biases[self.count_in_output as usize] - sampling.presence_penalty;
        }
        for requested in &self.requested_biases {
            bias += requested;
        }
        let is_repeat = is_in_output || self.is_in_prompt;
        LogitBias {
            token,
            penalty: if is_repeat { sampling.repetition_penalty } else { 1.0 },
            bias,
        }
    }
}

fn penalises_counts(sampling: &Sampling) -> bool {
    sampling.presence_penalty != 0.0 || sampling.frequency_penalty != 0.0
}

fn common_prefix_len(a: &[u32], b: &[u32]) -> usize {
    // Whole chunks are compared as memory, which is far faster than token by token.
    const CHUNK_LEN: usize = 256;
    let chunks = a.chunks_exact(CHUNK_LEN).zip(b.chunks_exact(CHUNK_LEN));
    let start = CHUNK_LEN * chunks.take_while(|(a, b)| a == b).count();
    start + a[start..].iter().zip(&b[start..]).take_while(|(a, b)| a == b).count()
}

/// These biases, but with a probability of 0 for the `banned` tokens. The result is sorted by token.
pub(super) fn with_banned(biases: &[LogitBias], banned: &[u32]) -> Arc<[LogitBias]> {
    let ban = |&token: &u32| LogitBias { token, penalty: 1.0, bias: f32::NEG_INFINITY };
    let mut merged: Vec<_> = banned.iter().map(ban).chain(biases.iter().copied()).collect();
    // The sort is stable, so of a token's entries its ban comes first, and is the one kept.
    merged.sort_by_key(|bias| bias.token);
    merged.dedup_by_key(|bias| bias.token);
    merged.into()
}

#[cfg(test)]
mod tests {
    use gyre_kernels::RngKey;

    use super::*;

    const VOCAB_SIZE: u32 = 12;

    /// The bits of a token's penalty and bias, from the definitions. `None` if it has neither.
    fn from_scratch(request: &Request, output: &[u32], token: u32) -> Option<[u32; 3]> {
        let sampling = &request.sampling;
        let (mut penalty, mut bias) = (None, None);
        if penalises_counts(sampling) && output.contains(&token) {
            let occurrences = output.iter().filter(|&&other| other == token);
            let by_frequency = occurrences.fold(0.0, |sum, _| sum - sampling.frequency_penalty);
            bias = Some(by_frequency - sampling.presence_penalty);
        }
        if request.prompt.contains(&token) || output.contains(&token) {
            penalty = Some(sampling.repetition_penalty).filter(|&penalty| penalty != 1.0);
        }
        for (_, requested) in sampling.logit_bias.iter().filter(|(other, _)| *other == token) {
            bias = Some(bias.unwrap_or(0.0) + requested);
        }
        let bits = [token, penalty.unwrap_or(1.0).to_bits(), bias.unwrap_or(0.0_f32).to_bits()];
        penalty.or(bias).map(|_| bits)
    }

    #[test]
    fn biases_are_those_of_a_fresh_count_however_the_output_changes() {
        for (frequency_penalty, presence_penalty, repetition_penalty) in
            [(0.1, 0.3, 1.2), (-0.7, 0.0, 1.0), (0.0, 0.3, 1.0), (0.0, 0.0, 0.8), (0.0, 0.0, 1.0)]
        {
            let sampling = Sampling {
                frequency_penalty,
                presence_penalty,
                repetition_penalty,
                logit_bias: vec![(5, 0.1), (1, -3.3), (5, 0.7)],
                ..Sampling::default()
            };
            let request = Request { sampling, ..Request::new(vec![1, 2, 2, 11]) };
            let mut tracker = BiasTracker::new(&request);
            let mut draws = (0..).map(|index| RngKey::new(7).uniform(index));
            let mut pick = |count: usize| (draws.next().unwrap() * count as f64) as usize;
            let mut output = Vec::new();
            for round in 0..1200 {
                let token = pick(VOCAB_SIZE as usize) as u32;
                // A restart, a rollback, a reveal in the middle, or the next token.
                match pick(10) {
                    _ if round == 1000 => output.clear(),
                    0 => output.truncate(output.len().saturating_sub(pick(6))),
                    1 => output.insert(pick(output.len() + 1), token),
                    _ => output.push(token),
                }
                let list = tracker.biases(&request, &output, true);
                let bits = list.iter().map(|b| [b.token, b.penalty.to_bits(), b.bias.to_bits()]);
                let wanted = (0..VOCAB_SIZE).filter_map(|id| from_scratch(&request, &output, id));
                assert_eq!(Vec::from_iter(bits), Vec::from_iter(wanted));
                assert!(Arc::ptr_eq(&list, &tracker.biases(&request, &output, true)));
            }
        }
    }

    #[test]
    fn a_ban_replaces_a_bias_and_lasts_until_the_reply_may_stop() {
        let sampling = Sampling { logit_bias: vec![(3, 1.0), (5, 2.0)], ..Sampling::default() };
        let request = Request { sampling, stop_token_ids: vec![5, 4], ..Request::new(vec![1]) };
        let mut tracker = BiasTracker::new(&request);
        let mut biases = |may_stop| {
            let list = tracker.biases(&request, &[], may_stop);
            Vec::from_iter(list.iter().map(|bias| (bias.token, bias.bias)))
        };
        assert_eq!(biases(false), [(3, 1.0), (4, f32::NEG_INFINITY), (5, f32::NEG_INFINITY)]);
        assert_eq!(biases(true), [(3, 1.0), (5, 2.0)]);
    }
}
