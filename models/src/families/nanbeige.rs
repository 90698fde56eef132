//! Nanbeige4.2: Llama's whole stack in a loop, with the final norm between loops.

use super::Files;
use super::llama::Llama;
use crate::TrainedExit;
use crate::architecture::network::{Network, Recurrence};
use crate::error::Result;
use crate::layers::manifest::Manifest;
use crate::source::config::MAX_COUNT;

pub(super) fn build(Files { config, .. }: Files, manifest: &mut Manifest) -> Result<Network> {
    config.refuse(&[
        "emb_neighbor_num",
        "ngram_vocab_size_ratio",
        "enable_hyper_connection",
        "enable_mhc",
        "enable_depth_attention",
        "loop_share_kv",
        "enable_double_loop_split",
    ])?;
    let loops = match config.get::<Vec<f64>>("loop_loss_weights", Vec::new())?.len() {
        0 => config.count("num_loops", 1)?,
        weights @ 1..MAX_COUNT => weights + 1,
        _ => return Err(config.error("loop_loss_weights", "is too long")),
    };
    let mut llama = Llama::read(config)?;
    llama.head_norms =
        config.flag("qk_layernorm", false)?.then_some(["q_layernorm", "k_layernorm"]);
    let mut network = llama.network(manifest, |manifest, prefix| llama.block(manifest, prefix));
    network.recurrence = Recurrence::new(loops, TrainedExit::None);
    if loops > 1 && !config.flag("skip_loop_final_norm", false)? {
        network.recurrence.norm = network.final_norm.take();
    }
    Ok(network)
}
