//! MELT: Ouro with one KV entry per token and layer, into which a learned gate blends the loops.
//!
//! No checkpoint is public, so the format is ours; `docs/formats.md` describes it.

use super::llama::Llama;
use super::{Files, ouro};
use crate::TrainedKvSharing;
use crate::architecture::network::{KvGate, Network};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Recipe};

pub(super) fn build(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let (llama, options) = (Llama::read(files.config)?, files.config.object("kv_gate")?);
    options.allow_only(&["initial_state", "input", "query", "prefill_chunk"])?;
    let from_zero =
        options.choice("initial_state", "input", &[("input", false), ("zero", true)])?;
    let raw = options.choice("input", "normalized", &[("normalized", false), ("raw", true)])?;
    let gates_query = options.choice("query", "hidden", &[("hidden", false), ("gated", true)])?;
    let chunk = files
        .depth
        .take(&["prefill_chunk"])
        .size("prefill_chunk", options.size("prefill_chunk", 1)?)?;

    let width = llama.shape.width;
    let network = llama.network(manifest, |manifest, prefix| {
        let mut block = ouro::block(&llama, manifest, prefix);
        let attention = &mut block.attention.layer;
        // Keys and values have an input of their own, so they leave the stacked projection.
        let qkv = &mut manifest.matrices[attention.input.matrix.0];
        let (parts, bias) = (qkv.parts.split_off(1), qkv.bias.split_off(qkv.bias.len().min(1)));
        let kv = manifest.assemble(Recipe { parts, bias, ..Recipe::default() });
        attention.input.outputs -= kv.outputs;

        let gate = format!("{prefix}.self_attn.kv_gate");
        let parts = vec![manifest.tensor(format!("{gate}.x_proj.weight"), &[width, width])];
        let bias = vec![manifest.tensor(format!("{gate}.bias"), &[width])];
        let input = manifest.assemble(Recipe { parts, bias, ..Recipe::default() });
        let memory = manifest.tensor(format!("{gate}.h_proj.weight"), &[width, width]);
        let memory = manifest.matrix(memory);
        attention.kv_gate = Some(KvGate { input, memory, kv, from_zero, raw, gates_query });
        block
    });
    let mut network = ouro::looped(files.config, manifest, network)?;
    network.recurrence.caching = TrainedKvSharing::Gated { chunk };
    Ok(network)
}
