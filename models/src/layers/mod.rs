//! The layers that all families share, as plain data.

mod attention;
mod block;
mod feed_forward;
mod linear;
pub(crate) mod manifest;
mod norm;
pub(crate) mod patch;
pub(crate) mod rope;

pub(crate) use self::attention::{Attention, AttentionConfig, KvGate};
pub(crate) use self::block::{Block, Branch, PostNorm};
pub(crate) use self::feed_forward::{FeedForward, Mlp};
pub(crate) use self::linear::{Linear, LoraAdapter};
pub(crate) use self::norm::{Norm, NormKind};
