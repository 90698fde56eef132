//! A transformer layer: attention and a feed-forward network, each on a residual branch.

use crate::layers::{Attention, AttentionConfig, FeedForward, Mlp, Norm};

/// One transformer layer.
pub(crate) struct Block {
    pub(crate) attention: Branch<Attention>,
    pub(crate) feed_forward: Branch<FeedForward>,
    /// Whether both branches read the block's input, as in GPT-NeoX, rather than running in turn.
    pub(crate) parallel: bool,
}

impl Block {
    /// The usual layer, with a norm before each branch.
    pub(crate) fn pre_norm(
        [attention_norm, feed_forward_norm]: [Norm; 2],
        attention: Attention,
        feed_forward: FeedForward,
    ) -> Self {
        Self {
            attention: Branch::pre_norm(attention_norm, attention),
            feed_forward: Branch::pre_norm(feed_forward_norm, feed_forward),
            parallel: false,
        }
    }

    /// The layer of the original Transformer and of BERT, with a norm on each residual sum.
    pub(crate) fn post_norm(
        [attention_norm, feed_forward_norm]: [Norm; 2],
        attention: Attention,
        mlp: Mlp,
    ) -> Self {
        Self {
            attention: Branch::post_norm(attention_norm, attention),
            feed_forward: Branch::post_norm(feed_forward_norm, FeedForward::Dense(mlp)),
            parallel: false,
        }
    }

    /// The heads, RoPE and window of this layer.
    pub(crate) fn attention_config(&self) -> &AttentionConfig {
        &self.attention.layer.config
    }
}

/// A residual branch: `x + layer(pre_norm(x))`, perhaps with another norm after the layer.
pub(crate) struct Branch<Layer> {
    pub(crate) pre_norm: Option<Norm>,
    pub(crate) layer: Layer,
    pub(crate) post_norm: PostNorm,
}

impl<Layer> Branch<Layer> {
    fn pre_norm(norm: Norm, layer: Layer) -> Self {
        Self { pre_norm: Some(norm), layer, post_norm: PostNorm::None }
    }

    fn post_norm(norm: Norm, layer: Layer) -> Self {
        Self { pre_norm: None, layer, post_norm: PostNorm::OfSum(norm) }
    }
}

/// The norm that follows a branch's layer.
pub(crate) enum PostNorm {
    /// `x + branch`.
    None,
    /// `x + norm(branch)`.
    OfOutput(Norm),
    /// `norm(x + branch)`.
    OfSum(Norm),
}
