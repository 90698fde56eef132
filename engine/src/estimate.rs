//! The memory that a model would need, worked out without loading it.

use gyre_kernels::{Backend, Cpu, Dtype};
use gyre_models::{Architecture, CheckpointLoader, LoadError, ModelInfo, Visibility};

use crate::{Options, setup};

/// The memory that it takes to serve one sequence of the whole context, with the default request
/// settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MemoryEstimate {
    /// The model's shape and defaults.
    pub info: ModelInfo,
    /// The precision of matrix products and of the KV cache.
    pub dtype: Dtype,
    /// Tokens in the sequence: [`Options::max_model_len`], or the model's context.
    pub context: usize,
    /// The weights, after any [`Options::quantize`].
    pub weight_bytes: u64,
    /// The sequence's KV pages. Each further sequence of that length needs as much again.
    pub kv_bytes: u64,
    /// Roughly the buffers of the largest batch, on a CPU.
    pub activation_bytes: u64,
}

pub(crate) fn estimate(
    loader: &CheckpointLoader,
    options: &Options,
) -> Result<MemoryEstimate, LoadError> {
    let validator = setup::dry_run(loader, options)?;
    let capacity = &validator.capacity;
    // A canvas whose rows all see each other cannot be cut into batches.
    let runs_whole = matches!(validator.structure.architecture, Architecture::Diffusion(denoiser)
        if !matches!(denoiser.visibility, Visibility::Blocks { .. }));
    let batch_rows = capacity.max_num_batched_tokens.min(capacity.max_model_len);
    let rows = if runs_whole { capacity.max_model_len } else { batch_rows };
    Ok(MemoryEstimate {
        dtype: capacity.dtype,
        context: capacity.max_model_len,
        weight_bytes: capacity.weight_bytes,
        kv_bytes: capacity.context_kv_bytes,
        activation_bytes: activation_bytes(&validator.info, rows),
        info: validator.info,
    })
}

fn activation_bytes(info: &ModelInfo, rows: usize) -> u64 {
    /// The hidden vectors that a row has besides a layer's buffers: the residual stream, its
    /// normalised copy, and the token's state and outputs between passes.
    const STATE_VECTORS: u64 = 8;
    let hidden_size = info.width as u64;
    // Each of a layer's matrices has the hidden size on one side, and a buffer on the other. So a
    // row's buffers have as many values as the layer has parameters, divided by the hidden size.
    let core_stages = info.stages.iter().filter(|stage| stage.name == "core");
    let layer_parameters: u64 =
        core_stages.map(|core| core.parameters / core.layers.max(1) as u64).sum();
    let row_values = layer_parameters / hidden_size.max(1) + STATE_VECTORS * hidden_size;
    let logits = (Cpu::MAX_LOGIT_ROWS * info.vocab_size) as u64;
    let values = row_values.saturating_mul(rows as u64).saturating_add(logits);
    values.saturating_mul(Dtype::F32.size() as u64)
}
