//! The unit of work: some rows of one sequence, through one stage.

use std::ops::Range;

use gyre_kernels::{Change, DeviceError, Query, Reading, Slot, Stream};

use crate::Errand;

/// Something that a batch of rows can go through. Only passes of equal stages share a batch.
///
/// A row's vectors stay on the device from stage to stage, under the number of its *state*.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// From tokens, through the embedding and the prelude's layers, to the start of the loops.
    Prelude,
    /// One loop, or the part of one from layer `from` up to layer `to`.
    Core {
        /// The first layer.
        from: usize,
        /// The layer after the last.
        to: usize,
    },
    /// Writes the keys and values that each core layer would give the state, and leaves it as it is.
    Project,
    /// Writes to each row's slot the mean of its share of the keys.
    Average,
    /// From the state, through the coda's layers and the final norm, to an output vector.
    Coda,
    /// Adds the state, by each row's weight, to its output vector. It takes the coda's place.
    Mix,
    /// Moves the output vector away from each row's `other` one, by its weight times their
    /// difference. The head is affine, so this guides the logits, at the price of one row of them.
    Guide,
    /// From the output vector to logits, which are reduced on the device.
    Head,
    /// Through the network that has learned in which order to unmask.
    Order,
    /// From the output vector of each row's `other` state to a thought, which the prelude takes up.
    Feedback,
}

impl Stage {
    /// Every [`Self::name`].
    pub const NAMES: [&str; 8] =
        ["prelude", "core", "project", "average", "coda", "head", "order", "feedback"];

    /// Its name in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Prelude => "prelude",
            Self::Core { .. } => "core",
            Self::Project => "project",
            Self::Average => "average",
            Self::Coda | Self::Mix | Self::Guide => "coda",
            Self::Head => "head",
            Self::Order => "order",
            Self::Feedback => "feedback",
        }
    }
}

/// Some rows of one sequence, through one stage. Unless it is `whole`, the rows are in causal order,
/// so a pass may be run a few rows at a time.
#[derive(Clone, Debug)]
pub struct Pass {
    /// What they go through.
    pub stage: Stage,
    /// The loop, from 0.
    pub lap: u32,
    /// The rows.
    pub rows: Vec<Row>,
    /// The slots that they attend to, their own included.
    pub keys: Vec<Slot>,
    /// Rows see later rows, so all must be in one batch.
    pub whole: bool,
    /// No later pass reads these keys and values, so each layer overwrites those of the one before.
    /// The slots are then those of a stage with one layer, of which a page holds many more. The
    /// pass must be `whole`, and write every key that it reads.
    pub transient_kv: bool,
    /// At the prelude: where the loops start, if not from the prelude's output. At
    /// [`Stage::Feedback`]: the noise of a Gaussian head.
    pub start: Start,
    /// In the core: measure how far each state moves.
    pub measure: bool,
    /// At the head: one for each row. An `earlier` prediction is the one from its `other`
    /// output, or else from its previous one.
    pub queries: Vec<Query>,
    /// At [`Stage::Order`]: each row's top probability, entropy, place in the canvas, and whether
    /// it is masked.
    pub features: Vec<[f32; 4]>,
    /// On a recursive solver: what to do.
    pub errand: Option<Errand>,
}

impl Pass {
    /// A pass that attends to nothing and asks for nothing.
    pub fn new(stage: Stage, rows: Vec<Row>) -> Self {
        Self {
            stage,
            lap: 0,
            rows,
            keys: Vec::new(),
            whole: false,
            transient_kv: false,
            start: Start::Keep { normalise: false },
            measure: false,
            queries: Vec::new(),
            features: Vec::new(),
            errand: None,
        }
    }
}

/// One token's part in a pass.
#[derive(Clone, Copy, Debug, Default)]
pub struct Row {
    /// Where its vectors live.
    pub state: u32,
    /// Its token.
    pub token: u32,
    /// The thought that [`Stage::Feedback`] has left it takes the place of its token's embedding.
    pub thought: bool,
    /// Its position, which is the same in every loop.
    pub position: u32,
    /// Where its key and value go, if anywhere.
    pub write: Option<Slot>,
    /// How many of the pass's keys it sees.
    pub visible: u32,
    /// It also sees its own key, which no other row does. Such rows come last in a pass.
    pub apart: bool,
    /// Its weight in [`Stage::Mix`] or [`Stage::Guide`].
    pub weight: f32,
    /// The state whose output vector it is guided by, compared with, or made from.
    pub other: Option<u32>,
}

/// The first state of a model whose loops do not start from its prelude.
#[derive(Clone, Copy, Debug)]
pub enum Start {
    /// Noise from this stream, by position, at this multiple of the trained deviation.
    Noise(Stream, f32),
    /// Whatever the state holds.
    Keep {
        /// Put it through the norm that leads to the coda.
        normalise: bool,
    },
}

/// What comes back to the host for one row.
#[derive(Clone, Debug, Default)]
pub struct Readout {
    /// After a loop: the exit gate's probability, if the model has one.
    pub gate: f32,
    /// After a loop: whether the model's router, if it has one, ends the token here.
    pub routed_out: bool,
    /// After a loop: how far the state moved, if measured.
    pub change: Change,
    /// At the head: the answer to the row's query.
    pub reading: Reading,
    /// At [`Stage::Order`]: the higher, the sooner the row should be revealed.
    pub priority: f32,
    /// At a solver's head, in the first row: the logit of halting, and any of going on.
    pub halt: [f32; 2],
}

/// The rows of a pass that are in a batch.
#[derive(Clone, Debug)]
pub struct Part<'a> {
    /// The pass.
    pub pass: &'a Pass,
    /// Which of its rows.
    pub range: Range<usize>,
}

impl<'a> Part<'a> {
    /// Those rows.
    pub fn rows(&self) -> &'a [Row] {
        &self.pass.rows[self.range.clone()]
    }
}

/// A model on a device, as the scheduler sees it.
pub trait Executor: Send {
    /// Weights that a batch through this stage reads, however few its rows.
    fn cost(&self, stage: Stage) -> u64;

    /// Runs a batch of one stage, and returns a readout for each row.
    fn run(&mut self, stage: Stage, batch: &[Part]) -> Result<Vec<Readout>, DeviceError>;
}
