//! Guided stochastic exploration: a particle filter in which noise proposes trajectories, and the
//! halt head weighs them after every cycle.

use super::settings::ParticleFilter;
use super::trajectory::LiveTrajectory;
use super::{FinishedTrajectory, SearchResult, SolverDecoder, weighted_vote};
use crate::Diagnostics;
use crate::scheduler::DecoderContext;

/// [`ParticleWeights::score_spread`] tries exponents at the ends of this many equal intervals.
const SPREAD_INTERVALS: u32 = 32;

/// Runs the particles, and picks the grid that has the most weight.
pub(super) async fn search(
    decoder: &SolverDecoder,
    filter: ParticleFilter,
    context: &DecoderContext,
) -> Result<SearchResult, String> {
    let num_particles = decoder.settings.num_trajectories;
    let cycles_per_segment = decoder.model.info.high_cycles;
    let exponent = f64::from(filter.halt_exponent);
    let min_sample_size = f64::from(filter.resample_below) * num_particles as f64;

    let mut particles: Vec<_> =
        (0..num_particles).map(|index| LiveTrajectory::new(index, decoder, context)).collect();
    let mut weights = ParticleWeights::uniform(num_particles);
    let mut diagnostics = Diagnostics::default();
    let mut entropy_by_cycle = Vec::new();
    let mut chosen = 0;
    for cycle in 1..=decoder.settings.max_segments * cycles_per_segment {
        LiveTrajectory::advance_all(&mut particles, 1, decoder, context).await?;
        let halt_logprobs: Vec<_> =
            particles.iter().map(|particle| log_sigmoid(particle.halt_logit.into())).collect();
        let spread = weights.score_spread(&halt_logprobs, exponent) as f32;
        diagnostics.guide_spread = diagnostics.guide_spread.max(spread);
        weights = weights.reweighted(&halt_logprobs, exponent);

        let entropies = cell_entropies(&particles, &weights.normalized(), decoder);
        entropy_by_cycle.push(mean(&entropies));
        diagnostics.cell_entropy = entropies.into_iter().map(|entropy| entropy as f32).collect();

        let ends_segment = cycle.is_multiple_of(cycles_per_segment);
        let verified = if ends_segment {
            particles.iter().position(|particle| decoder.is_verified(&particle.grid))
        } else {
            None
        };
        if verified.is_none() && weights.effective_sample_size() < min_sample_size {
            let offset = decoder.resampling_rng().uniform(cycle.into());
            copy_ancestors(&mut particles, &weights.systematic_ancestors(offset));
            weights = ParticleWeights::uniform(num_particles);
            diagnostics.resamplings += 1;
        }
        if ends_segment {
            let grids = particles.iter().map(|particle| &particle.grid[..]);
            chosen = verified.unwrap_or_else(|| weighted_vote(grids.zip(weights.normalized())));
            if decoder.request.report_segments {
                let leader = &particles[chosen];
                leader.send_segment(leader.grid_in_progress(decoder), context);
            }
        }
        if verified.is_some() {
            break;
        }
    }

    let path_entropy = mean(&entropy_by_cycle);
    let final_entropy = entropy_by_cycle[entropy_by_cycle.len() - 1];
    diagnostics.path_entropy = path_entropy as f32;
    diagnostics.contraction = (path_entropy - final_entropy) as f32;
    let mut trajectories = Vec::new();
    for (particle, weight) in particles.into_iter().zip(weights.normalized()) {
        let LiveTrajectory { mut history, grid, .. } = particle;
        history.score = weight as f32;
        trajectories.push(FinishedTrajectory { history, grid });
    }
    Ok(SearchResult { trajectories, chosen, diagnostics: Some(diagnostics) })
}

/// Makes each particle a copy of its ancestor. No state is copied on the device: a particle's next
/// cycle reads its ancestor's state, which no cycle writes to in that round.
fn copy_ancestors(particles: &mut [LiveTrajectory], ancestors: &[usize]) {
    let copies: Vec<_> = ancestors
        .iter()
        .map(|&index| &particles[index])
        .map(|ancestor| (ancestor.next_cycle_from, ancestor.grid.clone(), ancestor.history.clone()))
        .collect();
    for (particle, (state, grid, history)) in particles.iter_mut().zip(copies) {
        particle.next_cycle_from = state;
        particle.grid = grid;
        particle.history = history;
    }
}

/// The particles' weights, as logarithms of which the largest is 0.
struct ParticleWeights(Vec<f64>);

impl ParticleWeights {
    fn uniform(num_particles: usize) -> Self {
        Self(vec![0.0; num_particles])
    }

    /// Multiplies each weight by `exp(score)` to the power of `exponent`.
    fn reweighted(&self, scores: &[f64], exponent: f64) -> Self {
        let logs: Vec<_> =
            self.0.iter().zip(scores).map(|(log, score)| log + exponent * score).collect();
        let largest = logs.iter().copied().fold(f64::MIN, f64::max);
        Self(logs.into_iter().map(|log| log - largest).collect())
    }

