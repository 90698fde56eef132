//! "Relaxed Recursive Transformers: Effective Parameter Sharing with Layer-wise LoRA": a plain
//! model folded into a loop, with low-rank adapters that let each loop differ.
//!
//! No checkpoint is public, so the format is ours; `docs/formats.md` describes it.

use super::{Build, Files, gpt2, llama, qwen};
use crate::TrainedExit;
use crate::architecture::network::{Network, Recurrence};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Relaxation};
use crate::source::config::MAX_COUNT;

pub(crate) const VERSION: usize = 1;

pub(crate) const BASES: [(&str, Build); 4] = [
    ("llama", llama::build),
    ("qwen2", qwen::build_qwen2),
    ("qwen3", qwen::build_qwen3),
    ("gpt2", gpt2::build),
];

pub(super) fn build(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let options = files.config.object("recursion")?;
    if options.size("version", None)? != VERSION {
        return Err(options.error(
            "version",
            format_args!("is newer than this gyre, which reads version {VERSION}"),
        ));
    }
    options.allow_only(&[
        "version",
        "base_model_type",
        "loops",
        "lora_rank",
        "lora_alpha",
        "per_loop_vectors",
    ])?;
    let rank = options.within("lora_rank", Some(0), 0, 1 << 20)?;
    // Adapters are listed for each layer of each loop, so the limit on layers is on them all.
    let layers = files.config.count("num_hidden_layers", 1)?.max(files.config.count("n_layer", 1)?);
    let loops = options.within("loops", None, 1, MAX_COUNT / if rank > 0 { layers } else { 1 })?;
    let vectors = options.flag("per_loop_vectors", false)?;
    if vectors && rank == 0 {
        return Err(options.error("per_loop_vectors", "needs a `lora_rank` of at least 1"));
    }
    let scale = options.positive("lora_alpha", rank.max(1) as f64)? as f32 / rank.max(1) as f32;
    manifest.relaxation = Some(Relaxation { loops, rank, scale, vectors });
    let network = options.choice("base_model_type", "", &BASES)?(files, manifest)?;
    Ok(Network {
        recurrence: Recurrence {
            extensible: rank == 0,
            ..Recurrence::new(loops, TrainedExit::Margin)
        },
        ..network
    })
}
