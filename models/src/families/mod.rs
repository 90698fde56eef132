//! One file for each family, which maps its config and tensor names onto the shared layers.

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

pub(crate) use self::tokenizers::HubTokenizer;
pub use self::tokenizers::tokenizer_class;
use crate::architecture::network::Network;
use crate::error::Result;
use crate::layers::manifest::Manifest;
use crate::source::config::JsonConfig;
use crate::source::tensors::Tensors;

/// What a family may consult.
pub(crate) struct Files<'a> {
    pub(crate) config: &'a JsonConfig,
    /// From `gyre.json`. A family takes out the keys that describe it; the rest are request defaults.
    pub(crate) depth: &'a mut JsonConfig,
    /// Likewise.
    pub(crate) diffusion: &'a mut JsonConfig,
    /// Likewise.
    pub(crate) solver: &'a mut JsonConfig,
    /// Empty when only the configuration is at hand.
    pub(crate) tensors: &'a Tensors,
    /// What the family has had to infer, in sentences that are logged when the model loads.
    pub(crate) notes: &'a mut Vec<String>,
}

type Build = fn(Files, &mut Manifest) -> Result<Network>;

/// By `model_type`, with our name for the family.
const FAMILIES: [(&str, (&str, Build)); 29] = [
    ("ouro", ("ouro", ouro::build)),
    ("melt", ("melt", melt::build)),
    ("nanbeige", ("nanbeige", nanbeige::build)),
    ("huginn_raven", ("huginn", huginn::build)),
    ("loop-moe", ("looped-moe", looped_moe::build)),
    ("loop-lm", ("looped-moe", looped_moe::build)),
    ("relaxed_recursive", ("relaxed-recursive", relaxed::build)),
    ("llama", ("llama", llama::build)),
    ("qwen2", ("qwen2", qwen::build_qwen2)),
    ("qwen3", ("qwen3", qwen::build_qwen3)),
    ("gpt2", ("gpt2", gpt2::build)),
    ("gpt_neox", ("gpt-neox", gpt_neox::build)),
    ("llada", ("llada", llada::build)),
    ("Dream", ("dream", qwen_diffusion::build_dream)),
    ("DreamOn", ("dream", qwen_diffusion::build_dream)),
    ("a2d-qwen2", ("a2d-qwen2", qwen_diffusion::build_a2d_qwen2)),
    ("a2d-qwen3", ("a2d-qwen3", qwen_diffusion::build_a2d_qwen3)),
    ("sdar", ("sdar", qwen_diffusion::build_sdar)),
    ("mdlm", ("mdlm", dit::build_mdlm)),
    ("bd3lm", ("bd3lm", dit::build_bd3lm)),
    ("smdm", ("smdm", smdm::build)),
    ("bert", ("bert", bert::build_bert)),
    ("roberta", ("roberta", bert::build_roberta)),
    ("distilbert", ("distilbert", bert::build_distilbert)),
    ("hrm", ("hrm", recursive::build)),
    ("trm", ("trm", recursive::build)),
    ("eqr", ("eqr", recursive::build)),
    ("nano_trm", ("nano-trm", recursive::build)),
    ("tr_ldm", ("tr-ldm", tr_ldm::build)),
];

pub(crate) fn build(files: Files, manifest: &mut Manifest) -> Result<(&'static str, Network)> {
    let config = files.config;
    config.refuse(&["quantization_config", "pruned_heads", "add_cross_attention"])?;
    let (family, build): (_, Build) = if mor::recognises(&files)? {
        ("mor", mor::build)
    } else if looped_moe::recognises(config) {
        ("looped-moe", looped_moe::build)
    } else if gpt2::is_diffugpt(&files) {
        ("diffugpt", gpt2::build_diffugpt)
    } else {
        config.get::<String>("model_type", None)?;
        config.choice("model_type", "", &FAMILIES)?
    };
    let network = build(files, manifest)?;
    if network.denoiser.is_none() && !config.flag("is_causal", true)? {
        return Err(
            config.error("is_causal", "is false, but this family decodes from left to right")
        );
    }
    Ok((family, network))
}

/// Heads that divide the width between them, unless `head_dim` says otherwise.
fn heads(config: &JsonConfig, key: &str, default: Option<usize>, width: usize) -> Result<Heads> {
    let query = config.count(key, default)?;
    let kv = config.count("num_key_value_heads|n_kv_heads", query)?;
    if !query.is_multiple_of(kv) {
        return Err(config.error(
            "num_key_value_heads|n_kv_heads",
            format_args!("is {kv}, which does not divide the {query} query heads"),
        ));
    }
    if !config.has("head_dim") && !width.is_multiple_of(query) {
        return Err(config
            .error(key, format_args!("is {query}, which does not divide the width of {width}")));
    }
    Ok(Heads {
        num_heads: query,
        num_kv_heads: kv,
        head_size: config.count("head_dim", width / query)?,
    })
}

/// Outputs of the query, key and value maps.
fn qkv_sizes(heads: Heads) -> [usize; 3] {
    [heads.num_heads, heads.num_kv_heads, heads.num_kv_heads].map(|count| count * heads.head_size)
}
