//! SolverDecoder a puzzle with a recursive model.
//!
//! A *runner* carries one trajectory through cycles of the core, and now and then reads it out.
//! `restarts` runs independent ones and picks among their answers; `particles` weighs them against
//! each other as they go. A trajectory's noise depends on the seed, its number and its depth alone,
//! so no answer depends on what else runs.

mod particles;
mod restarts;
mod rules;
mod runner;

use std::pin::Pin;
use std::sync::Arc;

use gyre_kernels::RngKey;
use gyre_models::{Architecture, Puzzle, SolverConfig};

pub(super) use self::rules::SolverSettings;
use crate::scheduler::{Decoder, DecoderContext, Outcome};
use crate::validate::{RequestValidator, released_field};
use crate::{
    Compute, Diagnostics, Event, Exit, Finish, FinishReason, KvRule, Refusal, Solution, Solve,
    Trajectory,
};

/// A checked request.
pub(super) struct SolverDecoder {
    request: Solve,
    rules: SolverSettings,
    model: SolverConfig,
    puzzle: Puzzle,
    /// The tokens of a state's rows as a trajectory begins.
    input: Vec<u32>,
    vocab: usize,
    /// The segments that the model was trained with.
    trained: u32,
    page_bytes: u64,
}

/// Trajectories that have ended, each with its grid.
type Answers = Vec<(Trajectory, Vec<u32>)>;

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
        let rules = SolverSettings::resolve(&request.search, validator, &model, &puzzle)?;
        let (vocab, cells) = (validator.info.vocab_size, request.tokens.iter().copied());
        let others = model.info.rows - request.tokens.len();
        let input = match model.canvas {
            Some(canvas) => cells.chain(vec![canvas.mask; others]).collect(),
            None => (vocab as u32..).take(others).chain(cells).collect(),
        };
        let (trained, page_bytes) = (validator.info.loops, validator.capacity.page_bytes);
        Ok(Self { request, rules, model, puzzle, input, vocab, trained, page_bytes })
    }

    async fn solve(&self, context: &DecoderContext) -> Outcome {
        let (mut answers, chosen, diagnostics): (_, _, Option<Diagnostics>) = match self.rules.guide
        {
            Some(guide) => particles::explore(self, guide, context).await?,
            None => {
                let answers = restarts::run(self, context).await?;
                let chosen = restarts::select(self, &answers);
                (answers, chosen, None)
            }
        };
        let tokens = std::mem::take(&mut answers[chosen].1);
        let trajectories: Vec<_> = answers.into_iter().map(|answer| answer.0).collect();
        let compute = self.compute(&trajectories);
        context.send(Event::Solved(Solution {
            verdict: self.puzzle.judge(&self.request.tokens, &tokens),
            tokens,
            verifier_assisted: self.rules.verify,
            trajectories,
            chosen,
            diagnostics,
        }));
        Ok(Finish { reason: FinishReason::Stop, compute })
    }

    /// Whether the verifier is on, and accepts this grid.
    fn is_verified(&self, grid: &[u32]) -> bool {
        self.rules.verify && self.puzzle.judge(&self.request.tokens, grid).valid
    }

    /// The source of the trajectories' noise, or of the resampling's.
    fn stream(&self, resampling: bool) -> RngKey {
        RngKey::new(self.request.seed).fork(resampling.into())
    }

    fn compute(&self, trajectories: &[Trajectory]) -> Compute {
        let (rules, rows) = (&self.rules, self.input.len() as u64);
        let segments: u64 = trajectories.iter().map(|run| u64::from(run.segments)).sum();
        let full = rules.trajectories as u64 * u64::from(self.trained);
        Compute {
            latent_steps: None,
            core_passes: rows * segments,
            core_passes_saved: rows * full.saturating_sub(segments),
            forward_passes: segments,
            kv_bytes: rules.pages as u64 * self.page_bytes,
            exit: if rules.halt.is_some() { Exit::Gate } else { Exit::None },
            threshold: rules.halt,
            kv: KvRule::Full,
            steps: None,
            cache: None,
        }
    }
}

impl Decoder for SolverDecoder {
    /// It never takes them: their promise stands for the memory of its states.
    fn pages_needed(&self, _: usize) -> usize {
        self.rules.pages
    }

    fn max_core_passes(&self) -> u64 {
        (self.input.len() * self.rules.trajectories) as u64 * u64::from(self.rules.segments)
    }

    /// One plain solve or less is in tier 0, and each further tier costs four times as much.
    fn cost_tier(&self) -> u32 {
        let solves = (self.rules.trajectories as u32 * self.rules.segments).div_ceil(self.trained);
        solves.next_power_of_two().ilog2().div_ceil(2)
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move { self.solve(&context).await })
    }
}

/// The first of the grids whose weights add up to the most.
fn heaviest<'a>(grids: impl Iterator<Item = (&'a [u32], f64)>) -> usize {
    let mut totals = std::collections::HashMap::new();
    for (index, (grid, weight)) in grids.enumerate() {
        totals.entry(grid).or_insert((index, 0.0)).1 += weight;
    }
    let best = totals.into_values().max_by(|a, b| a.1.total_cmp(&b.1).then(b.0.cmp(&a.0)));
    best.map_or(0, |(index, _)| index)
}
