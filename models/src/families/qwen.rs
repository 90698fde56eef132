//! Qwen2 is Llama with biases on queries, keys and values; Qwen3 normalises each head instead.

use super::Family;
use super::llama::LlamaBuilder;
use crate::architecture::files::ModelFiles;
use crate::architecture::network::Network;
use crate::architecture::transformer::Transformer;
use crate::error::Result;
use crate::layers::manifest::Manifest;
use crate::source::config::JsonConfig;

pub(super) const QWEN2: Family = Family {
    name: "qwen2",
    model_types: &["qwen2"],
    tokenizer_class: Some("Qwen2Tokenizer"),
    build: build_qwen2,
};

pub(super) const QWEN3: Family = Family {
    name: "qwen3",
    model_types: &["qwen3"],
    tokenizer_class: Some("Qwen2Tokenizer"),
    build: build_qwen3,
};

fn build_qwen2(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    Ok(Network::causal(qwen2(files.config, manifest)?))
}

fn build_qwen3(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    Ok(Network::causal(qwen3(files.config, manifest)?))
}

pub(super) fn qwen2(config: &JsonConfig, manifest: &mut Manifest) -> Result<Transformer> {
    let config = config.with_defaults(&[("max_position_embeddings", 32768.into())]);
    let mut llama = LlamaBuilder::read(&config)?;
    llama.qkv_bias = true;
    llama.output_bias = false;
    Ok(llama.transformer(manifest))
}

pub(super) fn qwen3(config: &JsonConfig, manifest: &mut Manifest) -> Result<Transformer> {
    let config = config.with_defaults(&[("max_position_embeddings", 32768.into())]);
    let mut llama = LlamaBuilder::read(&config)?;
    llama.qk_norms = Some(["q_norm", "k_norm"]);
    Ok(llama.transformer(manifest))
}
