//! Arguments of the dense operations.

use std::ops::Range;

use crate::{DeviceError, Dtype, MatrixSource, Quantization};

/// The weights of a linear map, each part stored [out, in].
#[derive(Clone, Copy, Debug)]
pub struct LinearWeights<'a> {
    /// Matrices that are stacked into one, so that projections of one input (such as Q, K and V)
    /// take one matmul.
    pub parts: &'a [&'a dyn MatrixSource],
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

impl LinearWeights<'_> {
    /// The rows and columns of the stacked matrix.
    pub fn shape(&self) -> [usize; 2] {
        [self.parts.iter().map(|part| part.shape()[0]).sum(), self.parts[0].shape()[1]]
    }

    /// The factors by which [`Self::read_rows`] multiplies the columns. Empty if there are none.
    fn column_scales(&self) -> &[f32] {
        if self.quantization.is_some() { self.activation_scales } else { &[] }
    }

    /// The factors on a matmul's input channels that undo [`Self::column_scales`].
    pub(crate) fn input_scales(&self) -> Vec<f32> {
        self.column_scales().iter().map(|factor| factor.recip()).collect()
    }

    /// Reads rows of the stacked matrix as f32, with the activation scales multiplied in. `out` is
    /// cut into an equal part for each row, and what a row leaves of its part is set to zero.
    /// `buffer` is room for bytes from a file.
    #[inline(always)]
    pub(crate) fn read_rows(
        &self,
        rows: Range<usize>,
        buffer: &mut Vec<u8>,
        out: &mut [f32],
    ) -> Result<(), DeviceError> {
        let Some(padded_width) = out.len().checked_div(rows.len()) else { return Ok(()) };
        let mut out = out.chunks_exact_mut(padded_width);
        let mut part_start = 0;
        for part in self.parts {
            let [len, width] = part.shape();
            let [first, end] =
                [rows.start, rows.end].map(|row| row.saturating_sub(part_start).min(len));
            part_start += len;
            if first == end {
                continue;
            }
            let view = part.rows(first..end, buffer)?;
            for (row, out) in (0..end - first).zip(&mut out) {
                view.read_row(row, out);
                out[width..].fill(0.0);
                for (value, factor) in out.iter_mut().zip(self.column_scales()) {
                    *value *= factor;
                }
            }
        }
        Ok(())
    }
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
