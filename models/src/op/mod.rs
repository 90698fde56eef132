//! The unit of work: a *pass* runs one [`Op`] on some rows of one sequence.
//!
//! Each kind of op has its own arguments, and its own output for each row. The scheduler sees none
//! of that: it knows an op's [`BatchKey`], its rows and their keys, and whether it can be split.
//!
//! A row's vectors stay on the device from op to op, under its [`StateId`]. A state holds two
//! things: the *hidden state* that the loops refine, and the *output vector* that the head reads.

mod layers;
mod outputs;
mod solver;

use std::ops::Range;

use gyre_kernels::{DeviceError, SamplerOutput};

pub use self::layers::{
    AttentionKind, AverageKv, AverageRow, CodaLayers, CoreLayers, Embed, EmbedRow, ExitSignals,
    KvOp, KvView, LayersOp, LoopSpan, LoopStart, ProjectKv, ProjectRow, RowInput, TokenRow,
};
pub use self::outputs::{
    AccumulateOutput, Feedback, FeedbackRow, Guidance, GuidanceRow, HiddenOp, Logits, LogitsRow,
    MaskInput, RankMasks, WeightedState,
};
pub use self::solver::{
    DeltaBaseline, InitialState, SolverCycle, SolverOp, SolverRead, SolverRowOutput,
};

/// Names the vectors of one row on the device. The engine hands these numbers out.
pub type StateId = u32;

/// Something that an [`Executor`] can do with some rows of one sequence.
#[derive(Clone, Debug)]
pub enum Op {
    /// From tokens to the hidden state that the loops start from.
    Embed(Embed),
    /// Transformer layers: one loop of the core, or the coda.
    Layers(LayersOp),
    /// From output vectors to logits, which are reduced on the device.
    Logits(Logits),
    /// Writes KV entries, and changes no state.
    Kv(KvOp),
    /// Arithmetic on states, with no attention.
    Hidden(HiddenOp),
    /// Runs the network that has learned in which order to unmask.
    RankMasks(RankMasks),
    /// The work of a recursive solver.
    Solver(SolverOp),
}

impl Op {
    /// Only ops with equal keys share a batch.
    pub fn batch_key(&self) -> BatchKey {
        match self {
            Self::Embed(_) => BatchKey::Embed,
            Self::Layers(LayersOp::Core(core)) => match &core.span {
                LoopSpan::Whole { .. } => BatchKey::WHOLE_LOOP,
                LoopSpan::Layers(layers) => BatchKey::Core { from: layers.start, to: layers.end },
            },
            Self::Layers(LayersOp::Coda(_)) => BatchKey::Coda,
            Self::Logits(_) => BatchKey::Logits,
            Self::Kv(KvOp::Project(_)) => BatchKey::ProjectKv,
            Self::Kv(KvOp::Average(_)) => BatchKey::AverageKv,
            Self::Hidden(HiddenOp::Accumulate(_)) => BatchKey::AccumulateOutput,
            Self::Hidden(HiddenOp::Guidance(_)) => BatchKey::Guidance,
            Self::Hidden(HiddenOp::Feedback(_)) => BatchKey::Feedback,
            Self::RankMasks(_) => BatchKey::RankMasks,
            Self::Solver(SolverOp::Cycle(_)) => BatchKey::SolverCycle,
            Self::Solver(SolverOp::Read(_)) => BatchKey::SolverRead,
        }
    }

    /// The rows that the op takes of a batch's budget. It gives one output for each.
    pub fn num_rows(&self) -> usize {
        match self {
            Self::Embed(op) => op.rows.len(),
            Self::Layers(LayersOp::Core(op)) => op.rows.len(),
            Self::Layers(LayersOp::Coda(op)) => op.rows.len(),
            Self::Logits(op) => op.rows.len(),
            Self::Kv(KvOp::Project(op)) => op.rows.len(),
            Self::Kv(KvOp::Average(op)) => op.rows.len(),
            Self::Hidden(HiddenOp::Accumulate(op)) => op.rows.len(),
            Self::Hidden(HiddenOp::Guidance(op)) => op.rows.len(),
            Self::Hidden(HiddenOp::Feedback(op)) => op.rows.len(),
            Self::RankMasks(op) => op.rows.len(),
            Self::Solver(SolverOp::Cycle(op)) => op.tokens.len(),
            Self::Solver(SolverOp::Read(op)) => op.num_rows,
        }
    }

    /// The number of KV entries that one of the op's rows attends to.
    pub fn num_keys(&self, row: usize) -> usize {
        let row = match self {
            Self::Embed(op) => op.rows[row].row,
            Self::Layers(LayersOp::Core(op)) => op.rows[row],
            Self::Layers(LayersOp::Coda(op)) => op.rows[row],
            _ => return 0,
        };
        row.num_visible as usize + usize::from(row.sees_own_entry)
    }

    /// Whether the op's rows may run a few at a time, in order. They may not if a row reads later
    /// rows.
    pub fn is_splittable(&self) -> bool {
        match self {
            Self::Embed(Embed { kv, .. })
            | Self::Layers(LayersOp::Core(CoreLayers { kv, .. }))
            | Self::Layers(LayersOp::Coda(CodaLayers { kv, .. })) => {
                kv.kind == AttentionKind::Causal
            }
            Self::Logits(_) | Self::Kv(_) | Self::Hidden(_) => true,
            Self::RankMasks(_) | Self::Solver(_) => false,
        }
    }
}

/// What the ops of one batch have in common: they read the same weights in the same way. The order
/// of the keys is the order in which a token meets them, which is an op's rank for the scheduler.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "each variant is named after its op")]
pub enum BatchKey {
    Embed,
    /// The core's layers `from..to`, in any loop.
    Core {
        from: usize,
        to: usize,
    },
    ProjectKv,
    AverageKv,
    Coda,
    AccumulateOutput,
    Guidance,
    Logits,
    RankMasks,
    Feedback,
    SolverCycle,
    SolverRead,
}

