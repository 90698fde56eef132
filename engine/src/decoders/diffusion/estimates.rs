//! Two scores of a block that follow no policy, each with earlier blocks revealed and later ones
//! masked.

use std::ops::Range;

use super::canvas::Revealed;
use super::walk::Walk;
use crate::Score;

/// The ELBO: mask `n` random positions of the `len`, and take `len / n` times their
/// log-probabilities. The draws spread `n` evenly. Each token gets its share of the mean.
pub(super) async fn elbo(walk: &mut Walk<'_>, block: &Range<usize>) -> Result<(), String> {
    let len = block.len();
    let samples = if len == 1 { 1 } else { walk.runner.rules.samples };
    let stream =
        walk.runner.task.sampler.noise_rng().fork((walk.canvas.earlier + block.start) as u64);
    let (mut shares, mut loops) = (vec![0.0; len], 0);
    for sample in 0..samples as u64 {
        let count =
            ((sample as f64 + stream.uniform(0)) / samples as f64 * len as f64) as usize + 1;
        let mut masks = Vec::from_iter(block.clone());
        masks.sort_by_cached_key(|&gap| stream.fork(sample).uniform(gap as u64).to_bits());
        masks.truncate(count);
        for (gap, revealed) in masks.iter().zip(score(walk, block, &masks).await?) {
            shares[gap - block.start] +=
                f64::from(revealed.score.logprob) * len as f64 / (masks.len() * samples) as f64;
            loops = loops.max(revealed.loops);
        }
    }
    for (gap, share) in block.clone().zip(shares) {
        let score = Score { id: walk.targets[gap], logprob: share as f32, top: Vec::new() };
        walk.canvas.reveal(gap, Revealed { score, loops, step: walk.step });
    }
    walk.advance(block);
    Ok(())
}

/// The best order of revealing one token at a time. What is still to be gained depends only on
/// which gaps are masked, so it takes a pass for each subset, not for each step of each order.
pub(super) async fn oracle(walk: &mut Walk<'_>, block: &Range<usize>) -> Result<(), String> {
    // By the set of masks, as bits: the best total, and the reveal that it begins with.
    let mut best: Vec<(f64, Option<(usize, Revealed)>)> = vec![(0.0, None)];
    let bit = |gap: usize| 1 << (gap - block.start);
    for set in 1..1usize << block.len() {
        let masks: Vec<_> = block.clone().filter(|&gap| set & bit(gap) != 0).collect();
        let choices =
            masks.iter().zip(score(walk, block, &masks).await?).map(|(&gap, revealed)| {
                (best[set ^ bit(gap)].0 + f64::from(revealed.score.logprob), Some((gap, revealed)))
            });
        let choice = choices.rev().max_by(|a, b| a.0.total_cmp(&b.0));
        best.extend(choice);
    }
    let mut set = best.len() - 1;
    while let Some((gap, revealed)) = best[set].1.take() {
        walk.canvas.reveal(gap, Revealed { step: walk.step, ..revealed });
        walk.advance(block);
        set ^= bit(gap);
    }
    Ok(())
}

/// The targets of these gaps, when the rest of the block shows its own.
async fn score(
    walk: &mut Walk<'_>,
    block: &Range<usize>,
    masks: &[usize],
) -> Result<Vec<Revealed>, String> {
    block.clone().for_each(|gap| walk.canvas.show(gap, Some(walk.targets[gap])));
    masks.iter().for_each(|&gap| walk.canvas.show(gap, None));
    let prediction = walk.runner.predict(&walk.canvas, block, masks, &[]).await;
    let scores = walk.scores(&prediction, walk.queries(masks, 0)).await?;
    Ok(scores
        .into_iter()
        .map(|score| Revealed { score, loops: prediction.loops, step: 0 })
        .collect())
}
