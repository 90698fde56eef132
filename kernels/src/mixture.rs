//! Arguments of the grouped product.

use crate::{Activation, Norm};

/// Pairs of linear maps, of which each row takes its own: experts, or the adapters of its loop.
/// A member's term is `second(activation(first(norm(x))))`.
pub struct Mixture<'a, Rows, Matrix> {
    /// All of one shape and format.
    pub members: &'a [[&'a Matrix; 2]],
    /// Which members a row takes, and with what weights.
    pub routing: Routing<'a, Rows>,
    /// Applied to the input.
    pub norm: Option<Norm<'a, Rows>>,
    /// Applied to the first map's output, or to its gate.
    pub activation: Activation,
    /// The first column of the output that the terms are added to.
    pub column: usize,
}

/// Which members of a [`Mixture`] each row takes.
pub enum Routing<'a, Rows> {
    /// Its best, the lowest index first among equals, weighted by the softmax of their scores.
    Best {
        /// A column for each member.
        scores: &'a Rows,
        /// How many.
        active: usize,
    },
    /// One that is known.
    Given {
        /// An index for each row.
        members: &'a [u32],
        /// The same for all.
        weight: f32,
    },
}
