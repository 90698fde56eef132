//! Reducing a row of logits: likelihoods, statistics and sampling.

use std::cmp::Ordering;

use super::math::{exp, exponentiate, max};
use super::memory::CpuRows;
use super::simd::{LANES, Simd};
use crate::random::{NUM_WORDS, exponential};
use crate::{
    DistributionStats, KlRequest, LogitsRequest, RngKey, SamplerOutput, SamplingNoise,
    SamplingParams,
};

/// Computes what `request` asks of one row of logits.
#[inline(always)]
pub(super) fn read<S: Simd>(
    s: S,
    rows: &CpuRows,
    row: usize,
    request: &LogitsRequest,
    scratch: &mut CpuRows,
) -> SamplerOutput {
    let logits = rows.row(row);
    let highest = max(s, logits);
    let (mut total, mut moment) = (s.splat(0.0), s.splat(0.0));
    for chunk in logits.chunks(LANES) {
        // The shifted logit is kept finite, because a weight of 0 times -infinity would be NaN.
        let shifted = s.sub(s.load_or(chunk, f32::NEG_INFINITY), s.splat(highest));
        let shifted = s.max(s.splat(f32::MIN), shifted);
        let weight = exp(s, shifted);
        (total, moment) = (s.add(total, weight), s.fma(weight, shifted, moment));
    }
    let (total, moment) = (s.sum(total), s.sum(moment));
    let logprob = |token: u32| logits[token as usize] - highest - total.ln();

    let (mut sampled, mut margin) = (None, None);
    if let Some(sampling) = &request.sampling {
        let draw = sample(s, logits, sampling, scratch.reshape(1, logits.len()));
        sampled = Some(draw.token);
        margin = draw.margin.filter(|_| request.margin);
    }
    let mut stats = None;
    if let Some(sampling) = &request.stats {
        let weights = scratch.reshape(1, logits.len());
        apply_biases_and_mask(logits, sampling, weights);
        to_sampling_weights(s, sampling, weights);
        stats = Some(distribution_stats(weights, sampled));
    }
    SamplerOutput {
        stats,
        sampled: sampled.map(|token| (token, logprob(token))),
        margin,
        token_logprob: request.score_token.map(logprob),
        top_logprobs: top_tokens(logits, request.top_logprobs)
            .into_iter()
            .map(|token| (token, logprob(token)))
            .collect(),
        entropy: total.ln() - moment / total,
        divergence: request.divergence.map(|divergence| kl_divergence(rows, row, divergence)),
    }
}

/// The `count` tokens with the highest values, best first.
#[inline(always)]
fn top_tokens(values: &[f32], count: usize) -> Vec<u32> {
    let mut best: Vec<u32> = Vec::with_capacity(count.min(values.len()));
    if count == 0 {
        return best;
    }
    let mut floor = f32::NEG_INFINITY;
    for (index, chunk) in values.chunks(4 * LANES).enumerate() {
        // Skip a chunk that has no value above the lowest one kept. Nearly every chunk is skipped,
        // and this test vectorises.
        if best.len() == count && !chunk.iter().fold(false, |any, &value| any | (value > floor)) {
            continue;
        }
        for (token, &value) in (index * 4 * LANES..).zip(chunk) {
            if best.len() < count || value > floor {
                best.truncate(count - 1);
                best.insert(
                    best.partition_point(|&other| values[other as usize] >= value),
                    token as u32,
                );
                floor = values[best[best.len() - 1] as usize];
            }
        }
    }
    best
}

/// Copies the logits to `weights`, with the penalties, the biases and the mask of allowed tokens.
#[inline(always)]
fn apply_biases_and_mask(logits: &[f32], sampling: &SamplingParams, weights: &mut [f32]) {
    weights.copy_from_slice(logits);
    for logit_bias in sampling.logit_biases.iter() {
        let logit = &mut weights[logit_bias.token as usize];
        let penalised =
            if *logit > 0.0 { *logit / logit_bias.penalty } else { *logit * logit_bias.penalty };
        *logit = penalised.clamp(f32::MIN, f32::MAX) + logit_bias.bias;
    }
    let Some(allowed) = &sampling.allowed_tokens else { return };
    for (index, chunk) in weights.chunks_mut(32).enumerate() {
        let word = allowed.get(index).copied().unwrap_or(0);
        for (bit, logit) in chunk.iter_mut().enumerate() {
            *logit = if word >> bit & 1 == 1 { *logit } else { f32::NEG_INFINITY };
        }
    }
}

