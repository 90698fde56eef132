//! Solving puzzles, with a recursive solver or with a masked-diffusion model that was trained to.
//!
//! A face writes a [`SolveParams`], and [`PuzzleSolver::start`] turns it into an [`SolveStream`]: a stream of
//! grids that ends with the [`SolveAnswer`].

mod attempt;
pub(crate) mod grid;

use std::ops::Deref;
use std::sync::Arc;

use gyre_engine::{Diffusion, DiffusionInfo, Prepared, Puzzle, Refusal, Request, Search, Solve};

pub(crate) use self::attempt::{GridFrame, SolveAnswer, SolveStream, SolveUpdate};
use super::{ModelInstance, ServiceError, check_range};

/// Puts every other token out of a draw's reach, and leaves the digits' logits their precision.
const DIGIT_BIAS: f32 = 100.0;
/// Far more than any grid with its box lines.
const MAX_TEXT_BYTES: usize = 1 << 17;

/// A model that solves puzzles.
pub(crate) struct PuzzleSolver {
    instance: Arc<ModelInstance>,
    pub(crate) puzzle: Puzzle,
}

impl Deref for PuzzleSolver {
    type Target = ModelInstance;

    fn deref(&self) -> &ModelInstance {
        &self.instance
    }
}

/// A puzzle, as it was given.
pub(crate) enum PuzzleInput {
    Text(String),
    Tokens(Vec<u32>),
}

/// How to solve a puzzle.
#[derive(Clone, Default)]
pub(crate) struct SolveParams {
    /// For a recursive solver.
    pub(crate) search: Search,
    /// For a diffusion model, as is `temperature`.
    pub(crate) diffusion: Option<Diffusion>,
    pub(crate) temperature: Option<f32>,
    pub(crate) seed: Option<u64>,
    pub(crate) priority: i64,
    pub(crate) trace: bool,
    /// Send the grid after each segment.
    pub(crate) stream: bool,
}

impl PuzzleSolver {
    /// `None` unless the model solves puzzles.
    pub(super) fn new(instance: &Arc<ModelInstance>) -> Option<Arc<Self>> {
        let puzzle = instance.engine.info().puzzle.clone()?;
        Some(Arc::new(Self { instance: instance.clone(), puzzle }))
    }

    pub(crate) fn start(
        self: &Arc<Self>,
        grid: PuzzleInput,
        question: &SolveParams,
    ) -> Result<SolveStream, ServiceError> {
        let (field, tokens) = match grid {
            PuzzleInput::Text(text) if text.len() > MAX_TEXT_BYTES => {
                ("puzzle", Err(format!("it has {} bytes, which is no grid", text.len())))
            }
            PuzzleInput::Text(text) => ("puzzle", grid::read(&text, &self.puzzle)),
            PuzzleInput::Tokens(tokens) => ("tokens", Ok(tokens)),
        };
        let tokens = tokens.map_err(|reason| ServiceError::invalid(field, reason))?;
        self.puzzle
            .check(&tokens)
            .map_err(|error| ServiceError::invalid(field, error.to_string()))?;
        // The reply gives the seed back, so it must survive clients whose numbers are doubles.
        let seed = question.seed.unwrap_or_else(|| rand::random::<u32>().into());
        let prepared = match self.engine.info().diffusion {
            Some(model) => self.unmasking(&tokens, question, seed, model)?,
            None => self.search(&tokens, question, seed)?,
        };
        let generation = self.submit(vec![prepared])?.remove(0);
        Ok(SolveStream::new(self.clone(), generation, tokens, seed, question.trace))
    }

    fn search(
        &self,
        tokens: &[u32],
        question: &SolveParams,
        seed: u64,
    ) -> Result<Prepared, ServiceError> {
        let foreign = [
            ("diffusion", question.diffusion.is_some()),
            ("temperature", question.temperature.is_some()),
        ];
        if let Some((field, _)) = foreign.into_iter().find(|key| key.1) {
            return Err(ServiceError::invalid(field, "it needs a masked-diffusion model"));
        }
        let mut solve = Solve::new(tokens.into());
        (solve.search, solve.seed) = (question.search.clone(), seed);
        (solve.report_segments, solve.priority) = (question.stream, question.priority);
        self.engine.prepare_solve(solve).map_err(refused)
    }

    /// To a diffusion model a Sudoku is infilling: the blanks are gaps between the givens.
    fn unmasking(
        &self,
        tokens: &[u32],
        question: &SolveParams,
        seed: u64,
        model: DiffusionInfo,
    ) -> Result<Prepared, ServiceError> {
        let keys = serde_json::to_value(&question.search).unwrap_or_default();
        if let Some((field, _)) =
            keys.as_object().into_iter().flatten().find(|key| !key.1.is_null())
        {
            return Err(ServiceError::invalid(field, "it needs a recursive solver"));
        }
        let (mut request, mut gaps) = (Request::new(model.opening.into_iter().collect()), 0);
        for &token in tokens {
            if token == model.mask {
                gaps += 1;
            } else {
                request.known.push((gaps, vec![token]));
            }
        }
        let digits = ('1'..='9').filter_map(|digit| self.puzzle.token(digit));
        request.sampling.logit_bias = digits.map(|token| (token, DIGIT_BIAS)).collect();
        request.sampling.temperature =
            check_range("temperature", question.temperature.unwrap_or(0.0), 0.0..=2.0)?;
        request.sampling.seed = Some(seed);
        request.diffusion = question.diffusion.clone().unwrap_or_default();
        (request.max_tokens, request.ignore_eos) = (Some(gaps), true);
        (request.report_steps, request.priority) = (question.stream, question.priority);
        self.engine.prepare(request).map_err(refused)
    }
}

fn refused(refusal: Refusal) -> ServiceError {
    ServiceError::refused(refusal, "puzzle", "puzzle")
}
