//! The layers that all families share, as plain data. Weights are handles into a `Manifest`.

use gyre_kernels::{Activation, Heads, Rope};

use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::latent::Latent;
use crate::architecture::order::Order;
use crate::architecture::recursion::Recursion;
use crate::layers::manifest::{MatrixId, VectorId};
use crate::{DenoiserConfig, Puzzle, TrainedExit, TrainedKvSharing};

/// Embedding and prelude once, the core up to `loops` times, coda and head once.
pub(crate) struct Network {
    pub(crate) shape: Shape,
    pub(crate) embedding: MatrixId,
    pub(crate) embedding_scale: f32,
    /// Learned position embeddings.
    pub(crate) positions: Option<MatrixId>,
    pub(crate) embedding_norm: Option<Norm>,
    pub(crate) prelude: Vec<Block>,
    pub(crate) core: Vec<Block>,
    pub(crate) recurrence: Recurrence,
    /// Applied to the state on its way to the coda.
    pub(crate) exit_norm: Option<Norm>,
    pub(crate) coda: Vec<Block>,
    /// Comes before the final norm.
    pub(crate) transform: Option<(Linear, Activation)>,
    pub(crate) final_norm: Option<Norm>,
    pub(crate) head: MatrixId,
    /// The network fills in masks, rather than predicting the next token.
    pub(crate) denoiser: Option<DenoiserConfig>,
    pub(crate) order: Option<Order>,
    /// The network takes its own outputs as inputs.
    pub(crate) latent: Option<Latent>,
    /// The network refines a whole grid, with layers of its own in place of the stages'.
    pub(crate) recursion: Option<Recursion>,
    pub(crate) puzzle: Option<Puzzle>,
    pub(crate) defaults: FamilyDefaults,
}

impl Network {
    /// A plain transformer: a core that runs once.
    pub(crate) fn plain(
        shape: Shape,
        embedding: MatrixId,
        core: Vec<Block>,
        final_norm: Norm,
        head: MatrixId,
    ) -> Self {
        Self { core, final_norm: Some(final_norm), ..Self::bare(shape, embedding, head) }
    }

    /// An embedding and a head, with nothing between them.
    pub(crate) fn bare(shape: Shape, embedding: MatrixId, head: MatrixId) -> Self {
        Self {
            shape,
            embedding,
            embedding_scale: 1.0,
            positions: None,
            embedding_norm: None,
            prelude: Vec::new(),
            core: Vec::new(),
            recurrence: Recurrence::new(1, TrainedExit::None),
            exit_norm: None,
            coda: Vec::new(),
            transform: None,
            final_norm: None,
            head,
            denoiser: None,
            order: None,
            latent: None,
            recursion: None,
            puzzle: None,
            defaults: FamilyDefaults::NONE,
        }
    }
}

/// What all the layers of a network have in common.
#[derive(Clone)]
pub(crate) struct Shape {
    pub(crate) width: usize,
    pub(crate) vocab: usize,
    pub(crate) context: usize,
    pub(crate) heads: Heads,
    pub(crate) rope: Option<Rope>,
}

/// What happens between one loop and the next.
pub(crate) struct Recurrence {
    pub(crate) loops: usize,
    /// Whether the weights allow more loops than they were trained with.
    pub(crate) extensible: bool,
    pub(crate) signal: TrainedExit,
    pub(crate) caching: TrainedKvSharing,
    pub(crate) injection: Option<Injection>,
    /// Ends each loop, and is fed back.
    pub(crate) norm: Option<Norm>,
    /// Gives the logit of leaving after a loop.
    pub(crate) gate: Option<Linear>,
    /// The checkpoint asks for its readout to follow the gate, at this threshold.
    pub(crate) gate_threshold: Option<f32>,
    pub(crate) router: Option<Router>,
}

impl Recurrence {
    pub(crate) fn new(loops: usize, signal: TrainedExit) -> Self {
        Self {
            loops,
            extensible: loops > 1,
            signal,
            caching: TrainedKvSharing::PerLoop,
            injection: None,
            norm: None,
            gate: None,
            gate_threshold: None,
            router: None,
        }
    }
}

/// The state starts as noise, and each loop begins with `state * s + input * prelude`.
pub(crate) struct Injection {
    pub(crate) state: Linear,
    pub(crate) input: Linear,
    /// The deviation of the noise.
    pub(crate) sigma: f32,
}

/// Gives each token its depth, and weighs what the core adds to it.
pub(crate) struct Router {
    pub(crate) choice: Choice,
    /// The factor on the router's probabilities.
    pub(crate) alpha: f32,
    /// Divides the router's input.
    pub(crate) temperature: f32,
}

