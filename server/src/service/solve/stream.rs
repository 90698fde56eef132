//! Turns the engine's events for one puzzle into intermediate grids and a final answer.

use std::sync::Arc;
use std::time::Instant;

use gyre_engine::{Compute, Event, FinishReason, Solution};

use super::answer::{GridFrame, SolveAnswer, SolveCompute, SolveTrace};
use super::{PuzzleSolver, grid};
use crate::metrics::SequenceMetrics;
use crate::service::reply_memory::ChargedEvents;
use crate::service::{ReplyMemory, ServiceError};

pub(crate) enum SolveUpdate {
    Frame(GridFrame),
    Answer(Box<SolveAnswer>),
}

/// A puzzle that is being solved. Dropping the stream cancels the work.
pub(crate) struct SolveStream {
    solver: Arc<PuzzleSolver>,
    generation: ChargedEvents,
    metrics: SequenceMetrics,
    puzzle_tokens: Vec<u32>,
    seed: u64,
    wants_trace: bool,
    /// A recursive solver's result, once it has arrived. A diffusion model fills `canvas` instead.
    solution: Option<Solution>,
    canvas: GridCanvas,
}

/// The grid of a diffusion model, which the engine reports one blank at a time.
struct GridCanvas {
    cells: Vec<u32>,
    /// The index in `cells` of each blank. The engine counts positions among the blanks only.
    blank_cells: Vec<usize>,
    /// For each cell, the step that revealed it.
    reveal_steps: Vec<Option<u32>>,
    /// How many blanks have received their final token. The engine sends those in order.
    num_final: usize,
}

impl GridCanvas {
    fn new(puzzle_tokens: &[u32], blank_token: Option<u32>) -> Self {
        let is_blank = |&cell: &usize| Some(puzzle_tokens[cell]) == blank_token;
        Self {
            cells: puzzle_tokens.to_vec(),
            blank_cells: (0..puzzle_tokens.len()).filter(is_blank).collect(),
            reveal_steps: vec![None; puzzle_tokens.len()],
            num_final: 0,
        }
    }

    fn reveal(&mut self, blank_index: usize, token: u32) {
        self.cells[self.blank_cells[blank_index]] = token;
    }

    fn push_final_token(&mut self, token: u32, step: u32) {
        let cell = self.blank_cells[self.num_final];
        self.cells[cell] = token;
        self.reveal_steps[cell] = Some(step);
        self.num_final += 1;
    }
}

impl SolveStream {
    pub(super) fn new(
        solver: Arc<PuzzleSolver>,
        generation: ChargedEvents,
        puzzle_tokens: Vec<u32>,
        seed: u64,
        wants_trace: bool,
    ) -> Self {
        Self {
            metrics: SequenceMetrics::new(
                solver.metrics.clone(),
                Instant::now(),
                puzzle_tokens.len(),
            ),
            solution: None,
            canvas: GridCanvas::new(&puzzle_tokens, solver.puzzle.token('.')),
            solver,
            generation,
            puzzle_tokens,
            seed,
            wants_trace,
        }
    }

    /// The next intermediate grid, or the answer. Nothing follows the answer or an error.
    pub(crate) async fn next(&mut self) -> Option<Result<SolveUpdate, ServiceError>> {
        loop {
            let event = match self.generation.recv().await? {
                Ok(event) => event,
                Err(error) => {
                    self.metrics.fail();
                    return Some(Err(error));
                }
            };
            match event {
                Event::Started => self.metrics.record_admission(),
                Event::Segment(segment) => {
                    let frame = GridFrame {
                        trajectory: segment.trajectory,
                        halt_logit: segment.halt_logit,
                        ..self.frame(segment.number, segment.tokens)
                    };
                    return Some(Ok(SolveUpdate::Frame(frame)));
                }
                Event::Solved(solution) => self.solution = Some(solution),
                Event::Step(step) => {
                    for &(blank_index, token) in &step.revealed {
                        self.canvas.reveal(blank_index, token);
                    }
                    let steps_run = step.index + 1;
                    let frame = self.frame(steps_run, self.canvas.cells.clone());
                    return Some(Ok(SolveUpdate::Frame(frame)));
                }
                Event::Token(token) => {
                    self.canvas.push_final_token(token.score.id, token.step);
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

    /// What pays for the answer, for a front end to hold until it has been sent.
    pub(crate) fn memory(&self) -> Arc<ReplyMemory> {
        self.generation.memory.clone()
    }

    /// Waits for the answer, and skips the grids before it.
    pub(crate) async fn finish(mut self) -> Result<SolveAnswer, ServiceError> {
        while let Some(update) = self.next().await {
            if let SolveUpdate::Answer(answer) = update? {
                return Ok(*answer);
            }
        }
        Err(ServiceError::Failed("the engine has stopped".into()))
    }

    /// A frame that shows `tokens`, for a model with one trajectory and no halt head.
    fn frame(&self, segment: u32, tokens: Vec<u32>) -> GridFrame {
        let puzzle = &self.solver.puzzle;
        GridFrame {
            trajectory: 0,
            segment,
            solution: grid::write(&tokens, puzzle),
            valid: puzzle.judge(&self.puzzle_tokens, &tokens).valid,
            tokens,
            halt_logit: None,
        }
    }

    /// Builds the final answer, and counts it in the metrics.
    fn answer(&self, compute: Compute) -> SolveAnswer {
        let solver = &self.solver;
        let solution = self.solution.as_ref();
        let tokens = solution.map_or(&self.canvas.cells, |solution| &solution.tokens).clone();
        let verdict = solver.puzzle.judge(&self.puzzle_tokens, &tokens);
        solver.metrics.record_solve(verdict.valid, solution);

        // A diffusion model's steps are reported as segments. A solver's segment is a forward pass.
        let segments = compute.steps.unwrap_or(compute.forward_passes);
        let segment_flops = solver.engine.info().solver.map(|info| info.segment_flops);
        let trace = self.wants_trace.then(|| match solution {
            Some(solution) => SolveTrace::of_search(solution),
            None => SolveTrace::Unmasking { steps: self.canvas.reveal_steps.clone() },
        });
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
                flops: segment_flops.map(|flops| flops.saturating_mul(segments)),
            },
            diagnostics: solution.and_then(|solution| solution.diagnostics.clone()),
            trace,
        }
    }
}
