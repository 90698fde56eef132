//! The memory of activations: the rows that requests keep on the device from pass to pass, and the
//! scratch buffers of a batch.

use std::iter::Sum;
use std::ops::Add;

use gyre_kernels::{Backend, Cpu, Heads};
use gyre_models::{Architecture, ModelInfo, ModelStructure, TrainedExit, TrainedKvSharing};

/// The vectors of the hidden size that a row in a batch has besides a layer's own buffers: the
/// residual stream, its normalised and packed copies, and the executor's temporaries.
const SCRATCH_VECTORS: u64 = 6;
/// A dense layer's buffers hold at most this many vectors of the hidden size. A mixture of experts
/// has far more parameters, but runs one expert at a time.
const MAX_LAYER_VECTORS: u64 = 32;
/// Roughly what the host holds for each row: its place in an op, its request and its output.
const HOST_BYTES_PER_ROW: u64 = 512;

/// The most rows that one request, or several together, may have at one time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ActivationRows {
    /// The rows whose vectors stay on the device between passes.
    pub(crate) kept: usize,
    /// The rows of the largest pass that cannot be split, and so may exceed a batch's row budget.
    pub(crate) largest_whole_pass: usize,
}

impl ActivationRows {
    /// The rows of a request whose passes can all be split.
    pub(crate) fn splittable(kept: usize) -> Self {
        Self { kept, largest_whole_pass: 0 }
    }
}

impl Add for ActivationRows {
    type Output = Self;

    /// Requests each keep their own rows, but take turns in the scratch buffers.
    fn add(self, other: Self) -> Self {
        Self {
            kept: self.kept.saturating_add(other.kept),
            largest_whole_pass: self.largest_whole_pass.max(other.largest_whole_pass),
        }
    }
}

impl Sum for ActivationRows {
    fn sum<I: Iterator<Item = Self>>(rows: I) -> Self {
        rows.fold(Self::default(), Add::add)
    }
}

/// What rows take on one model, in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ActivationSizes {
    kept_row: u64,
    scratch_row: u64,
    logits_row: u64,
    max_num_batched_tokens: usize,
}

impl ActivationSizes {
    pub(crate) fn new(
        info: &ModelInfo,
        structure: &ModelStructure,
        max_num_batched_tokens: usize,
    ) -> Self {
        let hidden_size = (info.width as u64).max(1);
        // Each of a layer's matrices has the hidden size on one side, and a buffer on the other. So a
        // row's buffers have as many values as the layer has parameters, divided by the hidden size.
        let core_stages = info.stages.iter().filter(|stage| stage.name == "core");
        let layer_parameters: u64 =
            core_stages.map(|core| core.parameters / core.layers.max(1) as u64).sum();
        let layer_values = (layer_parameters / hidden_size).min(MAX_LAYER_VECTORS * hidden_size);
        let mut scratch_values = layer_values + SCRATCH_VECTORS * hidden_size;

        let kept_vectors = if let Architecture::Solver(_) = structure.architecture {
            // A batch has its own copy of both states, their context and their damping, and its keys
            // and values are in no pool.
            let Heads { num_kv_heads, head_size, .. } = structure.heads;
            scratch_values += 4 * hidden_size + 2 * (num_kv_heads * head_size) as u64;
            // The high and the low state.
            2
        } else {
            let keeps_input =
                structure.starts_from_noise || structure.exit_signal == TrainedExit::Router;
            let gate_memories = match structure.kv_sharing {
                TrainedKvSharing::Gated { .. } => structure.num_core_layers as u64,
                _ => 0,
            };
            // The hidden state, the output vector and the previous output vector.
            3 + u64::from(keeps_input) + gate_memories
        };
        let bytes = |values: u64| values.saturating_mul(size_of::<f32>() as u64);
        Self {
            // The kept rows are in buffers that grow by doubling.
            kept_row: bytes(2 * kept_vectors * hidden_size) + HOST_BYTES_PER_ROW,
            scratch_row: bytes(scratch_values),
            // A prediction may be compared with an earlier one, whose logits are computed again.
            logits_row: bytes(2 * info.vocab_size as u64),
            max_num_batched_tokens,
        }
    }

    /// The bytes that these rows take between passes, which no other request can share.
    pub(crate) fn kept_bytes(&self, rows: ActivationRows) -> u64 {
        self.kept_row.saturating_mul(rows.kept as u64)
    }

    /// The most bytes that these rows take, with the scratch buffers of their largest batch.
    pub(crate) fn bytes(&self, rows: ActivationRows) -> u64 {
        let batch_rows = rows.kept.min(self.max_num_batched_tokens).max(rows.largest_whole_pass);
        let logits_rows = batch_rows.min(Cpu::MAX_LOGIT_ROWS);
        [(rows.kept, self.kept_row), (batch_rows, self.scratch_row), (logits_rows, self.logits_row)]
            .into_iter()
            .map(|(num_rows, row_bytes)| row_bytes.saturating_mul(num_rows as u64))
            .fold(0, u64::saturating_add)
    }
}
