//! Solving puzzles, with a recursive solver or with a masked-diffusion model that was trained to.
//!
//! A front end gives [`PuzzleSolver::start`] a puzzle and [`SolveParams`]. It gets a
//! [`SolveStream`] of intermediate grids, which ends with the [`SolveAnswer`].

mod answer;
pub(crate) mod grid;
mod stream;

use std::ops::Deref;
use std::sync::Arc;

use gyre_engine::{Diffusion, DiffusionInfo, Prepared, Puzzle, Refusal, Request, Search, Solve};

pub(crate) use self::answer::{GridFrame, SolveAnswer};
pub(crate) use self::stream::{SolveStream, SolveUpdate};
use super::reply_memory::{ReplyEstimate, token_bytes};
use super::{Delivery, ModelInstance, ReplyMemory, ServiceError, check_range, run_blocking};

/// The logit bias that makes a diffusion model write only digits into a Sudoku. It is large enough
/// that no other token is ever drawn, and small enough that the digits' logits stay precise.
const DIGIT_BIAS: f32 = 100.0;
/// The longest puzzle text that is parsed, which is far more than any grid with its box lines.
const MAX_TEXT_BYTES: usize = 1 << 17;
/// What a puzzle holds whatever its search, and what it holds for each cell: its grids and answer.
const PUZZLE_BYTES: usize = 16 << 10;
const CELL_BYTES: usize = 128;
/// What an answer records of one segment of one trajectory, with its encoding.
const SEGMENT_RECORD_BYTES: usize = 32;
/// The intermediate grids that a stream pays for in advance.
const PREPAID_FRAMES: usize = 64;

/// A model that solves puzzles.
pub(crate) struct PuzzleSolver {
    instance: Arc<ModelInstance>,
    /// The kind and size of puzzle that the model was trained on.
    pub(crate) puzzle: Puzzle,
}

impl Deref for PuzzleSolver {
    type Target = ModelInstance;

    fn deref(&self) -> &ModelInstance {
        &self.instance
    }
}

/// A puzzle as the client gave it.
pub(crate) enum PuzzleInput {
    Text(String),
    Tokens(Vec<u32>),
}

/// The settings of a request to solve a puzzle.
#[derive(Clone, Default)]
pub(crate) struct SolveParams {
    /// How a recursive solver searches. A diffusion model refuses these settings.
    pub(crate) search: Search,
    /// How a diffusion model fills the blanks. A recursive solver refuses these settings.
    pub(crate) diffusion: Option<Diffusion>,
    /// A diffusion model's sampling temperature, which is 0 by default.
    pub(crate) temperature: Option<f32>,
    pub(crate) seed: Option<u64>,
    pub(crate) priority: i64,
    pub(crate) trace: bool,
    /// Send the grid after each segment of a solver, or each step of a diffusion model.
    pub(crate) stream: bool,
}

impl PuzzleSolver {
    /// Returns `None` unless the model solves puzzles.
    pub(super) fn new(instance: &Arc<ModelInstance>) -> Option<Arc<Self>> {
        let puzzle = instance.engine.info().puzzle.clone()?;
        Some(Arc::new(Self { instance: instance.clone(), puzzle }))
    }

    /// Checks a puzzle, waits for the memory for its answer, and queues it.
    pub(crate) async fn start(
        self: &Arc<Self>,
        input: PuzzleInput,
        params: &SolveParams,
    ) -> Result<SolveStream, ServiceError> {
        let solver = self.clone();
        let input_bytes = match &input {
            PuzzleInput::Text(text) => text.len(),
            PuzzleInput::Tokens(tokens) => tokens.len(),
        };
        let tokens = run_blocking(input_bytes, move || solver.encode(input)).await?;
        // The reply reports the seed. A random one has only 32 bits, so that it survives clients
        // that read every JSON number as a double.
        let seed = params.seed.unwrap_or_else(|| rand::random::<u32>().into());
        let prepared = match self.engine.info().diffusion {
            Some(diffusion) => self.prepare_infill(&tokens, params, seed, diffusion)?,
            None => self.prepare_search(&tokens, params, seed)?,
        };
        self.check_cost(std::slice::from_ref(&prepared))?;
        let estimate = estimate_reply(&prepared, tokens.len(), params);
        // No event is kept: a grid is sent or skipped, and the answer is among the fixed bytes.
        let memory = ReplyMemory::reserve(&self.budget, estimate, Delivery::Stream).await?;
        let events = memory.charge_events(self.submit(vec![prepared])?.remove(0));
        Ok(SolveStream::new(self.clone(), events, tokens, seed, params.trace))
    }

