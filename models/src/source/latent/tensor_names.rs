//! The names that fine-tuning code gives to a backbone's tensors.

use crate::source::tensors::Tensors;

/// The modules that training code wraps around a backbone, outermost first.
const MODEL_WRAPPERS: [&str; 5] =
    ["module.", "base_causallm.", "codi.", "llm.", "base_model.model."];
/// The modules that PEFT wraps around a single layer.
const LAYER_WRAPPERS: [&str; 4] = ["base_layer", "token_adapter", "modules_to_save", "default"];
/// The prefixes of tensors that inference has no use for: aliases of the embedding, SIM-CoT's
/// decoder of reasoning steps, and a classifier in CODI's Llama checkpoint.
const UNUSED_PREFIXES: [&str; 4] =
    ["embedding.", "lm_head.trainable_tokens", "decoder.", "dynamic_cls."];
/// The modules with a row for each token: each backbone's embedding, and then the output heads.
const TOKEN_TABLES: [&str; 5] =
    ["transformer.wte", "model.embed_tokens", "gpt_neox.embed_in", "lm_head", "embed_out"];

/// The name that a tensor would have in the plain backbone, or `None` if inference does not use it.
pub(crate) fn backbone_name(name: &str) -> Option<String> {
    let unwrapped = MODEL_WRAPPERS
        .iter()
        .fold(name, |name, wrapper| name.strip_prefix(wrapper).unwrap_or(name));
    let parts = unwrapped.split('.').filter(|part| !LAYER_WRAPPERS.contains(part));
    let name = parts.collect::<Vec<_>>().join(".");
    // PEFT keeps the untrained copy of a module that it has replaced as `original_module`.
    let is_unused =
        UNUSED_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) || name.contains("original");
    (!is_unused).then_some(name)
}

/// Whether a tensor belongs to one of the backbone's transformer layers, and not to a LoRA adapter.
pub(super) fn is_backbone_layer(name: &str) -> bool {
    name.split('.').any(|part| part == "h" || part == "layers") && !name.contains(".lora_")
}

/// The rows of the checkpoint's embedding table or output head, if it has either.
pub(crate) fn stored_vocab_size(tensors: &Tensors) -> Option<usize> {
    TOKEN_TABLES.iter().find_map(|table| tensors.rows(&format!("{table}.weight")))
}
