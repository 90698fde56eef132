//! What the log says of a model once it has loaded: what it holds, and what that allows.

use gyre_engine::KvCacheDtype;
use indicatif::{HumanBytes, HumanCount};

use crate::budget::{MemoryBudget, MemoryUse};
use crate::service::ServedModel;

pub(crate) fn log_memory(model: &ServedModel) {
    let instance = model.instance();
    let name = instance.name.escape_debug();
    let capacity = instance.engine.capacity();
    let seconds = capacity.load_time.as_secs_f64();
    let weights = HumanBytes(capacity.weight_bytes);
    let quantization = capacity.quantize.map_or(String::new(), |format| format!("{format} "));
    let loaded = format!("loaded {name} in {seconds:.1} s: {weights} of {quantization}weights");
    let pool_bytes = capacity.pages as u64 * capacity.page_bytes;
    let pool = HumanBytes(pool_bytes);
    if instance.engine.info().solver.is_some() {
        return tracing::info!("{loaded}, and a pool of {pool} for searches");
    }
    let article = if capacity.kv_cache_dtype == KvCacheDtype::Int8 { "an int8" } else { "a" };
    let kv_tokens = HumanCount(capacity.kv_tokens as u64);
    let context = HumanCount(model.usable_context() as u64);
    tracing::info!(
        "{loaded}, {article} KV pool of {pool} ({kv_tokens} tokens), and a context of {context}"
    );
    if capacity.context_kv_bytes > pool_bytes {
        let full = HumanCount(capacity.max_model_len as u64);
        tracing::warn!(
            "the KV pool shortens the context of {name} from {full} tokens to {context}. The whole \
             context needs a --kv-cache-size of {}; or set a --max-model-len that fits",
            size_flag(capacity.context_kv_bytes)
        );
    }
}

pub(crate) fn log_budget(budget: &MemoryBudget) {
    let total = HumanBytes(budget.total_bytes() as u64);
    let reply = HumanBytes(budget.largest_reservation(MemoryUse::Replies) as u64);
    tracing::info!("requests may hold {total} together (--request-memory), and one reply {reply}");
}

/// Writes a size as `--kv-cache-size` takes it, rounded up so that the value is enough.
fn size_flag(bytes: u64) -> String {
    if bytes >= 8 << 30 {
        format!("{}GiB", bytes.div_ceil(1 << 30))
    } else {
        format!("{}MiB", bytes.div_ceil(1 << 20))
    }
}
