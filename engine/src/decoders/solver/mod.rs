//! Solving a puzzle with a recursive model.
//!
//! A *trajectory* is one attempt at the puzzle: a high and a low latent state, which each *cycle*
//! through the core refines. A fixed number of cycles make a *segment*, after which the high state
//! is read out as a grid. `restarts` runs independent trajectories and picks among their grids, and
//! `particle_filter` weighs trajectories against each other as they go.
//!
//! A trajectory's noise depends only on the seed, the trajectory's index and the cycle's number, so
//! no answer depends on what else runs.

mod particle_filter;
mod restarts;
mod settings;
mod trajectory;

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;

use gyre_kernels::RngKey;
use gyre_models::{Architecture, Puzzle, SolverConfig};

pub(super) use self::settings::SolverSettings;
use self::settings::activation_rows;
use crate::scheduler::{Decoder, DecoderContext, Outcome, Workload};
use crate::validate::{RequestValidator, released_field};
use crate::{
    Compute, Diagnostics, Exit, Finish, FinishReason, KvRule, Refusal, Solution, Solve, Trajectory,
};

/// The decoder of one validated [`Solve`].
pub(super) struct SolverDecoder {
    request: Solve,
    settings: SolverSettings,
    model: SolverConfig,
    puzzle: Puzzle,
    /// The token of each of the model's rows when a trajectory begins.
    input_tokens: Vec<u32>,
    vocab_size: usize,
    trained_segments: u32,
    page_bytes: u64,
}

/// A trajectory that has ended, and its last grid.
#[derive(Clone, Default)]
struct FinishedTrajectory {
    history: Trajectory,
    grid: Vec<u32>,
}

/// What a search by restarts or by particles has found.
struct SearchResult {
    trajectories: Vec<FinishedTrajectory>,
    /// The index of the trajectory whose grid is the answer.
    chosen: usize,
    diagnostics: Option<Diagnostics>,
}

impl SolverDecoder {
    pub(super) fn new(request: Solve, validator: &RequestValidator) -> Result<Self, Refusal> {
        let (Architecture::Solver(model), Some(puzzle)) =
            (validator.structure.architecture, validator.info.puzzle.clone())
        else {
            return Err(Refusal::invalid(released_field::MODEL, "it is not a recursive solver"));
        };
        puzzle
            .check(&request.tokens)
            .map_err(|error| Refusal::invalid("tokens", error.to_string()))?;
        let settings = SolverSettings::resolve(&request.search, validator, &model, &puzzle)?;

        let vocab_size = validator.info.vocab_size;
        let cells = request.tokens.iter().copied();
        let num_extra_rows = model.info.rows - request.tokens.len();
        let input_tokens = match model.canvas {
            // A recursive denoiser reads the puzzle, and then a canvas of masks.
            Some(canvas) => cells.chain(vec![canvas.mask; num_extra_rows]).collect(),
            // Other solvers read prefix rows first, whose ids follow those of the vocabulary.
            None => (vocab_size as u32..).take(num_extra_rows).chain(cells).collect(),
        };
        Ok(Self {
            request,
            settings,
            model,
            puzzle,
            input_tokens,
            vocab_size,
            trained_segments: validator.info.loops,
            page_bytes: validator.capacity.page_bytes,
        })
    }

    async fn solve(&self, context: &DecoderContext) -> Outcome {
        let SearchResult { mut trajectories, chosen, diagnostics } =
            match self.settings.particle_filter {
                Some(filter) => particle_filter::search(self, filter, context).await?,
                None => restarts::search(self, context).await?,
            };
        let grid = std::mem::take(&mut trajectories[chosen].grid);
        let histories: Vec<_> = trajectories.into_iter().map(|finished| finished.history).collect();
        let compute = self.compute(&histories);
        context.send_solution(Solution {
            verdict: self.puzzle.judge(&self.request.tokens, &grid),
            tokens: grid,
            verifier_assisted: self.settings.verify,
            trajectories: histories,
            chosen,
            diagnostics,
        });
        Ok(Finish { reason: FinishReason::Stop, compute })
    }

    /// Whether the request uses the verifier, and the verifier accepts this grid.
    fn is_verified(&self, grid: &[u32]) -> bool {
        self.settings.verify && self.puzzle.judge(&self.request.tokens, grid).valid
    }

    /// The source of the noise in the trajectories' states.
    fn noise_rng(&self) -> RngKey {
        RngKey::new(self.request.seed).fork(0)
    }

    /// The source of the particle filter's resampling offsets.
    fn resampling_rng(&self) -> RngKey {
        RngKey::new(self.request.seed).fork(1)
    }

    fn compute(&self, trajectories: &[Trajectory]) -> Compute {
        let settings = &self.settings;
        let num_rows = self.input_tokens.len() as u64;
        let segments_run: u64 = trajectories.iter().map(|run| u64::from(run.segments)).sum();
        let segments_at_trained_depth =
            settings.num_trajectories as u64 * u64::from(self.trained_segments);
        Compute {
            latent_steps: None,
            core_passes: num_rows * segments_run,
            core_passes_saved: num_rows * segments_at_trained_depth.saturating_sub(segments_run),
            forward_passes: segments_run,
            kv_bytes: settings.wave_pages as u64 * self.page_bytes,
            exit: if settings.halt_threshold.is_some() { Exit::Gate } else { Exit::None },
            threshold: settings.halt_threshold,
            kv: KvRule::Full,
            steps: None,
            cache: None,
        }
    }
}

impl Decoder for SolverDecoder {
    /// A solver has no KV cache, and never allocates these pages. Reserving them charges the memory
    /// of its latent states to the pool.
    fn pages_needed(&self, _: usize) -> usize {
        self.settings.wave_pages
    }

    fn max_core_passes(&self) -> u64 {
        let num_rows = self.input_tokens.len() * self.settings.num_trajectories;
        num_rows as u64 * u64::from(self.settings.max_segments)
    }

    fn workload(&self) -> Workload {
        let grid_rows = self.input_tokens.len();
        let rows = activation_rows(self.settings.wave_size, grid_rows);
        Workload {
            bulk_core_passes: self.max_core_passes(),
            // A search is cheap if it costs at most one trajectory of the trained depth.
            cheap_core_passes: grid_rows as u64 * u64::from(self.trained_segments),
            rows_at_start: rows,
            rows_in_reply: rows,
            ..Workload::default()
        }
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move { self.solve(&context).await })
    }
}

/// A weighted vote over whole grids. Returns the index at which the winning grid first appears. A
/// tie goes to the grid that appears first.
fn weighted_vote<'a>(grids: impl Iterator<Item = (&'a [u32], f64)>) -> usize {
    let mut votes = HashMap::new();
    for (index, (grid, weight)) in grids.enumerate() {
        let (_first_index, total) = votes.entry(grid).or_insert((index, 0.0));
        *total += weight;
    }
    let winner = votes.into_values().max_by(|(index_a, total_a), (index_b, total_b)| {
        total_a.total_cmp(total_b).then(index_b.cmp(index_a))
    });
    winner.map_or(0, |(first_index, _)| first_index)
}
