//! Linear maps.

use crate::layers::manifest::MatrixId;

/// A matrix with its bias, if it has one.
pub(crate) struct Linear {
    pub(crate) matrix: MatrixId,
    /// The rows of the matrix. Both halves of a gated matrix count.
    pub(crate) outputs: usize,
    /// The low-rank terms of each loop, by loop index. Empty if all loops use the matrix as it is.
    pub(crate) adapters: Vec<Vec<LoraAdapter>>,
}

/// Adds `scale * up(down(x))` to the outputs of a [`Linear`]. A stacked map has one adapter for
/// each of its parts, whose outputs begin at `first_column`.
pub(crate) struct LoraAdapter {
    pub(crate) down: MatrixId,
    pub(crate) up: MatrixId,
    pub(crate) scale: f32,
    pub(crate) first_column: usize,
}
