//! Divides a server's memory between the weights, the KV pools and the budget for requests.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use gyre_engine::{Checkpoint, Device, HostMemory, ModelInfo, Options};
use gyre_kernels::{Backend, Cpu, Cuda};
use gyre_models::{Architecture, CheckpointLoader, Visibility};
use indicatif::HumanBytes;

use crate::budget::{MIN_BUDGET_BYTES, MemoryBudget, MemoryUse};

/// What a default budget leaves for all that is not charged to it: the program, its tokenizers, its
/// threads' stacks, connections' buffers, and what the allocator keeps of freed memory.
const UNCHARGED_BYTES: u64 = 512 << 20;

/// The operator's settings for the budget.
#[derive(Clone, Copy)]
pub(crate) struct BudgetSettings {
    /// `--request-memory`.
    pub(crate) size: Option<u64>,
    pub(crate) max_wait: Duration,
}

/// A model that is about to load, with the options of its engine.
type EngineLoad = (Checkpoint, Options);

/// Sizes the budget, and sets the models' options so that their engines keep to it.
pub(super) fn plan_memory(
    models: Vec<EngineLoad>,
    settings: BudgetSettings,
) -> Result<(Vec<EngineLoad>, Arc<MemoryBudget>)> {
    let mut models: Vec<_> =
        models.into_iter().map(|(model, options)| (CheckpointLoader(model), options)).collect();

    let mut needs = HostNeeds::default();
    for (loader, options) in models.iter().filter(|(_, options)| is_for_cpu(options)) {
        let default_dtype = (Cpu::economics().default_dtype)(loader.0.info().dtype);
        let weights = loader.weight_bytes(options.dtype.unwrap_or(default_dtype), options.quantize);
        let pool = options.kv_cache_size.unwrap_or(0);
        needs.model_bytes = needs.model_bytes.saturating_add(weights).saturating_add(pool);
        needs.has_default_pool |= options.kv_cache_size.is_none();
    }
    let memory = HostMemory::probe();
    let mut size = needs.budget_size(&memory, settings.size)?;
    let mut pools = settings.size.and_then(|size| needs.pools_beside(&memory, size));

    let num_models = models.len() as u64;
    let left = memory.available.saturating_sub(needs.model_bytes);
    let share = MemoryUse::Activations.share_of(usize::try_from(size)?) as u64 / num_models;
    // Unless the operator has set the budget, long canvases may have a quarter of what is left.
    let canvas_limit = if settings.size.is_none() { left / 4 / num_models } else { 0 };
    let mut beyond_share = 0;
    // A GPU's pool and activations are in its own memory.
    for (loader, options) in models.iter_mut().filter(|(_, options)| is_for_cpu(options)) {
        let batch_rows =
            options.max_num_batched_tokens.unwrap_or(Cpu::economics().max_num_batched_tokens);
        // With less than one full batch, a model would refuse ordinary prompts.
        let usual = share.max(activation_bytes(loader.0.info(), batch_rows));
        let canvas = activation_bytes(loader.0.info(), max_canvas_rows(loader, options));
        let limit = usual.max(canvas.min(canvas_limit));
        beyond_share += limit - usual;
        options.activation_memory = Some(limit);
    }
    if beyond_share > 0 && needs.has_default_pool {
        pools = Some(left / 2 - beyond_share);
    } else if beyond_share > 0 {
        size = size.saturating_sub(beyond_share).max(MIN_BUDGET_BYTES);
    }
    for (_, options) in models.iter_mut().filter(|(_, options)| is_for_cpu(options)) {
        options.kv_cache_size = options.kv_cache_size.or(pools.map(|bytes| bytes / num_models));
    }
    let budget = MemoryBudget::new(usize::try_from(size)?, settings.max_wait);
    Ok((models.into_iter().map(|(loader, options)| (loader.0, options)).collect(), budget))
}

/// Whether a model is sure to run on the CPU.
fn is_for_cpu(options: &Options) -> bool {
    let prefers_cpu = options.device == Device::Auto && options.isa.is_some();
    options.device == Device::Cpu || prefers_cpu || Cuda::find_driver().is_err()
}

/// The rows of the longest canvas that runs in one piece, or 0 if the model has none.
fn max_canvas_rows(loader: &CheckpointLoader, options: &Options) -> usize {
    match loader.structure().architecture {
        Architecture::Diffusion(denoiser)
            if !matches!(denoiser.visibility, Visibility::Blocks { .. }) =>
        {
            options.max_model_len.unwrap_or(loader.0.info().context)
        }
        _ => 0,
    }
}

/// Enough activation memory for a batch of `rows`.
fn activation_bytes(info: &ModelInfo, rows: usize) -> u64 {
    /// More vectors of the hidden size than a row of a full batch has at once.
    const VECTORS_PER_ROW: usize = 64;
    let row_values = rows.saturating_mul(VECTORS_PER_ROW * info.width);
    let logits = 2 * Cpu::MAX_LOGIT_ROWS * info.vocab_size;
    row_values.saturating_add(logits).saturating_mul(size_of::<f32>()) as u64
}

/// What the models that run on the CPU take of the host's memory.
#[derive(Default)]
struct HostNeeds {
    /// Their weights, and the KV pools that were given a size.
    model_bytes: u64,
    /// Whether a pool has no given size, and so takes half of what is left.
    has_default_pool: bool,
}

impl HostNeeds {
    fn budget_size(&self, memory: &HostMemory, requested: Option<u64>) -> Result<u64> {
        let Some(size) = requested else {
            let left = memory.available.saturating_sub(self.model_bytes);
            let room = if self.has_default_pool { left / 2 } else { left };
            let size = room.saturating_sub(UNCHARGED_BYTES).max(room / 2);
            return Ok(size.max(MIN_BUDGET_BYTES));
        };
        // If the models do not fit even alone, their engines say so.
        let most = if self.has_default_pool { memory.available } else { memory.total };
        ensure!(
            self.model_bytes > most || size < most - self.model_bytes,
            "--request-memory is {}, and the weights and any --kv-cache-size need {}, but this \
             process may use {}; lower one of those flags",
            HumanBytes(size),
            HumanBytes(self.model_bytes),
            HumanBytes(most),
        );
        Ok(size)
    }

    /// The size of the default pools, if a budget of `size` leaves them less than their usual half.
    fn pools_beside(&self, memory: &HostMemory, size: u64) -> Option<u64> {
        let left = memory.available.saturating_sub(self.model_bytes);
        let beside_budget = left.saturating_sub(size);
        let pools = beside_budget.saturating_sub(UNCHARGED_BYTES).max(beside_budget / 2);
        (pools < left / 2).then_some(pools)
    }
}
