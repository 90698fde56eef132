//! Guided stochastic exploration: a particle filter in which noise proposes trajectories, and the
//! halt head weighs them after every cycle.

use super::rules::Guide;
use super::runner::Runner;
use super::{Answers, SolverDecoder, heaviest};
use crate::Diagnostics;
use crate::scheduler::DecoderContext;

/// Tilts at which the guide's spread is measured, after the first.
const TILTS: u32 = 32;

/// The particles, the one whose grid is returned, and the diagnostics.
pub(super) async fn explore(
    task: &SolverDecoder,
    guide: Guide,
    context: &DecoderContext,
) -> Result<(Answers, usize, Option<Diagnostics>), String> {
    let (count, per_segment) = (task.rules.trajectories, task.model.info.high_cycles);
    let mut particles: Vec<_> = (0..count).map(|index| Runner::new(index, task, context)).collect();
    let (mut weights, mut diagnostics) = (Weights::uniform(count), Diagnostics::default());
    let (mut entropies, mut chosen) = (Vec::new(), 0);
    for step in 1..=task.rules.segments * per_segment {
        Runner::advance(&mut particles, 1, task, context).await?;
        let scores: Vec<_> = particles.iter().map(|p| log_sigmoid(p.halt[0].into())).collect();
        let spread = weights.spread(&scores, guide.power.into()) as f32;
        diagnostics.guide_spread = diagnostics.guide_spread.max(spread);
        weights = weights.tilted(&scores, guide.power.into());
        let cells = cell_entropy(&particles, &weights.shares(), task);
        entropies.push(mean(&cells));
        diagnostics.cell_entropy = cells.into_iter().map(|entropy| entropy as f32).collect();

        let ends_segment = step.is_multiple_of(per_segment);
        let verified = particles.iter().position(|p| ends_segment && task.is_verified(&p.grid));
        if verified.is_none()
            && weights.effective() < f64::from(guide.resample_below) * count as f64
        {
            // A copy starts from its ancestor's state, which no one writes to in the next cycle.
            let ancestors = weights.ancestors(task.stream(true).uniform(step.into()));
            let legacy = |&index: &usize| {
                let Runner { from, grid, course, .. } = &particles[index];
                (*from, grid.clone(), course.clone())
            };
            for (legacy, heir) in
                Vec::from_iter(ancestors.iter().map(legacy)).into_iter().zip(&mut particles)
            {
                (heir.from, heir.grid, heir.course) = legacy;
            }
            weights = Weights::uniform(count);
            diagnostics.resamplings += 1;
        }
        if ends_segment {
            let grids = particles.iter().map(|particle| &particle.grid[..]);
            chosen = verified.unwrap_or_else(|| heaviest(grids.zip(weights.shares())));
            particles[chosen].report(false, task, context);
        }
        if verified.is_some() {
            break;
        }
    }
    diagnostics.path_entropy = mean(&entropies) as f32;
    diagnostics.contraction = (mean(&entropies) - entropies[entropies.len() - 1]) as f32;
    let answer = |(mut particle, weight): (Runner, f64)| {
        particle.course.score = weight as f32;
        (particle.course, particle.grid)
    };
    Ok((
        particles.into_iter().zip(weights.shares()).map(answer).collect(),
        chosen,
        Some(diagnostics),
    ))
}

/// The particles' weights, as logarithms whose largest is 0.
struct Weights(Vec<f64>);

impl Weights {
    fn uniform(count: usize) -> Self {
        Self(vec![0.0; count])
    }

    fn tilted(&self, scores: &[f64], power: f64) -> Self {
        let logs: Vec<_> =
            self.0.iter().zip(scores).map(|(log, score)| log + power * score).collect();
        let largest = logs.iter().copied().fold(f64::MIN, f64::max);
        Self(logs.into_iter().map(|log| log - largest).collect())
    }

    /// They add up to 1.
    fn shares(&self) -> Vec<f64> {
        let total: f64 = self.0.iter().map(|log| log.exp()).sum();
        self.0.iter().map(|log| log.exp() / total).collect()
    }

    /// The effective sample size. Of equal weights it is exactly their number.
    fn effective(&self) -> f64 {
        let moment = |power: f64| self.0.iter().map(|log| (power * log).exp()).sum::<f64>();
        moment(1.0).powi(2) / moment(2.0)
    }

