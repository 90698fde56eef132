//! A puzzle as it is being solved, and its answer.

use std::sync::Arc;
use std::time::Instant;

use gyre_engine::{Compute, Diagnostics, Event, FinishReason, Generation, Solution};
use schemars::JsonSchema;
use serde::Serialize;

use super::{PuzzleSolver, grid};
use crate::metrics::SequenceMetrics;
use crate::service::ServiceError;

pub(crate) enum SolveUpdate {
    Frame(GridFrame),
    Answer(Box<SolveAnswer>),
}

/// The grid after a segment, or after a diffusion model's step.
#[derive(Serialize, JsonSchema)]
pub(crate) struct GridFrame {
    pub(crate) trajectory: u32,
    pub(crate) segment: u32,
    pub(crate) solution: String,
    pub(crate) tokens: Vec<u32>,
    pub(crate) valid: bool,
    pub(crate) halt_logit: Option<f32>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct SolveAnswer {
    pub(crate) solution: String,
    pub(crate) tokens: Vec<u32>,
    pub(crate) valid: bool,
    pub(crate) keeps_givens: bool,
    pub(crate) verifier_assisted: bool,
    pub(crate) seed: u64,
    pub(crate) compute: SolveCompute,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) diagnostics: Option<Diagnostics>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) trace: Option<SolveTrace>,
}

/// An answer's `compute` object.
#[derive(Serialize, JsonSchema)]
pub(crate) struct SolveCompute {
    pub(crate) trajectories: u32,
    pub(crate) segments: u64,
    pub(crate) forward_passes: u64,
    pub(crate) core_passes: u64,
    pub(crate) core_passes_saved: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) flops: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub(crate) enum SolveTrace {
    /// The first two are of the chosen trajectory.
    Search {
        halt_logits: Vec<f32>,
        deltas: Vec<f32>,
        chosen: usize,
        trajectories: Vec<TrajectorySummary>,
    },
    /// The step that revealed each cell, unless it was given.
    Unmasking { steps: Vec<Option<u32>> },
}

/// How one trajectory ended.
#[derive(Serialize, JsonSchema)]
pub(crate) struct TrajectorySummary {
    pub(crate) segments: u32,
    pub(crate) halt_logit: Option<f32>,
    pub(crate) score: f32,
}

/// Dropping it cancels the work.
pub(crate) struct SolveStream {
    solver: Arc<PuzzleSolver>,
    generation: Generation,
    metrics: SequenceMetrics,
    puzzle: Vec<u32>,
    seed: u64,
    traced: bool,
    /// A recursive solver's.
    solution: Option<Solution>,
    /// A diffusion model's: its grid so far, the places of the blanks, and each cell's step.
    canvas: Vec<u32>,
    gaps: Vec<usize>,
    steps: Vec<Option<u32>>,
    settled: usize,
}

impl SolveStream {
    pub(super) fn new(
        solver: Arc<PuzzleSolver>,
        generation: Generation,
        puzzle: Vec<u32>,
        seed: u64,
        traced: bool,
    ) -> Self {
        let blank = solver.puzzle.token('.');
        Self {
            metrics: SequenceMetrics::new(solver.metrics.clone(), Instant::now(), puzzle.len()),
            solution: None,
            canvas: puzzle.clone(),
            gaps: (0..puzzle.len()).filter(|&place| Some(puzzle[place]) == blank).collect(),
            steps: vec![None; puzzle.len()],
            settled: 0,
            solver,
            generation,
            puzzle,
            seed,
            traced,
        }
    }

    /// The next grid. The answer or an error is the last.
    pub(crate) async fn next(&mut self) -> Option<Result<SolveUpdate, ServiceError>> {
        loop {
            match self.generation.recv().await? {
                Event::Started => self.metrics.record_admission(),
                Event::Segment(at) => {
                    return Some(Ok(self.frame(
                        at.trajectory,
                        at.number,
                        at.tokens,
                        at.halt_logit,
                    )));
                }
                Event::Solved(solution) => self.solution = Some(solution),
                Event::Step(step) => {
                    step.revealed
                        .iter()
                        .for_each(|&(gap, token)| self.canvas[self.gaps[gap]] = token);
                    return Some(Ok(self.frame(0, step.index + 1, self.canvas.clone(), None)));
                }
                Event::Token(token) => {
                    let place = self.gaps[self.settled];
                    (self.canvas[place], self.steps[place]) = (token.score.id, Some(token.step));
                    self.settled += 1;
                    self.metrics.record_token(token.loops, token.compute);
                }
                Event::Finished(finish) => {
                    self.metrics.finish(FinishReason::Stop, finish.compute);
                    return Some(Ok(SolveUpdate::Answer(Box::new(self.answer(finish.compute)))));
                }
                Event::Failed { reason, .. } => {
                    self.metrics.fail();
                    return Some(Err(ServiceError::Failed(reason)));
                }
                _ => {}
            }
        }
    }

    /// Waits for the answer.
    pub(crate) async fn finish(mut self) -> Result<SolveAnswer, ServiceError> {
        while let Some(update) = self.next().await {
            if let SolveUpdate::Answer(answer) = update? {
                return Ok(*answer);
            }
        }
        Err(ServiceError::Failed("the engine has stopped".into()))
    }

    fn frame(
        &self,
        trajectory: u32,
        segment: u32,
        tokens: Vec<u32>,
        halt_logit: Option<f32>,
    ) -> SolveUpdate {
        let puzzle = &self.solver.puzzle;
        let (solution, valid) =
            (grid::write(&tokens, puzzle), puzzle.judge(&self.puzzle, &tokens).valid);
        SolveUpdate::Frame(GridFrame { trajectory, segment, solution, tokens, valid, halt_logit })
    }

    fn answer(&self, compute: Compute) -> SolveAnswer {
        let (solver, solution) = (&self.solver, self.solution.as_ref());
        let tokens = solution.map_or(&self.canvas, |solution| &solution.tokens).clone();
        let verdict = solver.puzzle.judge(&self.puzzle, &tokens);
        solver.metrics.record_solve(verdict.valid, solution);
        let segments = compute.steps.unwrap_or(compute.forward_passes);
        let trace =
            || solution.map_or_else(|| SolveTrace::Unmasking { steps: self.steps.clone() }, trace);
        SolveAnswer {
            solution: grid::write(&tokens, &solver.puzzle),
            tokens,
            valid: verdict.valid,
            keeps_givens: verdict.keeps_givens,
            verifier_assisted: solution.is_some_and(|solution| solution.verifier_assisted),
            seed: self.seed,
            compute: SolveCompute {
                trajectories: solution.map_or(1, |solution| solution.trajectories.len() as u32),
                segments,
                forward_passes: compute.forward_passes,
                core_passes: compute.core_passes,
                core_passes_saved: compute.core_passes_saved,
                flops: solver
                    .engine
                    .info()
                    .solver
                    .map(|info| info.segment_flops.saturating_mul(segments)),
            },
            diagnostics: solution.and_then(|solution| solution.diagnostics.clone()),
            trace: self.traced.then(trace),
        }
    }
}

fn trace(solution: &Solution) -> SolveTrace {
    let (chosen, all) = (solution.chosen, &solution.trajectories);
    let courses = all.iter().map(|run| TrajectorySummary {
        segments: run.segments,
        halt_logit: run.halt_logits.last().copied(),
        score: run.score,
    });
    let (halt_logits, deltas) = (all[chosen].halt_logits.clone(), all[chosen].deltas.clone());
    SolveTrace::Search { halt_logits, deltas, chosen, trajectories: courses.collect() }
}
