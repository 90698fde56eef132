//! "Relaxed Recursive Transformers: Effective Parameter Sharing with Layer-wise LoRA": a plain
//! model folded into a loop, with low-rank adapters that let each loop differ.
//!
//! No checkpoint is public, so the format is ours; `docs/formats.md` describes it.

use super::{Family, gpt2, llama, qwen};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::Network;
use crate::architecture::transformer::{Recurrence, TrainedExit, Transformer};
use crate::error::Result;
use crate::layers::manifest::{Manifest, PerLoopWeights};
use crate::source::config::{JsonConfig, MAX_COUNT};

pub(super) const RELAXED_RECURSIVE: Family = Family {
    name: "relaxed-recursive",
    model_types: &["relaxed_recursive"],
    tokenizer_class: None,
    build,
};

/// The version of the format that this gyre reads and writes.
pub(crate) const VERSION: usize = 1;

type BuildBase = fn(&JsonConfig, &mut Manifest) -> Result<Transformer>;

/// The families that can be folded, by `model_type`.
pub(crate) const BASES: [(&str, BuildBase); 4] =
    [("llama", llama::llama), ("qwen2", qwen::qwen2), ("qwen3", qwen::qwen3), ("gpt2", gpt2::gpt2)];

fn build(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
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
    // The manifest lists adapters for each layer of each loop, so the limit on layers applies to
    // their product.
    let layers = files.config.count("num_hidden_layers", 1)?.max(files.config.count("n_layer", 1)?);
    let max_loops = if rank > 0 { MAX_COUNT / layers } else { MAX_COUNT };
    let loops = options.within("loops", None, 1, max_loops)?;
    let vectors = options.flag("per_loop_vectors", false)?;
    if vectors && rank == 0 {
        return Err(options.error("per_loop_vectors", "needs a `lora_rank` of at least 1"));
    }
    let scale = options.positive("lora_alpha", rank.max(1) as f64)? as f32 / rank.max(1) as f32;
    manifest.per_loop = Some(PerLoopWeights { loops, rank, scale, vectors });
    let build_base = options.choice("base_model_type", "", &BASES)?;
    let mut transformer = build_base(files.config, manifest)?;
    transformer.recurrence = Recurrence::new(loops, TrainedExit::Margin);
    // A further loop would have no adapters.
    transformer.recurrence.allows_extra_loops = rank == 0;
    Ok(Network::causal(transformer))
}
