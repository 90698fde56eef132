//! Ouro, from "Scaling Latent Reasoning via Looped Language Models": Llama's whole stack in a loop,
//! with a norm on each branch's output and a learned exit gate.

use super::Files;
use super::llama::Llama;
use crate::TrainedExit;
use crate::architecture::network::{After, Block, Network, Recurrence};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Section};
use crate::source::config::JsonConfig;

pub(super) fn build(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let llama = Llama::read(files.config)?;
    let network = llama.network(manifest, |manifest, prefix| block(&llama, manifest, prefix));
    looped(files.config, manifest, network)
}

pub(super) fn block(llama: &Llama, manifest: &mut Manifest, prefix: &str) -> Block {
    let mut block = llama.block(manifest, prefix);
    block.attention.after = After::Output(llama.norm(manifest, prefix, "input_layernorm_2"));
    block.feed_forward.after =
        After::Output(llama.norm(manifest, prefix, "post_attention_layernorm_2"));
    block
}

pub(super) fn looped(
    config: &JsonConfig,
    manifest: &mut Manifest,
    mut network: Network,
) -> Result<Network> {
    let mut loops = config.count("total_ut_steps", 4)?;
    let mut threshold = config.get::<f32>("early_exit_threshold", 1.0)?;
    if config.has("early_exit_step") {
        (loops, threshold) = (config.within("early_exit_step", None, 0, loops - 1)? + 1, 1.0);
    }
    manifest.section = Section::Core;
    network.recurrence = Recurrence {
        // The final norm ends every loop, and the head takes its output as it is.
        norm: network.final_norm.take(),
        gate: Some(manifest.decision("model", ("early_exit_gate", 1), network.shape.width, true)),
        gate_threshold: (threshold < 1.0).then_some(threshold.max(0.0)),
        extensible: true,
        ..Recurrence::new(loops, TrainedExit::Gate)
    };
    Ok(network)
}
