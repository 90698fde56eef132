//! The memory that a model would need, worked out without loading it.

use gyre_kernels::Dtype;
use gyre_models::{CheckpointLoader, LoadError, ModelInfo};

use crate::activations::ActivationRows;
use crate::{KvCacheDtype, Options, setup};

/// The memory that it takes to serve one sequence of the whole context, with the default request
/// settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MemoryEstimate {
    /// The model's shape and defaults.
    pub info: ModelInfo,
    /// The precision of matrix products, and of the KV cache unless `kv_cache_dtype` sets another.
    pub dtype: Dtype,
    /// How the KV cache stores keys and values.
    pub kv_cache_dtype: KvCacheDtype,
    /// Tokens in the sequence: [`Options::max_model_len`], or the model's context.
    pub context: usize,
    /// The weights, after any [`Options::quantize`].
    pub weight_bytes: u64,
    /// The sequence's KV pages. Each further sequence of that length needs as much again.
    pub kv_bytes: u64,
    /// The most that the sequence's rows and its largest batch take, on a CPU.
    pub activation_bytes: u64,
}

pub(crate) fn estimate(
    loader: &CheckpointLoader,
    options: &Options,
) -> Result<MemoryEstimate, LoadError> {
    let validator = setup::dry_run(loader, options)?;
    let capacity = &validator.capacity;
    let context = capacity.max_model_len;
    let rows = if validator.denoises_whole_canvas() {
        // A canvas cannot be cut into batches, and keeps a prediction beside each of its masks.
        ActivationRows { kept: 2 * context, largest_whole_pass: context }
    } else {
        ActivationRows::splittable(capacity.max_num_batched_tokens.min(context))
    };
    Ok(MemoryEstimate {
        dtype: capacity.dtype,
        kv_cache_dtype: capacity.kv_cache_dtype,
        context,
        weight_bytes: capacity.weight_bytes,
        kv_bytes: capacity.context_kv_bytes,
        activation_bytes: validator.activation_sizes().bytes(rows),
        info: validator.info,
    })
}