    /// The weights, scaled to add up to 1.
    fn normalized(&self) -> Vec<f64> {
        let total: f64 = self.0.iter().map(|log| log.exp()).sum();
        self.0.iter().map(|log| log.exp() / total).collect()
    }

    /// `(Σw)² / Σw²`. In this form, equal weights give exactly the number of particles.
    fn effective_sample_size(&self) -> f64 {
        let sum_of_powers = |power: f64| self.0.iter().map(|log| (power * log).exp()).sum::<f64>();
        sum_of_powers(1.0).powi(2) / sum_of_powers(2.0)
    }

    /// Systematic resampling: the particles that evenly spaced points hit on the cumulative
    /// weights. `offset`, from 0 to 1, places the points within their intervals.
    fn systematic_ancestors(&self, offset: f64) -> Vec<usize> {
        let weights = self.normalized();
        let num_particles = weights.len();
        let mut ancestors = Vec::with_capacity(num_particles);
        let mut ancestor = 0;
        let mut cumulative_weight = weights[0];
        for index in 0..num_particles {
            let point = (offset + index as f64) / num_particles as f64;
            while cumulative_weight <= point && ancestor + 1 < num_particles {
                ancestor += 1;
                cumulative_weight += weights[ancestor];
            }
            ancestors.push(ancestor);
        }
        ancestors
    }

    /// The weighted standard deviation of the scores, at its largest over reweightings with
    /// exponents from 0 to `exponent`. Reweighting moves at most `exponent / 2` times this much of
    /// the mass.
    fn score_spread(&self, scores: &[f64], exponent: f64) -> f64 {
        let deviation_at = |interval: u32| {
            let partial_exponent = exponent * f64::from(interval) / f64::from(SPREAD_INTERVALS);
            let weights = self.reweighted(scores, partial_exponent).normalized();
            let weighted = || weights.iter().zip(scores);
            let mean: f64 = weighted().map(|(weight, score)| weight * score).sum();
            weighted().map(|(weight, score)| weight * (score - mean).powi(2)).sum::<f64>().sqrt()
        };
        (0..=SPREAD_INTERVALS).map(deviation_at).fold(0.0, f64::max)
    }
}

/// For each cell, the entropy of the particles' weighted votes on its token. The entropies are
/// divided by that of a uniform vote, so they run from 0 to 1.
fn cell_entropies(
    particles: &[LiveTrajectory],
    weights: &[f64],
    decoder: &SolverDecoder,
) -> Vec<f64> {
    let max_entropy = (decoder.vocab_size as f64).ln();
    let mut votes = vec![0.0; decoder.vocab_size];
    let mut entropies = Vec::new();
    for place in decoder.puzzle.places() {
        votes.fill(0.0);
        for (particle, weight) in particles.iter().zip(weights) {
            votes[particle.grid[place] as usize] += weight;
        }
        let total: f64 = votes.iter().sum();
        let terms =
            votes.iter().filter(|&&vote| vote > 0.0).map(|vote| vote * (total.ln() - vote.ln()));
        entropies.push(terms.sum::<f64>() / total / max_entropy);
    }
    entropies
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

    #[test]
    fn the_halt_head_weighs_particles() {
        const EXPONENT: f64 = 0.25;
        let scores = [2.0, 0.0, -2.0, -6.0].map(log_sigmoid);
        let before = ParticleWeights::uniform(4);
        let after = before.reweighted(&scores, EXPONENT);
        for (got, want) in after.normalized().iter().zip([0.36972, 0.32092, 0.22425, 0.08510]) {
            assert!((got - want).abs() < 1e-5);
        }
        assert!((after.effective_sample_size() - 3.3645).abs() < 1e-4);
        let mass_moved: f64 =
            after.normalized().iter().map(|weight| (weight - 0.25).abs() / 2.0).sum();
        assert!(mass_moved <= EXPONENT / 2.0 * before.score_spread(&scores, EXPONENT));
        assert_eq!([-1e4, 1e4].map(log_sigmoid), [-1e4, 0.0]);
    }

    #[test]
    fn resampling_is_systematic() {
        let one_heavy = ParticleWeights([0.05, 0.05, 0.8, 0.1].map(f64::ln).into());
        assert_eq!(one_heavy.systematic_ancestors(0.5), [2; 4]);
        for seed in 0..200 {
            let rng = RngKey::new(seed);
            let count = 1 + seed as usize % 20;
            let offset = rng.uniform(99);
            let uniform = ParticleWeights::uniform(count);
            assert_eq!(uniform.systematic_ancestors(offset), Vec::from_iter(0..count));

            let log_weights = (0..count as u64).map(|index| -20.0 * rng.uniform(index).powi(2));
            let skewed = ParticleWeights(log_weights.collect());
            let ancestors = skewed.systematic_ancestors(offset);
            for (index, weight) in skewed.normalized().into_iter().enumerate() {
                let copies = ancestors.iter().filter(|&&ancestor| ancestor == index).count();
                assert!((copies as f64 - count as f64 * weight).abs() < 1.0);
            }
            // At the default threshold of 0.3, up to three particles are never resampled.
            assert!(count > 3 || skewed.effective_sample_size() >= 0.3 * count as f64);
        }
    }
}