/// Each router is a linear map, or two with a GELU between them.
pub(crate) enum Choice {
    /// Before each loop its own router decides, unless there are auxiliary `deciders`.
    Expert { routers: Vec<Vec<Linear>>, deciders: Vec<Vec<Linear>> },
    /// One router picks the depth before the first loop. The bias shifts only that choice.
    Token { router: Vec<Linear>, bias: Option<VectorId> },
}

/// A transformer layer.
pub(crate) struct Block {
    pub(crate) attention: Branch<Attention>,
    pub(crate) feed_forward: Branch<FeedForward>,
    /// Both branches read the block's input.
    pub(crate) parallel: bool,
}

impl Block {
    /// The usual layer, with a norm before each branch.
    pub(crate) fn pre_norm(
        [first, second]: [Norm; 2],
        attention: Attention,
        feed_forward: FeedForward,
    ) -> Self {
        Self {
            attention: Branch { before: Some(first), layer: attention, after: After::Nothing },
            feed_forward: Branch {
                before: Some(second),
                layer: feed_forward,
                after: After::Nothing,
            },
            parallel: false,
        }
    }

    /// The original layer, with a norm on each residual sum.
    pub(crate) fn post_norm([first, second]: [Norm; 2], attention: Attention, mlp: Mlp) -> Self {
        let layer = FeedForward::Dense(mlp);
        Self {
            attention: Branch { before: None, layer: attention, after: After::Sum(first) },
            feed_forward: Branch { before: None, layer, after: After::Sum(second) },
            parallel: false,
        }
    }
}

/// A residual branch.
pub(crate) struct Branch<Layer> {
    pub(crate) before: Option<Norm>,
    pub(crate) layer: Layer,
    pub(crate) after: After,
}

pub(crate) enum After {
    Nothing,
    /// `x + norm(branch)`.
    Output(Norm),
    /// `norm(x + branch)`.
    Sum(Norm),
}

pub(crate) struct Attention {
    /// To queries, keys and values; with a `kv_gate`, to queries alone.
    pub(crate) input: Linear,
    pub(crate) kv_gate: Option<KvGate>,
    pub(crate) query_norm: Option<Norm>,
    pub(crate) key_norm: Option<Norm>,
    pub(crate) scale: f32,
    pub(crate) output: Linear,
}

impl Attention {
    pub(crate) fn new(heads: Heads, input: Linear, output: Linear) -> Self {
        let scale = (heads.head_size as f32).sqrt().recip();
        Self { input, kv_gate: None, query_norm: None, key_norm: None, scale, output }
    }
}

/// Keys and values come from a memory `g` of the token's inputs `u` in the loops so far:
/// `z = sigmoid(input * u + memory * g)`, then `g = z * g + (1 - z) * u`.
pub(crate) struct KvGate {
    pub(crate) input: Linear,
    pub(crate) memory: Linear,
    /// From the memory to keys and values.
    pub(crate) kv: Linear,
    /// The memory starts at zero, rather than at the first input.
    pub(crate) from_zero: bool,
    /// The memory is of raw inputs, and the branch's norm comes after it.
    pub(crate) raw: bool,
    /// Queries come from the memory too.
    pub(crate) gates_query: bool,
}

pub(crate) enum FeedForward {
    Dense(Mlp),
    /// Each row goes to its `active` best experts, weighted by the softmax of their scores.
    Experts {
        router: Linear,
        experts: Vec<Mlp>,
        active: usize,
    },
}

pub(crate) struct Mlp {
    /// Gated or not, as it was packed.
    pub(crate) up: Linear,
    pub(crate) activation: Activation,
    pub(crate) down: Linear,
}

pub(crate) struct Linear {
    pub(crate) matrix: MatrixId,
    /// Stacked rows.
    pub(crate) outputs: usize,
    /// For each loop, its own low-rank terms. Empty where all loops are alike.
    pub(crate) adapters: Vec<Vec<Adapter>>,
}

/// Adds `scale * up(down(x))` to the outputs from `column` on.
pub(crate) struct Adapter {
    pub(crate) down: MatrixId,
    pub(crate) up: MatrixId,
    pub(crate) scale: f32,
    pub(crate) column: usize,
}

#[derive(Clone)]
pub(crate) struct Norm {
    pub(crate) kind: NormKind,
    pub(crate) eps: f32,
    /// Gain and bias: one pair, or one for each loop.
    pub(crate) affine: Vec<[Option<VectorId>; 2]>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NormKind {
    /// RMSNorm with a gain.
    Rms,
    /// RMSNorm with no weights.
    BareRms,
    /// LayerNorm with a gain and a bias.
    Layer,
}
