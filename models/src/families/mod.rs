//! The model families. Each has one file, which declares a [`Family`] and maps its config keys and
//! tensor names onto the shared layers.
//!
//! To add a family, write that file, name it in a `mod` line, and add its `Family` to [`FAMILIES`].
//! `qwen.rs` is the shortest example, and `docs/adding-a-model.md` walks through it.

mod bert;
mod dit;
mod gpt2;
mod gpt_neox;
mod huginn;
mod llada;
mod llama;
mod looped_moe;
mod melt;
mod mor;
mod nanbeige;
mod ouro;
mod qwen;
mod qwen_diffusion;
mod recursive;
pub(crate) mod relaxed;
mod smdm;
mod tokenizers;
mod tr_ldm;

use gyre_kernels::Heads;

use crate::architecture::files::ModelFiles;
use crate::architecture::network::Network;
use crate::error::Result;
use crate::layers::manifest::{Manifest, Slice};
use crate::source::config::JsonConfig;

/// Every family that `model_type` can select.
const FAMILIES: &[Family] = &[
    ouro::OURO,
    melt::MELT,
    nanbeige::NANBEIGE,
    huginn::HUGINN,
    looped_moe::LOOPED_MOE,
    relaxed::RELAXED_RECURSIVE,
    llama::LLAMA,
    qwen::QWEN2,
    qwen::QWEN3,
    gpt2::GPT2,
    gpt_neox::GPT_NEOX,
    llada::LLADA,
    qwen_diffusion::DREAM,
    qwen_diffusion::A2D_QWEN2,
    qwen_diffusion::A2D_QWEN3,
    qwen_diffusion::SDAR,
    dit::MDLM,
    dit::BD3LM,
    smdm::SMDM,
    bert::BERT,
    bert::ROBERTA,
    bert::DISTILBERT,
    recursive::HRM,
    recursive::TRM,
    recursive::EQR,
    recursive::NANO_TRM,
    tr_ldm::TR_LDM,
];

/// What a family declares before any of its files are read.
#[derive(Clone, Copy)]
struct Family {
    /// The name that logs, `gyre inspect` and `ModelInfo::family` give.
    name: &'static str,
    /// The values of `model_type` in `config.json` that select the family.
    model_types: &'static [&'static str],
    /// The `transformers` class of the tokenizer, if the family's checkpoints may come with only
    /// `vocab.json` and `merges.txt`, which do not say how text is split into words. `None` suits a
    /// family that ships `tokenizer.json`.
    tokenizer_class: Option<&'static str>,
    /// Reads the config, lists the tensors in the manifest, and returns the network.
    build: fn(ModelFiles, &mut Manifest) -> Result<Network>,
}

/// Builds the network that these files describe, and returns it with its family's name.
pub(crate) fn build(files: ModelFiles, manifest: &mut Manifest) -> Result<(&'static str, Network)> {
    let config = files.config;
    config.refuse(&["quantization_config", "pruned_heads", "add_cross_attention"])?;
    let family = recognise(&files)?;
    let network = (family.build)(files, manifest)?;
    if !matches!(network, Network::Diffusion(_)) && !config.flag("is_causal", true)? {
        let problem = "is false, but this family decodes from left to right";
        return Err(config.error("is_causal", problem));
    }
    network.check_attention(config)?;
    Ok((family.name, network))
}

fn recognise(files: &ModelFiles) -> Result<Family> {
    // MoR, some Looped-MoE uploads and DiffuGPT have no `model_type` of their own.
    if mor::recognises(files)? {
        return Ok(mor::MOR);
    }
    if looped_moe::recognises(files.config) {
        return Ok(looped_moe::LOOPED_MOE);
    }
    if gpt2::is_diffugpt(files) {
        return Ok(gpt2::DIFFUGPT);
    }
    // `choice` alone would report a missing key as an unsupported value.
    files.config.get::<String>("model_type", None)?;
    files.config.choice("model_type", "", &Vec::from_iter(by_model_type()))
}

fn by_model_type() -> impl Iterator<Item = (&'static str, Family)> {
    FAMILIES.iter().flat_map(|&family| family.model_types.iter().map(move |&name| (name, family)))
}

/// The `transformers` class that splits text as this `model_type` was trained to, if all its
/// checkpoints agree on one. `vocab.json` and `merges.txt` do not record that, and a checkpoint may
/// ship a copy of the class under a name of its own.
pub fn tokenizer_class(model_type: &str) -> Option<&'static str> {
    // PCCoT puts its name before that of its backbone, whose tokenizer it keeps.
    let model_type = model_type.strip_prefix("pccot-").unwrap_or(model_type);
    let (_, family) = by_model_type().find(|&(name, _)| name == model_type)?;
    family.tokenizer_class
}

/// The class that `transformers` itself chooses for a checkpoint that names none. For a model type
/// that comes with its own code it chooses none, and so applies no class's defaults.
pub fn auto_tokenizer_class(model_type: &str) -> Option<&'static str> {
    const BUILT_INTO_TRANSFORMERS: [&str; 4] = ["gpt2", "gpt_neox", "qwen2", "qwen3"];
    tokenizer_class(model_type).filter(|_| BUILT_INTO_TRANSFORMERS.contains(&model_type))
}

/// Reads the heads, given the key of the query heads. They divide `hidden_size` between them,
/// unless `head_dim` says otherwise.
fn read_heads(
    config: &JsonConfig,
    key: &str,
    default: Option<usize>,
    hidden_size: usize,
) -> Result<Heads> {
    const KV_HEADS: &str = "num_key_value_heads|n_kv_heads";
    let num_heads = config.count(key, default)?;
    let num_kv_heads = config.count(KV_HEADS, num_heads)?;
    if !num_heads.is_multiple_of(num_kv_heads) {
        let problem =
            format_args!("is {num_kv_heads}, which does not divide the {num_heads} query heads");
        return Err(config.error(KV_HEADS, problem));
    }
    if !config.has("head_dim") && !hidden_size.is_multiple_of(num_heads) {
        let problem =
            format_args!("is {num_heads}, which does not divide the width of {hidden_size}");
        return Err(config.error(key, problem));
    }
    let head_size = config.count("head_dim", hidden_size / num_heads)?;
    Ok(Heads { num_heads, num_kv_heads, head_size })
}

/// Cuts up a fused projection that stores each head's query, key and value together, into the
/// order that attention wants: all queries, then all keys, then all values.
fn deinterleave_qkv(fused: &Slice, heads: Heads) -> Vec<Slice> {
    let mut parts = Vec::new();
    for query_key_or_value in 0..3 {
        for head in 0..heads.num_heads {
            let start = (3 * head + query_key_or_value) * heads.head_size;
            parts.push(fused.rows(start..start + heads.head_size));
        }
    }
    parts
}
