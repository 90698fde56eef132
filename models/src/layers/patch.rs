//! The changes that a PEFT adapter makes to a base model's tensors.

use gyre_kernels::{Backend, Dtype, ElementType, LinearWeights, MatmulFusion, MatrixView};

use crate::error::Result;
use crate::layers::manifest::Slice;
use crate::source::tensors::Tensor;

/// A change to a stored tensor, made in f32 as the tensor loads.
pub(crate) enum WeightPatch {
    /// Adds `scale * left * right^T`, where the two factors are a LoRA pair.
    LowRank { left: Slice, right: Slice, scale: f32 },
    /// Replaces these tokens' rows of an embedding table, which first grows to `vocab_size` rows.
    TokenRows { tokens: Vec<u32>, rows: Slice, vocab_size: usize },
}

impl WeightPatch {
    /// Patches the stored tensor's `values`. `read` gives a slice's values in row-major order.
    pub(crate) fn apply<B: Backend>(
        &self,
        mut values: Vec<f32>,
        backend: &mut B,
        read: impl Fn(&Slice) -> Result<Vec<f32>>,
    ) -> Result<Tensor> {
        match self {
            Self::LowRank { left, right, scale } => {
                let rank = right.shape[1];
                let Tensor { bytes, element } = f32_tensor(read(right)?);
                let right_matrix = backend.pack_weights(LinearWeights {
                    parts: &[&MatrixView {
                        bytes: &bytes,
                        element,
                        shape: right.shape,
                        strides: [rank, 1],
                    }],
                    bias: None,
                    gated: false,
                    dtype: Dtype::F32,
                    quantization: None,
                    activation_scales: &[],
                })?;
                let mut left_rows = B::Rows::default();
                backend.upload(&read(left)?, rank, &mut left_rows);
                let mut product = B::Rows::default();
                backend.matmul(&left_rows, &right_matrix, MatmulFusion::default(), &mut product);
                for (value, change) in values.iter_mut().zip(backend.download(&product)?) {
                    *value += scale * change;
                }
            }
            Self::TokenRows { tokens, rows, vocab_size } => {
                let hidden_size = rows.shape[1];
                values.resize(vocab_size * hidden_size, 0.0);
                for (&token, row) in tokens.iter().zip(read(rows)?.chunks(hidden_size)) {
                    values[token as usize * hidden_size..][..hidden_size].copy_from_slice(row);
                }
            }
        }
        Ok(f32_tensor(values))
    }
}

fn f32_tensor(values: Vec<f32>) -> Tensor {
    Tensor {
        element: ElementType::F32,
        bytes: values.into_iter().flat_map(f32::to_le_bytes).collect(),
    }
}
