//! MELT: Ouro with one KV entry per token and layer, into which a learned gate blends the loops.
//!
//! No checkpoint is public, so the format is ours; `docs/formats.md` describes it.

use super::llama::LlamaBuilder;
use super::{Family, ouro};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::Network;
use crate::architecture::transformer::TrainedKvSharing;
use crate::error::Result;
use crate::layers::KvGate;
use crate::layers::manifest::{Manifest, MatrixSpec};

pub(super) const MELT: Family =
    Family { name: "melt", model_types: &["melt"], tokenizer_class: None, build };

fn build(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let llama = LlamaBuilder::read(files.config)?;
    let options = files.config.object("kv_gate")?;
    options.allow_only(&["initial_state", "input", "query", "prefill_chunk"])?;
    let starts_at_zero =
        options.choice("initial_state", "input", &[("input", false), ("zero", true)])?;
    let holds_raw_inputs =
        options.choice("input", "normalized", &[("normalized", false), ("raw", true)])?;
    let gates_query = options.choice("query", "hidden", &[("hidden", false), ("gated", true)])?;
    let default_chunk = options.size("prefill_chunk", 1)?;
    let chunk = files.depth.take(&["prefill_chunk"]).size("prefill_chunk", default_chunk)?;

    let hidden_size = llama.shape.hidden_size;
    let transformer = llama.transformer_with(manifest, |manifest, prefix| {
        let mut block = ouro::block(&llama, manifest, prefix);
        let attention = &mut block.attention.layer;
        // Keys and values are projected from the gate's memory, so only the first part, `q_proj`,
        // stays in the stacked projection.
        let qkv = &mut manifest.matrices[attention.qkv.matrix.0];
        let parts = qkv.parts.split_off(1);
        let bias = if qkv.bias.is_empty() { Vec::new() } else { qkv.bias.split_off(1) };
        let kv = manifest.assemble(MatrixSpec { parts, bias, ..MatrixSpec::default() });
        attention.qkv.outputs -= kv.outputs;

        let gate = format!("{prefix}.self_attn.kv_gate");
        let parts =
            vec![manifest.tensor(format!("{gate}.x_proj.weight"), &[hidden_size, hidden_size])];
        let bias = vec![manifest.tensor(format!("{gate}.bias"), &[hidden_size])];
        let input = manifest.assemble(MatrixSpec { parts, bias, ..MatrixSpec::default() });
        let memory = manifest.tensor(format!("{gate}.h_proj.weight"), &[hidden_size, hidden_size]);
        let memory = manifest.matrix(memory);
        attention.kv_gate =
            Some(KvGate { input, memory, kv, starts_at_zero, holds_raw_inputs, gates_query });
        block
    });
    let mut transformer = ouro::looped(files.config, manifest, transformer)?;
    transformer.recurrence.kv_sharing = TrainedKvSharing::Gated { chunk };
    Ok(Network::causal(transformer))
}
