//! What makes a network a recursive solver: two states of a whole grid, which it refines in turn.
//!
//! A *call* takes a state plus its context through a stack of layers. A *cycle* makes some calls on
//! the low state, `low = F(low + high + input)`, and then one on the high state,
//! `high = F(high + low)`. A *segment* is some cycles, after which the high state is read out.

use gyre_kernels::Dtype;

use crate::architecture::network::{Block, Linear, Mlp, Norm};
use crate::layers::manifest::MatrixId;

/// The shape of a recursive solver.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SolverInfo {
    /// Rows of a state: those that come before the answer, and then one for each of its tokens.
    pub rows: usize,
    /// Cycles in a segment.
    pub high_cycles: u32,
    /// Calls on the low state in a cycle.
    pub low_cycles: u32,
    /// Rows meet in an MLP along the positions, rather than in attention.
    pub mixer: bool,
    /// Multiplications and additions in the products of one segment.
    pub segment_flops: u64,
}

/// What a decoder needs to know of a solver, whatever its family.
#[derive(Clone, Copy, Debug)]
pub struct SolverConfig {
    /// Its shape.
    pub info: SolverInfo,
    /// The deviations of the noise that the high and the low state started from in training.
    pub init_std: [f32; 2],
    /// The deviation of the noise on each call's output, in training.
    pub noise: f32,
    /// The share of the old state that each call kept, in training.
    pub damping: f32,
    /// The logit at which its halt head, if it has one, stops a trajectory.
    pub halt_threshold: Option<f32>,
    /// It was trained to settle, so how far it still moves tells a good answer from a bad one.
    pub trained_to_converge: bool,
    /// It reads the puzzle and then a canvas, which it unmasks a share in each segment.
    /// Otherwise it reads rows of its own, whose tokens follow the vocabulary, and then the puzzle.
    pub canvas: Option<SolverCanvas>,
}

/// The canvas of a recursive denoiser.
#[derive(Clone, Copy, Debug)]
pub struct SolverCanvas {
    /// Stands where a token is still to be generated.
    pub mask: u32,
    /// The low state is zeroed before each segment whose number, from 1, is a multiple of this.
    pub reset_every: u32,
}

pub(crate) struct Recursion {
    pub(crate) solver: SolverConfig,
    /// Updates the low state, and the high one too unless that has its own.
    pub(crate) low: Vec<Layer>,
    pub(crate) high: Vec<Layer>,
    /// Ends each call.
    pub(crate) norm: Option<Norm>,
    /// Two rows: the first high and low state. Without them both are zero, or on a canvas the high
    /// one is the input.
    pub(crate) starts: Option<MatrixId>,
    /// From the high state's first row to the logit of halting, and perhaps that of going on.
    pub(crate) halt: Option<Linear>,
    /// The precision that it ran at in training, whatever its weights are stored in.
    pub(crate) dtype: Option<Dtype>,
}

pub(crate) enum Layer {
    Attention(Box<Block>),
    /// An MLP down each column and then one along each row, with the norm on each residual sum.
    Mixer {
        columns: Mlp,
        rows: Mlp,
        norm: Norm,
    },
}
