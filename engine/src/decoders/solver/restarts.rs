//! Independent trajectories, as in "Equilibrium Reasoners". A *wave* of them holds memory at a
//! time, and a trajectory that ends gives its place in the wave to the next.

use super::trajectory::LiveTrajectory;
use super::{FinishedTrajectory, SearchResult, SolverDecoder, SolverSettings, weighted_vote};
use crate::Select;
use crate::scheduler::DecoderContext;

/// Runs the restarts, and picks one of their grids.
///
/// With the verifier, the search ends at the trajectory of the lowest index that finds a valid
/// grid, and later ones are dropped. Taking the first in time would make the answer depend on the
/// wave.
pub(super) async fn search(
    decoder: &SolverDecoder,
    context: &DecoderContext,
) -> Result<SearchResult, String> {
    let settings = &decoder.settings;
    // A place for each trajectory that still counts, which is filled when that trajectory ends.
    let mut results = vec![FinishedTrajectory::default(); settings.num_trajectories];
    let mut wave = Vec::new();
    let mut num_started = 0;
    loop {
        while wave.len() < settings.wave_size && num_started < results.len() {
            wave.push(LiveTrajectory::new(num_started, decoder, context));
            num_started += 1;
        }
        if wave.is_empty() {
            let chosen = select_answer(decoder, &results);
            return Ok(SearchResult { trajectories: results, chosen, diagnostics: None });
        }
        let cycles_per_segment = decoder.model.info.high_cycles;
        LiveTrajectory::advance_all(&mut wave, cycles_per_segment, decoder, context).await?;

        for trajectory in std::mem::take(&mut wave) {
            if trajectory.index >= results.len() {
                // An earlier trajectory has found a verified grid.
                continue;
            }
            let is_verified = decoder.is_verified(&trajectory.grid);
            if is_verified {
                results.truncate(trajectory.index + 1);
            }
            let has_ended = is_verified || stops_here(&trajectory, settings);
            if decoder.request.report_segments {
                let grid = if has_ended {
                    trajectory.grid.clone()
                } else {
                    trajectory.grid_in_progress(decoder)
                };
                trajectory.send_segment(grid, context);
            }
            if has_ended {
                let LiveTrajectory { index, mut history, grid, .. } = trajectory;
                history.score = convergence_score(&history.deltas, settings.score_window);
                results[index] = FinishedTrajectory { history, grid };
            } else {
                wave.push(trajectory);
            }
        }
    }
}

/// Whether a trajectory has run all its segments, or its halt head stops it.
fn stops_here(trajectory: &LiveTrajectory, settings: &SolverSettings) -> bool {
    let segments = trajectory.history.segments;
    let halt_margin = trajectory.halt_logit - trajectory.continue_logit;
    let halts = settings.halt_threshold.is_some_and(|threshold| halt_margin > threshold);
    segments == settings.max_segments || (halts && segments >= settings.min_segments)
}

/// The mean of the last `window` deltas. A trajectory that halts after one segment has no delta.
/// The authors' code scores that 0, which is the best score, and so does this.
fn convergence_score(deltas: &[f32], window: usize) -> f32 {
    let last = &deltas[deltas.len().saturating_sub(window)..];
    // `sum` would give -0.0 for no deltas.
    last.iter().fold(0.0, |sum, delta| sum + delta) / last.len().max(1) as f32
}

/// The index of the trajectory whose grid is the answer.
fn select_answer(decoder: &SolverDecoder, results: &[FinishedTrajectory]) -> usize {
    // A verified grid ends the search, so it can only be the last.
    let last = results.len() - 1;
    if decoder.is_verified(&results[last].grid) {
        return last;
    }
    if decoder.settings.select == Select::Vote {
        return weighted_vote(results.iter().map(|result| (&result.grid[..], 1.0)));
    }
    let loss = |index: usize| {
        let history = &results[index].history;
        match decoder.settings.select {
            Select::Halt => history.halt_logits.last().map_or(0.0, |logit| -logit),
            Select::Steps => history.segments as f32,
            _ => history.score,
        }
    };
    (0..results.len()).min_by(|&a, &b| loss(a).total_cmp(&loss(b))).unwrap_or(0)
}
