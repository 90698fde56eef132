//! The ops that read or write the KV cache.

use std::ops::Range;

use gyre_kernels::{KvSlot, RngKey, RowChange};

use super::StateId;

/// One token in a pass through layers with attention.
#[derive(Clone, Copy, Debug)]
pub struct TokenRow {
    /// Where the token's vectors live.
    pub state: StateId,
    /// The token's position, which is the same in every loop.
    pub position: u32,
    /// Where the token's key and value go. `None` leaves the cache as it is.
    pub write_slot: Option<KvSlot>,
    /// The row attends to this many of the pass's [`KvView::slots`], from the first on.
    pub num_visible: u32,
    /// The row also attends to its own `write_slot`, which lies beyond the visible ones. No other
    /// row sees that entry. Such rows come last in a pass.
    pub sees_own_entry: bool,
    /// Nothing will read what the pass makes of this row, which runs only for its keys and values.
    /// In the last layer of a [`CoreLayers`] or a [`CodaLayers`], the row stops once it has written
    /// those. Its state is then undefined, and so are its [`ExitSignals`].
    pub kv_only: bool,
}

impl TokenRow {
    /// A row for a stage that has no layers, and so no use for the cache.
    pub fn without_attention(state: StateId, position: u32) -> Self {
        Self {
            state,
            position,
            write_slot: None,
            num_visible: 0,
            sees_own_entry: false,
            kv_only: false,
        }
    }
}

/// What the rows of a pass attend to: the sequence's block table, with one entry for each token.
#[derive(Clone, Debug)]
pub struct KvView {
    /// The slots that the rows may see, their own included. A position is not a slot: the list may
    /// skip a token, or name another loop's entry for it.
    pub slots: Vec<KvSlot>,
    /// Whether rows see later rows.
    pub kind: AttentionKind,
}

impl KvView {
    /// For rows that each see only the rows before them.
    pub fn causal(slots: Vec<KvSlot>) -> Self {
        Self { slots, kind: AttentionKind::Causal }
    }
}

/// How the rows of a pass depend on each other, and how long their entries are needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttentionKind {
    /// No row sees a later one, so the pass may run a few rows at a time.
    Causal,
    /// Rows see later rows, so all of them must be in one batch.
    Bidirectional,
    /// Bidirectional, and no later pass reads these entries, so each layer overwrites those of the
    /// layer before. The slots are those of a stage with one layer, of which a page holds many
    /// more. The pass must write every slot that it reads.
    Transient,
}

/// Takes tokens through the embedding and the prelude's layers, to the start of the loops.
#[derive(Clone, Debug)]
pub struct Embed {
    /// The tokens.
    pub rows: Vec<EmbedRow>,
    /// The prelude's cache.
    pub kv: KvView,
    /// Ignored by a model whose loops start from the prelude's output.
    pub loop_start: LoopStart,
}

/// One token in an [`Embed`].
#[derive(Clone, Copy, Debug)]
pub struct EmbedRow {
    /// Where the token's embedding comes from.
    pub input: RowInput,
    /// The token's state, and its place in the prelude's cache.
    pub row: TokenRow,
}

/// Where a row's embedding comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowInput {
    /// The embedding table.
    Token(u32),
    /// The latent thought that a [`Feedback`](super::Feedback) op has left in the row's state.
    Thought,
}

/// The first hidden state of a model whose loops do not start from its prelude, such as Huginn.
#[derive(Clone, Copy, Debug)]
pub enum LoopStart {
    /// Random noise, which depends on `rng` and the row's position.
    Noise {
        /// The source of the noise.
        rng: RngKey,
        /// A factor on the deviation that the model was trained with.
        scale: f32,
    },
    /// Whatever the state holds already, which for a warm start is the previous token's last state.
    Keep,
    /// What the state holds already, put through the norm that leads to the coda.
    KeepNormalised,
}

/// The two kinds of [`Op::Layers`](super::Op::Layers).
#[derive(Clone, Debug)]
pub enum LayersOp {
    /// One loop.
    Core(CoreLayers),
    /// What follows the last loop.
    Coda(CodaLayers),
}

/// Takes hidden states through one loop of the core, or through some of that loop's layers.
#[derive(Clone, Debug)]
pub struct CoreLayers {
    /// Which loop this is, from 0. It picks the weights of a model whose loops have their own.
    pub loop_index: u32,
    /// How much of the loop runs.
    pub span: LoopSpan,
    /// The tokens.
    pub rows: Vec<TokenRow>,
    /// This loop's cache.
    pub kv: KvView,
}

/// How much of a loop a [`CoreLayers`] runs.
#[derive(Clone, Debug)]
pub enum LoopSpan {
    /// The whole loop: the injection of the input, every layer, the loop's norm, and its gate or
    /// router.
    Whole {
        /// Whether to fill in [`ExitSignals::change`]. Only a whole loop can, because a loop in
        /// pieces overwrites the state from before the loop.
        measure_change: bool,
    },
    /// A range of the core's layers. The injection comes only before the core's first layer, and
    /// the norm and the gate only after its last, so that the pieces of a loop add up to exactly
    /// the whole.
    Layers(Range<usize>),
}

/// What a loop says about whether a token should leave. All are zero before the loop's last layer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ExitSignals {
    /// The exit gate's probability, if the model has one.
    pub gate: f32,
    /// Whether the model's router, if it has one, ends the token here.
    pub routed_out: bool,
    /// How far the hidden state moved, if that was measured.
    pub change: RowChange,
}

/// Takes hidden states through the coda's layers and the final norm, and makes each result the
/// state's output vector. The previous output vector is kept too, for comparisons between loops.
#[derive(Clone, Debug)]
pub struct CodaLayers {
    /// The tokens.
    pub rows: Vec<TokenRow>,
    /// The coda's cache.
    pub kv: KvView,
}

/// The two kinds of [`Op::Kv`](super::Op::Kv).
#[derive(Clone, Debug)]
pub enum KvOp {
    /// For the KV rule `state_copy`.
    Project(ProjectKv),
    /// For the KV rule `mean`.
    Average(AverageKv),
}

/// Writes the keys and values that each core layer would make of a hidden state as it stands.
#[derive(Clone, Debug)]
pub struct ProjectKv {
    /// The loop whose weights to use.
    pub loop_index: u32,
    /// The tokens.
    pub rows: Vec<ProjectRow>,
}

/// One token in a [`ProjectKv`].
#[derive(Clone, Copy, Debug)]
pub struct ProjectRow {
    /// The state to project.
    pub state: StateId,
    /// The token's position, for RoPE.
    pub position: u32,
    /// Where the token's keys and values go.
    pub write_slot: KvSlot,
}

/// Sets each of some entries of the core's cache to the mean of other entries.
#[derive(Clone, Debug)]
pub struct AverageKv {
    /// The means to take, one for each token.
    pub rows: Vec<AverageRow>,
}

/// One token in an [`AverageKv`].
#[derive(Clone, Debug)]
pub struct AverageRow {
    /// The entries to average.
    pub sources: Vec<KvSlot>,
    /// Where the mean goes, which may be one of the sources.
    pub destination: KvSlot,
}
