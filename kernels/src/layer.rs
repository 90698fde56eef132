//! Arguments of the dense operations.

use crate::{Dtype, MatrixView, Quantization};

/// The weights of a linear map, each part stored [out, in].
#[derive(Clone, Copy, Debug)]
pub struct LinearWeights<'a> {
    /// Matrices that are stacked into one, so that projections of one input (such as Q, K and V)
    /// take one matmul.
    pub parts: &'a [MatrixView<'a>],
    /// The bias, with one value for each row of the stacked matrix.
    pub bias: Option<&'a [f32]>,
    /// The first half of the rows gates the second: the output is `activation(first) * second`.
    pub gated: bool,
    /// The precision of matmuls with these weights.
    pub dtype: Dtype,
    /// The integer format to round the weights to. If it is set, `dtype` is not used.
    pub quantization: Option<Quantization>,
    /// The typical magnitude of each input channel, or empty if that is unknown. As in AWQ, weights
    /// are multiplied by these before quantisation and inputs divided by them, so that the weights
    /// of large inputs keep more precision.
    pub activation_scales: &'a [f32],
}

/// The operations fused into a matmul: `out = activation(W norm(x) + bias + addend)`.
pub struct MatmulFusion<'a, Rows> {
    /// The norm of the input rows.
    pub norm: Option<NormParams<'a, Rows>>,
    /// Rows that are added before the activation, with a column for each stacked row of the
    /// weights.
    pub addend: Option<&'a Rows>,
    /// The activation of the output or, if the weights are gated, of the gate.
    pub activation: Activation,
    /// Whether to add the result to `out`, instead of replacing it.
    pub accumulate: bool,
}

impl<Rows> Default for MatmulFusion<'_, Rows> {
    fn default() -> Self {
        Self { norm: None, addend: None, activation: Activation::Identity, accumulate: false }
    }
}

/// The parameters of an RMSNorm or a LayerNorm.
pub struct NormParams<'a, Rows> {
    /// The learned scale, as one row.
    pub gain: Option<&'a Rows>,
    /// The learned offset, as one row.
    pub bias: Option<&'a Rows>,
    /// True for LayerNorm, and false for RMSNorm.
    pub subtract_mean: bool,
    /// The constant that is added to the variance.
    pub eps: f32,
}

impl<Rows> Clone for NormParams<'_, Rows> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Rows> Copy for NormParams<'_, Rows> {}

/// An element-wise function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activation {
    /// `x`.
    Identity,
    /// `max(x, 0)`.
    Relu,
    /// `1 / (1 + exp(-x))`.
    Sigmoid,
    /// `x * sigmoid(x)`.
    Silu,
    /// `x * Phi(x)`.
    Gelu,
    /// GPT-2's approximation of `Gelu`.
    GeluTanh,
}

/// How much a hidden state has changed, as between two loops.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RowChange {
    /// The L2 norm of the difference between the old row and the new.
    pub distance: f32,
    /// The L2 norm of the old row.
    pub norm_before: f32,
    /// The L2 norm of the new row.
    pub norm_after: f32,
}
