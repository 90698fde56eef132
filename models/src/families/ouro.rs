//! Ouro, from "Scaling Latent Reasoning via Looped Language Models": Llama's whole stack in a loop,
//! with a norm on each branch's output and a learned exit gate.

use super::Family;
use super::llama::LlamaBuilder;
use crate::architecture::files::ModelFiles;
use crate::architecture::network::Network;
use crate::architecture::transformer::{Recurrence, TrainedExit, Transformer};
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, Section};
use crate::layers::{Block, PostNorm};
use crate::source::config::JsonConfig;

pub(super) const OURO: Family =
    Family { name: "ouro", model_types: &["ouro"], tokenizer_class: None, build };

fn build(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let llama = LlamaBuilder::read(files.config)?;
    let transformer =
        llama.transformer_with(manifest, |manifest, prefix| block(&llama, manifest, prefix));
    Ok(Network::causal(looped(files.config, manifest, transformer)?))
}

/// Llama's layer, with a second norm on the output of each branch.
pub(super) fn block(llama: &LlamaBuilder, manifest: &mut Manifest, prefix: &str) -> Block {
    let mut block = llama.block(manifest, prefix);
    block.attention.post_norm =
        PostNorm::OfOutput(llama.norm(manifest, prefix, "input_layernorm_2"));
    block.feed_forward.post_norm =
        PostNorm::OfOutput(llama.norm(manifest, prefix, "post_attention_layernorm_2"));
    block
}

/// Puts all of a transformer's layers in a loop, with Ouro's exit gate.
pub(super) fn looped(
    config: &JsonConfig,
    manifest: &mut Manifest,
    mut transformer: Transformer,
) -> Result<Transformer> {
    let mut loops = config.count("total_ut_steps", 4)?;
    let mut threshold = config.get::<f32>("early_exit_threshold", 1.0)?;
    if config.has("early_exit_step") {
        // The checkpoint always leaves after this loop, which it counts from 0, and ignores its
        // gate.
        loops = config.within("early_exit_step", None, 0, loops - 1)? + 1;
        threshold = 1.0;
    }
    manifest.section = Section::Core;
    transformer.recurrence = Recurrence {
        // The final norm ends every loop, and the head takes its output as it is.
        norm: transformer.final_norm.take(),
        gate: Some(manifest.decision(
            "model",
            ("early_exit_gate", 1),
            transformer.shape.hidden_size,
            LinearLayout::BIASED,
        )),
        gate_threshold: (threshold < 1.0).then_some(threshold.max(0.0)),
        allows_extra_loops: true,
        ..Recurrence::new(loops, TrainedExit::Gate)
    };
    Ok(transformer)
}
