//! The ops of a recursive solver. Their rows are a whole grid, and one state holds all of them.

use gyre_kernels::{RngKey, SamplerOutput};

use super::StateId;

/// The two kinds of [`Op::Solver`](super::Op::Solver).
#[derive(Clone, Debug)]
pub enum SolverOp {
    /// Refines a grid's states.
    Cycle(SolverCycle),
    /// Reads a grid's answer out.
    Read(SolverRead),
}

/// One cycle: several updates of the low state, and then one of the high state.
#[derive(Clone, Debug)]
pub struct SolverCycle {
    /// Where the result goes.
    pub state: StateId,
    /// The token of each row.
    pub tokens: Vec<u32>,
    /// What the cycle starts from.
    pub from: InitialState,
    /// Whether to zero the low state first.
    pub reset: bool,
    /// The share of the old state that each update keeps.
    pub damping: f32,
    /// The deviation of the noise on each update's output.
    pub noise: f32,
    /// The source of all the cycle's noise.
    pub rng: RngKey,
}

/// What a [`SolverCycle`] starts from.
#[derive(Clone, Copy, Debug)]
pub enum InitialState {
    /// The model's first states, plus truncated noise of these deviations, high and low.
    Fresh([f32; 2]),
    /// An existing state, which stays as it is unless it is also where the result goes.
    State(StateId),
}

/// Reads a grid's high state through the head and the halt head.
#[derive(Clone, Debug)]
pub struct SolverRead {
    /// The state to read.
    pub state: StateId,
    /// Rows in the grid.
    pub num_rows: usize,
    /// If set, the op also measures how far each row has moved from this earlier state.
    pub baseline: Option<DeltaBaseline>,
}

/// An earlier state, to measure each row's change against.
#[derive(Clone, Copy, Debug)]
pub enum DeltaBaseline {
    /// Measure the change in the logits.
    Logits(StateId),
    /// Measure the change in the high and the low state together.
    States(StateId),
}

/// What a [`SolverRead`] gives for one row.
#[derive(Clone, Debug, Default)]
pub struct SolverRowOutput {
    /// The row's two likeliest tokens, and its entropy.
    pub prediction: SamplerOutput,
    /// The distance from the baseline, if there is one.
    pub change: f32,
    /// In a grid's first row only: the logit of halting, and any logit of going on.
    pub halt_logits: [f32; 2],
}
