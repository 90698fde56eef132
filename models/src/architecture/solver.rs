//! A recursive solver: two states of a whole grid, which it refines in turn.
//!
//! A *call* takes a state plus its context through a stack of layers. A *cycle* makes some calls on
//! the low state, `low = F(low + high + input)`, and then one on the high state,
//! `high = F(high + low)`. A *segment* is some cycles, after which the high state is read out.

use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::network::NetworkShape;
use crate::architecture::puzzle::Puzzle;
use crate::layers::manifest::MatrixId;
use crate::layers::{Block, Linear, Mlp, Norm};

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
    /// Whether rows exchange information through an MLP along the positions, as in MLP-Mixer,
    /// rather than through attention.
    pub mixer: bool,
    /// Multiplications and additions in the matrix products of one segment.
    pub segment_flops: u64,
}

/// What a decoder needs to know of a solver, whatever its family.
#[derive(Clone, Copy, Debug)]
pub struct SolverConfig {
    /// The solver's shape.
    pub info: SolverInfo,
    /// The standard deviations of the noise that the high and the low state started from in
    /// training.
    pub init_std: [f32; 2],
    /// The standard deviation of the noise on each call's output, in training.
    pub noise: f32,
    /// The share of the old state that each call kept, in training.
    pub damping: f32,
    /// The logit at which the halt head, if there is one, stops a trajectory.
    pub halt_threshold: Option<f32>,
    /// Whether the solver was trained to reach a fixed point. If so, how far a state still moves
    /// tells a good answer from a bad one.
    pub trained_to_converge: bool,
    /// Present if the input is the puzzle and then a canvas, of which each segment unmasks a share.
    /// Otherwise the input is some learned rows, whose ids follow the vocabulary's, and the puzzle.
    pub canvas: Option<SolverCanvas>,
}

/// The canvas of a solver that unmasks its answer.
#[derive(Clone, Copy, Debug)]
pub struct SolverCanvas {
    /// The token that stands where a cell is still to be generated.
    pub mask: u32,
    /// The low state is zeroed before each segment whose number, from 1, is a multiple of this.
    pub reset_every: u32,
}

/// A solver's layers.
pub(crate) struct SolverNetwork {
    pub(crate) config: SolverConfig,
    pub(crate) shape: NetworkShape,
    pub(crate) puzzle: Puzzle,
    /// The number of segments in training.
    pub(crate) segments: usize,
    pub(crate) embedding: MatrixId,
    /// The factor on the embeddings of both tokens and positions.
    pub(crate) embedding_scale: f32,
    /// A learned embedding of each position, which is added to the token's.
    pub(crate) position_table: Option<MatrixId>,
    /// The stack that updates the low state.
    pub(crate) low: Vec<SolverLayer>,
    /// The stack that updates the high state. If it is empty, `low` does that too.
    pub(crate) high: Vec<SolverLayer>,
    /// Normalises the output of each call.
    pub(crate) norm: Option<Norm>,
    /// A table of two rows: the first high state and the first low state. Without it both are zero,
    /// except that a solver with a canvas starts its high state from the input.
    pub(crate) initial_states: Option<MatrixId>,
    pub(crate) head: MatrixId,
    /// Maps the high state's first row to the logit of halting, and perhaps that of going on.
    pub(crate) halt_head: Option<Linear>,
    pub(crate) defaults: FamilyDefaults,
}

impl SolverNetwork {
    /// The layers of both stacks that have attention.
    pub(crate) fn attention_layers(&self) -> impl Iterator<Item = &Block> {
        self.low.iter().chain(&self.high).filter_map(|layer| match layer {
            SolverLayer::Attention(block) => Some(&**block),
            SolverLayer::Mixer { .. } => None,
        })
    }
}

pub(crate) enum SolverLayer {
    Attention(Box<Block>),
    /// An MLP along the positions and then one along the channels, with the norm on each residual
    /// sum.
    Mixer {
        token_mlp: Mlp,
        channel_mlp: Mlp,
        norm: Norm,
    },
}