/// Turns adjusted logits into unnormalised probabilities, of which the highest is 1. Tokens that
/// min-p, top-k or top-p drop get 0.
#[inline(always)]
fn to_sampling_weights<S: Simd>(s: S, sampling: &SamplingParams, weights: &mut [f32]) {
    exponentiate(s, weights, sampling.temperature.recip());
    if sampling.min_p > 0.0 || sampling.top_k > 0 || sampling.top_p < 1.0 {
        truncate(weights, sampling);
    }
}

#[inline(always)]
fn distribution_stats(weights: &[f32], sampled: Option<u32>) -> DistributionStats {
    let (mut total, mut moment) = (0.0, 0.0);
    for &weight in weights.iter().filter(|&&weight| weight > 0.0) {
        total += f64::from(weight);
        moment += f64::from(weight * weight.ln());
    }
    let probability = |token: u32| (f64::from(weights[token as usize]) / total) as f32;
    let top = top_tokens(weights, 2);
    DistributionStats {
        sampled_prob: probability(sampled.unwrap_or(top[0])),
        top_probs: [probability(top[0]), top.get(1).map_or(0.0, |&token| probability(token))],
        entropy: (total.ln() - moment / total) as f32,
    }
}

/// A sampled token.
struct Draw {
    token: u32,
    /// See [`SamplerOutput::margin`].
    margin: Option<f32>,
}

/// Samples a token. `weights` is scratch memory.
#[inline(always)]
fn sample<S: Simd>(s: S, logits: &[f32], sampling: &SamplingParams, weights: &mut [f32]) -> Draw {
    apply_biases_and_mask(logits, sampling, weights);
    let top = top_tokens(weights, 2);
    let greedy = top[0];
    if sampling.is_greedy() {
        let runner_up = top.get(1).map_or(f32::NEG_INFINITY, |&token| weights[token as usize]);
        return Draw { token: greedy, margin: Some(weights[greedy as usize] - runner_up) };
    }
    to_sampling_weights(s, sampling, weights);
    match sampling.noise {
        SamplingNoise::Uniform(uniform) => {
            Draw { token: invert_cumulative(s, weights, uniform, greedy), margin: None }
        }
        SamplingNoise::Race(key) => race(weights, key, greedy),
    }
}

/// Runs the race of [`SamplingNoise::Race`]. If no weight is positive, `greedy` wins.
///
/// Only a token that beats the two best times so far matters, and its random word alone shows that
/// nearly every token does not. So a row takes a few dozen logarithms, whatever its length.
#[inline(always)]
fn race(weights: &[f32], key: RngKey, greedy: u32) -> Draw {
    /// Widens the test of a word by more than its rounding errors in f32.
    const SLACK: f64 = 1.001;

    let mut winner = greedy;
    let (mut best_time, mut second_time) = (f64::INFINITY, f64::INFINITY);
    let mut words = [[0; 4]; 16];
    let chunk_len = words.as_flattened().len();
    // The tests of a whole chunk are folds and not searches, so that they vectorise.
    for (index, chunk) in weights.chunks(chunk_len).enumerate() {
        if !chunk.iter().fold(false, |any, &weight| any | (weight > 0.0)) {
            continue;
        }
        key.fill_words(index, &mut words);
        let entrants = chunk.iter().zip(words.as_flattened());
        let word_limit = (second_time * NUM_WORDS * SLACK) as f32;
        let may_place = |(&weight, &word): (&f32, &u32)| (word as f32) < weight * word_limit;
        if !entrants.clone().fold(false, |any, entrant| any | may_place(entrant)) {
            continue;
        }
        for (token, (weight, word)) in (index * chunk_len..).zip(entrants) {
            if may_place((weight, word)) {
                let time = exponential(*word) / f64::from(*weight);
                second_time = second_time.min(time.max(best_time));
                if time < best_time {
                    (winner, best_time) = (token as u32, time);
                }
            }
        }
    }
    Draw { token: winner, margin: Some((second_time / best_time).ln() as f32) }
}

