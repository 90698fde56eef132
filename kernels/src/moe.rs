//! Arguments of the grouped matmul.

use crate::{Activation, NormParams};

/// A mixture-of-experts layer. Each expert is two linear maps, and computes
/// `second(activation(first(norm(x))))`. LoRA adapters that differ from loop to loop run as experts
/// too.
pub struct MoeParams<'a, Rows, Matrix> {
    /// Each expert's `[first, second]` matrices. All experts have the same shapes and format.
    pub experts: &'a [[&'a Matrix; 2]],
    /// Which experts each row goes to, and with what weights.
    pub routing: Routing<'a, Rows>,
    /// The norm of the input rows.
    pub norm: Option<NormParams<'a, Rows>>,
    /// The activation of the first map's output or, if that map is gated, of its gate.
    pub activation: Activation,
    /// The column of the output at which the experts' results start to be added.
    pub first_column: usize,
}

/// How the rows are assigned to the experts of a [`MoeParams`].
pub enum Routing<'a, Rows> {
    /// Each row goes to its highest-scoring experts, weighted by the softmax of their scores. A tie
    /// goes to the lowest index.
    TopK {
        /// The router's logits, with a column for each expert.
        scores: &'a Rows,
        /// The number of experts that each row goes to.
        active: usize,
    },
    /// Each row goes to one expert, which the caller has chosen.
    Fixed {
        /// Each row's expert.
        experts: &'a [u32],
        /// Multiplies the expert's output, in every row.
        weight: f32,
    },
}
