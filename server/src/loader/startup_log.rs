//! What the log says of a model once it has loaded: what it holds, and what that allows.

use indicatif::{HumanBytes, HumanCount};

use crate::service::ServedModel;

pub(crate) fn log_memory(model: &ServedModel) {
    let instance = model.instance();
    let (name, info, capacity) =
        (instance.name.escape_debug(), instance.engine.info(), instance.engine.capacity());
    let (seconds, weights) = (capacity.load_time.as_secs_f64(), HumanBytes(capacity.weight_bytes));
    let integers = capacity.quantize.map_or(String::new(), |integers| format!("{integers} "));
    let loaded = format!("loaded {name} in {seconds:.1} s: {weights} of {integers}weights");
    let pool = HumanBytes(capacity.pages as u64 * capacity.page_bytes);
    if info.solver.is_some() {
        return tracing::info!("{loaded}, and a pool of {pool} for searches");
    }
    let [kv_tokens, context] =
        [capacity.kv_tokens, model.usable_context()].map(|tokens| HumanCount(tokens as u64));
    tracing::info!(
        "{loaded}, a KV pool of {pool} ({kv_tokens} tokens), and a context of {context}"
    );
    if capacity.context_kv_bytes > pool.0 {
        let (full, needed) = (HumanCount(capacity.max_model_len as u64), capacity.context_kv_bytes);
        tracing::warn!(
            "the KV pool shortens the context of {name} from {full} tokens to {context}. The whole \
             context needs a --kv-cache-size of {}; or set a --max-model-len that fits",
            size_flag(needed)
        );
    }
}

/// A size that can be pasted after a flag. It is rounded up, so that it is enough.
fn size_flag(bytes: u64) -> String {
    if bytes >= 8 << 30 {
        format!("{}GiB", bytes.div_ceil(1 << 30))
    } else {
        format!("{}MiB", bytes.div_ceil(1 << 20))
    }
}