/// The token at the point `uniform` of the cumulative distribution, or `greedy` if there is none.
#[inline(always)]
fn invert_cumulative<S: Simd>(s: S, weights: &[f32], uniform: f64, greedy: u32) -> u32 {
    // Find the block of 16 tokens that holds the sample first, so that most of the sum is taken a
    // vector at a time.
    let mut rest = 0.0;
    for block in weights.chunks(LANES) {
        rest += block_mass(s, block);
    }
    rest *= uniform;
    for (index, block) in weights.chunks(LANES).enumerate() {
        if rest < block_mass(s, block) {
            let mut sampled = greedy;
            for (token, &weight) in
                (index * LANES..).zip(block).filter(|(_, weight)| **weight > 0.0)
            {
                if rest >= 0.0 {
                    (sampled, rest) = (token as u32, rest - f64::from(weight));
                }
            }
            return sampled;
        }
        rest -= block_mass(s, block);
    }
    greedy
}

#[inline(always)]
fn block_mass<S: Simd>(s: S, block: &[f32]) -> f64 {
    s.sum(s.load_or(block, 0.0)).into()
}

/// Zeroes the weights that min-p, top-k and top-p drop. The best weight is 1. Selection in place
/// of a sort keeps this linear in the vocabulary.
fn truncate(weights: &mut [f32], sampling: &SamplingParams) {
    let best_first =
        |a: &(f32, u32), b: &(f32, u32)| -> Ordering { b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)) };
    let mass = |tokens: &[(f32, u32)]| tokens.iter().map(|token| f64::from(token.0)).sum::<f64>();
    let candidates = weights.iter().copied().zip(0..);
    let mut kept: Vec<_> =
        candidates.filter(|&(weight, _)| weight > 0.0 && weight >= sampling.min_p).collect();
    if (1..kept.len()).contains(&sampling.top_k) {
        kept.select_nth_unstable_by(sampling.top_k, best_first);
        kept.truncate(sampling.top_k);
    }
    if sampling.top_p < 1.0 {
        // A binary search for the size of the nucleus. Every token in `..accepted` belongs to it,
        // those tokens lack `missing` of its mass, and its last token is in `accepted..end`.
        let mut accepted = 0;
        let mut end = kept.len();
        let mut missing = f64::from(sampling.top_p) * mass(&kept);
        while end - accepted > 1 {
            let middle = accepted.midpoint(end);
            kept[accepted..end].select_nth_unstable_by(middle - accepted, best_first);
            let better_half = mass(&kept[accepted..middle]);
            if better_half >= missing {
                end = middle;
            } else {
                accepted = middle;
                missing -= better_half;
            }
        }
        kept.truncate(end);
    }
    weights.fill(0.0);
    for (weight, token) in kept {
        weights[token as usize] = weight;
    }
}

/// The KL divergence of a row from an earlier one. It is summed in f64, because exit thresholds go
/// down to 1e-5, which the error of an f32 sum over a vocabulary would blur.
fn kl_divergence(
    rows: &CpuRows,
    row: usize,
    KlRequest { earlier_row: earlier, min_p, reversed }: KlRequest,
) -> f32 {
    let uniform = 1.0 / rows.width() as f64;
    let distribution = |logits: &[f32]| {
        let highest = logits.iter().copied().fold(f32::NEG_INFINITY, f32::max);
        let mut weights: Vec<f64> =
            logits.iter().map(|&logit| f64::from(logit - highest).exp()).collect();
        let floor = uniform * weights.iter().sum::<f64>();
        for weight in &mut weights {
            if *weight < f64::from(min_p) {
                *weight = floor;
            }
        }
        let total: f64 = weights.iter().sum();
        weights.into_iter().map(move |weight| weight / total)
    };
    let term = |earlier: f64, now: f64| {
        let (p, q) = if reversed { (now, earlier) } else { (earlier, now) };
        if p > 0.0 { p * (p / q).ln() } else { 0.0 }
    };
    let now = distribution(rows.row(row));
    let divergence: f64 = match earlier {
        Some(earlier) => distribution(rows.row(earlier)).zip(now).map(|(p, q)| term(p, q)).sum(),
        None => now.map(|q| term(uniform, q)).sum(),
    };
    divergence.max(0.0) as f32
}