    /// The tokens of a puzzle, checked against what the model takes.
    fn encode(&self, input: PuzzleInput) -> Result<Vec<u32>, ServiceError> {
        let (field, tokens) = match input {
            PuzzleInput::Text(text) if text.len() > MAX_TEXT_BYTES => {
                ("puzzle", Err(format!("it has {} bytes, which is no grid", text.len())))
            }
            PuzzleInput::Text(text) => ("puzzle", grid::read(&text, &self.puzzle)),
            PuzzleInput::Tokens(tokens) => ("tokens", Ok(tokens)),
        };
        let tokens = tokens.map_err(|reason| ServiceError::invalid(field, reason))?;
        self.puzzle.check(&tokens).map_err(|error| ServiceError::invalid(field, error))?;
        Ok(tokens)
    }

    /// The request for a recursive solver.
    fn prepare_search(
        &self,
        tokens: &[u32],
        params: &SolveParams,
        seed: u64,
    ) -> Result<Prepared, ServiceError> {
        let needs_diffusion =
            |field| ServiceError::invalid(field, "it needs a masked-diffusion model");
        if params.diffusion.is_some() {
            return Err(needs_diffusion("diffusion"));
        }
        if params.temperature.is_some() {
            return Err(needs_diffusion("temperature"));
        }
        let mut solve = Solve::new(tokens.into());
        solve.search = params.search.clone();
        solve.seed = seed;
        solve.report_segments = params.stream;
        solve.priority = params.priority;
        self.engine.prepare_solve(solve).map_err(puzzle_refused)
    }

    /// The request for a diffusion model, to which a Sudoku is infilling: the blanks are gaps
    /// between the given digits.
    fn prepare_infill(
        &self,
        tokens: &[u32],
        params: &SolveParams,
        seed: u64,
        diffusion: DiffusionInfo,
    ) -> Result<Prepared, ServiceError> {
        if let Some(field) = first_field_set(&params.search) {
            return Err(ServiceError::invalid(field, "it needs a recursive solver"));
        }
        let mut request = Request::new(diffusion.opening.into_iter().collect());
        let mut num_blanks = 0;
        for &token in tokens {
            if token == diffusion.mask {
                num_blanks += 1;
            } else {
                request.known.push((num_blanks, vec![token]));
            }
        }
        let digits = ('1'..='9').filter_map(|digit| self.puzzle.token(digit));
        request.sampling.logit_bias = digits.map(|token| (token, DIGIT_BIAS)).collect();
        request.sampling.temperature =
            check_range("temperature", params.temperature.unwrap_or(0.0), 0.0..=2.0)?;
        request.sampling.seed = Some(seed);
        request.diffusion = params.diffusion.clone().unwrap_or_default();
        request.max_tokens = Some(num_blanks);
        request.ignore_eos = true;
        request.report_steps = params.stream;
        request.priority = params.priority;
        self.engine.prepare(request).map_err(puzzle_refused)
    }
}

fn estimate_reply(prepared: &Prepared, num_cells: usize, params: &SolveParams) -> ReplyEstimate {
    // The cost is the cells, times the trajectories, times the segments.
    let max_segments = prepared.cost() as usize / num_cells.max(1);
    let num_frames = if params.stream { PREPAID_FRAMES } else { 0 };
    ReplyEstimate {
        fixed_bytes: (PUZZLE_BYTES + num_cells * CELL_BYTES)
            .saturating_add(max_segments.saturating_mul(SEGMENT_RECORD_BYTES)),
        event_bytes: (num_frames + 1) * (token_bytes(0) + num_cells * size_of::<u32>()),
        encoded_bytes_per_event: 0,
    }
}

/// The wire name of the first search setting that the request gave, if it gave any.
fn first_field_set(search: &Search) -> Option<String> {
    let fields = serde_json::to_value(search).ok()?;
    let (name, _) = fields.as_object()?.iter().find(|(_, value)| !value.is_null())?;
    Some(name.clone())
}

fn puzzle_refused(refusal: Refusal) -> ServiceError {
    ServiceError::from_refusal(refusal, "puzzle", "puzzle")
}