    /// Systematic resampling: evenly spaced points, from `offset`, on the cumulative weights.
    fn ancestors(&self, offset: f64) -> Vec<usize> {
        let (shares, count) = (self.shares(), self.0.len());
        let (mut ancestor, mut reach) = (0, shares[0]);
        let next = |index: usize| {
            while reach <= (offset + index as f64) / count as f64 && ancestor + 1 < count {
                ancestor += 1;
                reach += shares[ancestor];
            }
            ancestor
        };
        (0..count).map(next).collect()
    }

    /// The largest deviation of the scores, over the tilts up to `power`. A reweighting moves at
    /// most `power / 2` times this much of the mass.
    fn spread(&self, scores: &[f64], power: f64) -> f64 {
        let deviation = |tilt: u32| {
            let shares = self.tilted(scores, power * f64::from(tilt) / f64::from(TILTS)).shares();
            let weighted = || shares.iter().zip(scores);
            let mean: f64 = weighted().map(|(share, score)| share * score).sum();
            weighted().map(|(share, score)| share * (score - mean).powi(2)).sum::<f64>().sqrt()
        };
        (0..=TILTS).map(deviation).fold(0.0, f64::max)
    }
}

/// Of the particles' weighted votes on each cell, as a share of the most that it could be.
fn cell_entropy(particles: &[Runner], shares: &[f64], task: &SolverDecoder) -> Vec<f64> {
    let mut votes = vec![0.0; task.vocab];
    let entropy = |place: usize| {
        votes.fill(0.0);
        particles.iter().zip(shares).for_each(|(p, share)| votes[p.grid[place] as usize] += share);
        let total: f64 = votes.iter().sum();
        let terms =
            votes.iter().filter(|&&vote| vote > 0.0).map(|vote| vote * (total.ln() - vote.ln()));
        terms.sum::<f64>() / total / (task.vocab as f64).ln()
    };
    task.puzzle.places().map(entropy).collect()
}

fn log_sigmoid(x: f64) -> f64 {
    x.min(0.0) - (-x.abs()).exp().ln_1p()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

#[cfg(test)]
mod tests {
    use gyre_kernels::RngKey;

    use super::*;

    fn weights(shares: &[f64]) -> Weights {
        Weights(shares.iter().map(|share| share.ln()).collect())
    }

    #[test]
    fn the_halt_head_weighs_particles() {
        let scores = [2.0, 0.0, -2.0, -6.0].map(log_sigmoid);
        let tilted = Weights::uniform(4).tilted(&scores, 0.25);
        for (got, want) in tilted.shares().iter().zip([0.36972, 0.32092, 0.22425, 0.08510]) {
            assert!((got - want).abs() < 1e-5);
        }
        assert!((tilted.effective() - 3.3645).abs() < 1e-4);
        let moved: f64 = tilted.shares().iter().map(|share| (share - 0.25).abs() / 2.0).sum();
        assert!(moved <= 0.25 / 2.0 * Weights::uniform(4).spread(&scores, 0.25));
        assert_eq!([-1e4, 1e4].map(log_sigmoid), [-1e4, 0.0]);
    }

    #[test]
    fn resampling_is_systematic() {
        assert_eq!(weights(&[0.05, 0.05, 0.8, 0.1]).ancestors(0.5), [2; 4]);
        for seed in 0..200 {
            let (draws, count) = (RngKey::new(seed), 1 + seed as usize % 20);
            let offset = draws.uniform(99);
            assert_eq!(Weights::uniform(count).ancestors(offset), Vec::from_iter(0..count));

            let skewed =
                Weights((0..count as u64).map(|i| -20.0 * draws.uniform(i).powi(2)).collect());
            let ancestors = skewed.ancestors(offset);
            for (index, share) in skewed.shares().into_iter().enumerate() {
                let copies = ancestors.iter().filter(|&&ancestor| ancestor == index).count();
                assert!((copies as f64 - count as f64 * share).abs() < 1.0);
            }
            // So at the usual threshold, three particles are never resampled.
            assert!(count > 3 || skewed.effective() >= 0.3 * count as f64);
        }
    }
}
