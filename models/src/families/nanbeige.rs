//! Nanbeige4.2: Llama's whole stack in a loop, with the final norm between loops.

use super::Family;
use super::llama::LlamaBuilder;
use crate::architecture::files::ModelFiles;
use crate::architecture::network::Network;
use crate::architecture::transformer::{Recurrence, TrainedExit};
use crate::error::Result;
use crate::layers::manifest::Manifest;
use crate::source::config::MAX_COUNT;

pub(super) const NANBEIGE: Family =
    Family { name: "nanbeige", model_types: &["nanbeige"], tokenizer_class: None, build };

fn build(ModelFiles { config, .. }: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    config.refuse(&[
        "emb_neighbor_num",
        "ngram_vocab_size_ratio",
        "enable_hyper_connection",
        "enable_mhc",
        "enable_depth_attention",
        "loop_share_kv",
        "enable_double_loop_split",
    ])?;
    // `loop_loss_weights`, if present, has a weight for each loop but the last.
    let loops = match config.get::<Vec<f64>>("loop_loss_weights", Vec::new())?.len() {
        0 => config.count("num_loops", 1)?,
        weights @ 1..MAX_COUNT => weights + 1,
        _ => return Err(config.error("loop_loss_weights", "is too long")),
    };
    let mut llama = LlamaBuilder::read(config)?;
    llama.qk_norms = config.flag("qk_layernorm", false)?.then_some(["q_layernorm", "k_layernorm"]);
    let mut transformer = llama.transformer(manifest);
    transformer.recurrence = Recurrence::new(loops, TrainedExit::None);
    if loops > 1 && !config.flag("skip_loop_final_norm", false)? {
        transformer.recurrence.norm = transformer.final_norm.take();
    }
    Ok(Network::causal(transformer))
}
