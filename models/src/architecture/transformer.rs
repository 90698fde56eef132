//! A stack of transformer layers, the middle of which may loop.

use gyre_kernels::Activation;

use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::network::NetworkShape;
use crate::layers::manifest::{MatrixId, VectorId};
use crate::layers::{Block, Linear, Norm};

/// The embedding and the prelude run once, the core up to `recurrence.loops` times, and then the
/// coda and the head once. A plain transformer has only a core, which runs once.
pub(crate) struct Transformer {
    pub(crate) shape: NetworkShape,
    pub(crate) embedding: MatrixId,
    /// The factor on each token's embedding.
    pub(crate) embedding_scale: f32,
    /// A learned embedding of each position, which is added to the token's.
    pub(crate) position_table: Option<MatrixId>,
    pub(crate) embedding_norm: Option<Norm>,
    pub(crate) prelude: Vec<Block>,
    /// At least one layer.
    pub(crate) core: Vec<Block>,
    pub(crate) recurrence: Recurrence,
    /// Normalises the hidden state between the last loop and the coda.
    pub(crate) exit_norm: Option<Norm>,
    pub(crate) coda: Vec<Block>,
    /// BERT's dense layer between the last block and the final norm.
    pub(crate) head_transform: Option<(Linear, Activation)>,
    pub(crate) final_norm: Option<Norm>,
    pub(crate) head: MatrixId,
    pub(crate) defaults: FamilyDefaults,
}

impl Transformer {
    /// A transformer whose layers all run once.
    pub(crate) fn plain(
        shape: NetworkShape,
        embedding: MatrixId,
        core: Vec<Block>,
        final_norm: Norm,
        head: MatrixId,
    ) -> Self {
        Self {
            shape,
            embedding,
            embedding_scale: 1.0,
            position_table: None,
            embedding_norm: None,
            prelude: Vec::new(),
            core,
            recurrence: Recurrence::new(1, TrainedExit::None),
            exit_norm: None,
            coda: Vec::new(),
            head_transform: None,
            final_norm: Some(final_norm),
            head,
            defaults: FamilyDefaults::NONE,
        }
    }
}

/// How the core loops, and what happens between one loop and the next.
pub(crate) struct Recurrence {
    /// The number of loops in training.
    pub(crate) loops: usize,
    /// Whether the weights allow more loops than they were trained with.
    pub(crate) allows_extra_loops: bool,
    pub(crate) exit_signal: TrainedExit,
    pub(crate) kv_sharing: TrainedKvSharing,
    pub(crate) injection: Option<Injection>,
    /// Normalises the hidden state at the end of each loop. The next loop reads the result.
    pub(crate) norm: Option<Norm>,
    /// The exit gate, which gives the logit of leaving after a loop.
    pub(crate) gate: Option<Linear>,
    /// Set if the checkpoint asks for tokens to be read out where the gate reaches this threshold.
    pub(crate) gate_threshold: Option<f32>,
    pub(crate) router: Option<DepthRouter>,
}

impl Recurrence {
    /// Loops with nothing between them, each with its own KV cache.
    pub(crate) fn new(loops: usize, exit_signal: TrainedExit) -> Self {
        Self {
            loops,
            allows_extra_loops: loops > 1,
            exit_signal,
            kv_sharing: TrainedKvSharing::PerLoop,
            injection: None,
            norm: None,
            gate: None,
            gate_threshold: None,
            router: None,
        }
    }
}

/// Huginn's input injection. The hidden state `s` starts as noise, and each loop begins with
/// `state * s + input * e`, where `e` is the prelude's output.
pub(crate) struct Injection {
    pub(crate) state: Linear,
    pub(crate) input: Linear,
    /// The standard deviation of the first hidden state.
    pub(crate) noise_std: f32,
}

/// The router of Mixture-of-Recursions, which gives each token its number of loops, and weighs what
/// the core adds to the token.
pub(crate) struct DepthRouter {
    pub(crate) kind: RouterKind,
    /// The factor on the router's probabilities.
    pub(crate) alpha: f32,
    /// Divides the router's input.
    pub(crate) temperature: f32,
}

/// Each `Vec<Linear>` here is one small network: a linear map, or two with a GELU between them.
pub(crate) enum RouterKind {
    /// Before each loop, that loop's router weighs the token and decides whether it goes on. If
    /// there are `auxiliary_routers`, they make the decision instead.
    ExpertChoice { routers: Vec<Vec<Linear>>, auxiliary_routers: Vec<Vec<Linear>> },
    /// One router picks the depth before the first loop. The bias shifts that choice, but not the
    /// token's weight.
    TokenChoice { router: Vec<Linear>, bias: Option<VectorId> },
}

/// What tells a looped model that a token has had enough loops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrainedExit {
    /// The model's authors give no rule.
    None,
    /// A learned exit gate.
    Gate,
    /// A learned router, which must always be obeyed.
    Router,
    /// The hidden state's change in a loop, relative to its length.
    Convergence,
    /// The prediction's entropy.
    Entropy,
    /// The lead of the likeliest token over the next.
    Margin,
}

/// How a model's loops share their keys and values in training.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrainedKvSharing {
    /// Each loop has its own cache, of the tokens that ran that loop.
    PerLoop,
    /// All loops read the first loop's cache.
    Recursive,
    /// Each loop has its own cache, but reads the first loop's entry for a token that has left.
    Hybrid,
    /// A token has one entry, into which a learned gate blends all its loops.
    Gated {
        /// Prompt tokens in one aligned run of this length see each other's current loop.
        chunk: usize,
    },
}
