//! The feed-forward half of a transformer layer.

use gyre_kernels::Activation;

use crate::layers::Linear;

/// One MLP, or a mixture of experts.
pub(crate) enum FeedForward {
    Dense(Mlp),
    /// Each row goes to the `top_k` experts that the router scores highest, and their outputs are
    /// weighted by the softmax of those scores.
    Experts {
        router: Linear,
        experts: Vec<Mlp>,
        top_k: usize,
    },
}

/// `down(activation(up(x)))`. If `up` is [gated](super::manifest::MatrixSpec::gated), the
/// activation of its first half multiplies its second half, as in SwiGLU.
pub(crate) struct Mlp {
    pub(crate) up: Linear,
    pub(crate) activation: Activation,
    pub(crate) down: Linear,
}
