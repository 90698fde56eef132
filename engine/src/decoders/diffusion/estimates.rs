//! Two ways to score a block that follow no policy: the ELBO, and the oracle's order. In both,
//! earlier blocks are revealed and later ones are masked.

use std::ops::Range;

use super::canvas::RevealedToken;
use super::state::DenoiseState;
use crate::Score;

/// Scores a whole block by a Monte Carlo estimate of the evidence lower bound (ELBO), in one step.
///
/// A sample masks `n` random positions of the block, and takes `block_len / n` times the sum of
/// their log-probabilities. The samples spread `n` evenly from 1 to `block_len`. Each token's
/// log-probability is reported as its own contribution to the mean of the samples.
pub(super) async fn elbo(state: &mut DenoiseState<'_>, block: &Range<usize>) -> Result<(), String> {
    let block_len = block.len();
    let num_samples = if block_len == 1 { 1 } else { state.settings().num_elbo_samples };
    let reply_index = state.canvas.reply_offset + block.start;
    let rng = state.decoder().sampler.noise_rng().fork(reply_index as u64);

    let mut contributions = vec![0.0; block_len];
    let mut loops = 0;
    for sample in 0..num_samples as u64 {
        let mask_ratio = (sample as f64 + rng.uniform(0)) / num_samples as f64;
        let num_masks = (mask_ratio * block_len as f64) as usize + 1;
        // Sorting by random keys shuffles the block.
        let mut masks = Vec::from_iter(block.clone());
        masks.sort_by_cached_key(|&gen_index| rng.fork(sample).uniform(gen_index as u64).to_bits());
        masks.truncate(num_masks);
        for (gen_index, token) in masks.iter().zip(score_masked(state, block, &masks).await?) {
            let logprob = f64::from(token.score.logprob);
            contributions[gen_index - block.start] +=
                logprob * block_len as f64 / (masks.len() * num_samples) as f64;
            loops = loops.max(token.loops);
        }
    }

    for (gen_index, logprob) in block.clone().zip(contributions) {
        let score =
            Score { id: state.targets[gen_index], logprob: logprob as f32, top: Vec::new() };
        state.canvas.reveal(gen_index, RevealedToken { score, loops, step: state.step });
    }
    state.end_step(block);
    Ok(())
}

/// The best order in which to reveal one set of masks.
struct BestOrder {
    total_logprob: f64,
    /// The generation index that the order reveals first, and its token. `None` for the empty set.
    first_reveal: Option<(usize, RevealedToken)>,
}

/// Scores a whole block in the order, one token at a time, that gives the highest likelihood.
///
/// The best score of the remaining tokens depends only on which of them are masked. So this takes a
/// forward pass for each subset of the block, and not one for each step of each order.
pub(super) async fn oracle(
    state: &mut DenoiseState<'_>,
    block: &Range<usize>,
) -> Result<(), String> {
    // A set of masks has a bit for each position of the block, and indexes `best_orders`.
    let bit = |gen_index: usize| 1 << (gen_index - block.start);
    let all_masked: usize = (1 << block.len()) - 1;
    let mut best_orders = vec![BestOrder { total_logprob: 0.0, first_reveal: None }];
    for mask_set in 1..=all_masked {
        let masks: Vec<_> = block.clone().filter(|&index| mask_set & bit(index) != 0).collect();
        let tokens = score_masked(state, block, &masks).await?;
        let orders = masks.iter().zip(tokens).map(|(&gen_index, token)| {
            let rest = &best_orders[mask_set ^ bit(gen_index)];
            BestOrder {
                total_logprob: rest.total_logprob + f64::from(token.score.logprob),
                first_reveal: Some((gen_index, token)),
            }
        });
        // `max_by` takes the last of equals, and a tie should go to the leftmost mask.
        let best = orders.rev().max_by(|a, b| a.total_logprob.total_cmp(&b.total_logprob));
        best_orders.extend(best);
    }

    let mut mask_set = all_masked;
    while let Some((gen_index, token)) = best_orders[mask_set].first_reveal.take() {
        state.canvas.reveal(gen_index, RevealedToken { step: state.step, ..token });
        state.end_step(block);
        mask_set ^= bit(gen_index);
    }
    Ok(())
}

/// Scores the targets of `masks` in one forward pass, in which the rest of the block shows its
/// targets.
async fn score_masked(
    state: &mut DenoiseState<'_>,
    block: &Range<usize>,
    masks: &[usize],
) -> Result<Vec<RevealedToken>, String> {
    for gen_index in block.clone() {
        state.canvas.show_token(gen_index, state.targets[gen_index]);
    }
    for &gen_index in masks {
        state.canvas.show_mask(gen_index);
    }
    let prediction = state.runner.predict(&state.canvas, block, masks, &[]).await;
    let scores = state.read_tokens(prediction.state_ids(), state.logits_requests(masks)).await?;
    let loops = prediction.loops;
    Ok(scores.into_iter().map(|score| RevealedToken { score, loops, step: state.step }).collect())
}