impl BatchKey {
    /// All of the core's layers, however many it has.
    pub const WHOLE_LOOP: Self = Self::Core { from: 0, to: usize::MAX };

    /// Every [`Self::stage_name`].
    pub const STAGE_NAMES: [&str; 8] =
        ["prelude", "core", "project", "average", "coda", "head", "order", "feedback"];

    /// The `stage` label that metrics give to batches with this key.
    pub fn stage_name(self) -> &'static str {
        match self {
            Self::Embed => "prelude",
            Self::Core { .. } | Self::SolverCycle => "core",
            Self::ProjectKv => "project",
            Self::AverageKv => "average",
            Self::Coda | Self::AccumulateOutput | Self::Guidance => "coda",
            Self::Logits | Self::SolverRead => "head",
            Self::RankMasks => "order",
            Self::Feedback => "feedback",
        }
    }

    /// Whether such a batch starts new tokens on their way through the model.
    pub fn starts_tokens(self) -> bool {
        self == Self::Embed
    }
}

/// The rows of a pass that are in one batch.
#[derive(Clone, Debug)]
pub struct PassChunk<'a> {
    /// The whole pass.
    pub op: &'a Op,
    /// The rows of the op that run in this batch.
    pub rows: Range<usize>,
}

/// A model on a device, as the scheduler sees it.
pub trait Executor: Send {
    /// The number of weights that a batch with this key reads, however few its rows.
    fn weights_read(&self, key: BatchKey) -> u64;

    /// Runs chunks that all have this key, and returns an output for each of their rows, in order.
    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>, DeviceError>;

    /// Has the operating system back a KV page that is not in use, so that its first use is fast.
    fn prefault_kv_page(&mut self, _page: u32) {}
}

/// One row's output on its way through the scheduler, which does not know the kind of its op.
#[derive(Clone, Debug)]
pub enum RowOutput {
    /// The op's results stay on the device.
    Nothing(()),
    /// From [`CoreLayers`].
    Exit(ExitSignals),
    /// From [`Logits`].
    Sampled(SamplerOutput),
    /// From [`RankMasks`].
    Priority(f32),
    /// From [`SolverRead`].
    Solver(SolverRowOutput),
}

/// The arguments of one kind of [`Op`], which fix the type of its output.
pub trait Operation: Sized {
    /// What comes back to the host for each row.
    type Output;

    /// Wraps the arguments for the scheduler.
    fn into_op(self) -> Op;

    /// The arguments of `op`, if it is of this kind.
    fn of(op: &Op) -> Option<&Self>;

    /// Unwraps a row's output. Panics on the output of another kind of op, which is an executor's
    /// bug.
    fn output(row: RowOutput) -> Self::Output;
}

/// Implements [`Operation`], given the variant of `RowOutput` and that of `Op` that a type goes in.
macro_rules! operation {
    ($arguments:ty => $variant:ident($output:ty), $op:ident in $($wrapped:tt)+) => {
        impl Operation for $arguments {
            type Output = $output;

            fn into_op(self) -> Op {
                let $op = self;
                $($wrapped)+
            }

            fn of(op: &Op) -> Option<&Self> {
                if let $($wrapped)+ = op { Some($op) } else { None }
            }

            fn output(row: RowOutput) -> $output {
                match row {
                    RowOutput::$variant(output) => output,
                    other => panic!("{other:?} is no output of {}", stringify!($arguments)),
                }
            }
        }
    };
}

operation!(Embed => Nothing(()), op in Op::Embed(op));
operation!(CoreLayers => Exit(ExitSignals), op in Op::Layers(LayersOp::Core(op)));
operation!(CodaLayers => Nothing(()), op in Op::Layers(LayersOp::Coda(op)));
operation!(Logits => Sampled(SamplerOutput), op in Op::Logits(op));
operation!(ProjectKv => Nothing(()), op in Op::Kv(KvOp::Project(op)));
operation!(AverageKv => Nothing(()), op in Op::Kv(KvOp::Average(op)));
operation!(AccumulateOutput => Nothing(()), op in Op::Hidden(HiddenOp::Accumulate(op)));
operation!(Guidance => Nothing(()), op in Op::Hidden(HiddenOp::Guidance(op)));
operation!(Feedback => Nothing(()), op in Op::Hidden(HiddenOp::Feedback(op)));
operation!(RankMasks => Priority(f32), op in Op::RankMasks(op));
operation!(SolverCycle => Nothing(()), op in Op::Solver(SolverOp::Cycle(op)));
operation!(SolverRead => Solver(SolverRowOutput), op in Op::Solver(SolverOp::Read(op)));

/// The chunks of a batch of `O`s: each one's arguments, and which of its rows run now.
pub fn chunks_of<'a, O: Operation + 'a>(
    batch: &'a [PassChunk],
) -> impl Iterator<Item = (&'a O, Range<usize>)> + Clone {
    batch.iter().map(|chunk| {
        let op = O::of(chunk.op).expect("the ops of a batch are all of one kind");
        (op, chunk.rows.clone())
    })
}

/// Every row of a batch of `O`s, each with its op. `rows` gives all the rows of one op.
pub fn rows_of<'a, O: Operation + 'a, Row: 'a>(
    batch: &'a [PassChunk],
    rows: fn(&O) -> &[Row],
) -> impl Iterator<Item = (&'a O, &'a Row)> + Clone {
    chunks_of(batch).flat_map(move |(op, range)| rows(op)[range].iter().map(move |row| (op, row)))
}
