//! Qwen2 is Llama with biases on queries, keys and values; Qwen3 normalises each head instead.

use super::Files;
use super::llama::Llama;
use crate::architecture::network::Network;
use crate::error::Result;
use crate::layers::manifest::Manifest;
use crate::source::config::JsonConfig;

pub(super) fn build_qwen2(files: Files, manifest: &mut Manifest) -> Result<Network> {
    qwen2(files.config, manifest)
}

pub(super) fn qwen2(config: &JsonConfig, manifest: &mut Manifest) -> Result<Network> {
    let mut llama = Llama::read(config)?;
    (llama.qkv_bias, llama.output_bias) = (true, false);
    Ok(llama.network(manifest, |manifest, prefix| llama.block(manifest, prefix)))
}

pub(super) fn build_qwen3(files: Files, manifest: &mut Manifest) -> Result<Network> {
    qwen3(files.config, manifest)
}

pub(super) fn qwen3(config: &JsonConfig, manifest: &mut Manifest) -> Result<Network> {
    let mut llama = Llama::read(config)?;
    llama.head_norms = Some(["q_norm", "k_norm"]);
    Ok(llama.network(manifest, |manifest, prefix| llama.block(manifest, prefix)))
}
