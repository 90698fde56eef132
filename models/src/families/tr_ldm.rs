//! TR-LDM: TRM's recursion as the denoiser of a masked-diffusion model, whose two states carry from
//! one unmasking step to the next. Its authors publish no files, so the layout is our own.

use super::recursive::{Positions, attention, describe, exact, glu, network, positions, rotation};
use super::{Files, heads};
use crate::architecture::network::{Block, FeedForward, Network, NormKind, Shape};
use crate::architecture::puzzle::Puzzle;
use crate::architecture::recursion::{Layer, Recursion, SolverCanvas, SolverConfig};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Section};
use crate::source::config::MAX_COUNT;

/// The logit of a probability of 0.9.
const HALT_THRESHOLD: f32 = 2.197_224_6;

pub(super) fn build(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let Files { config, solver, .. } = files;
    let (width, vocab) = (config.size("hidden_size", None)?, config.size("vocab_size", None)?);
    // The mask is the last token, after those of the puzzle.
    let puzzle = Puzzle::of_solver(&Puzzle::keys(solver), config, vocab - 1, None)?;
    let (rows, heads) = (2 * puzzle.tokens(), heads(config, "num_heads", None, width)?);
    config.get::<String>("pos_encodings", None)?;
    let positions = positions(config)?;
    let rope = rotation(config, heads, rows, positions)?;
    let shape = Shape { width, vocab, context: rows, heads, rope };
    let table = |manifest: &mut Manifest, name: &str, len| {
        let table = manifest.tensor(format!("{name}.weight"), &[len, width]);
        exact(manifest, vec![table]).matrix
    };
    let embedding = table(manifest, "embed_tokens", vocab);
    let learned = (positions == Positions::Learned).then(|| table(manifest, "embed_pos", rows));

    manifest.section = Section::Core;
    let (inner, eps) =
        (config.size("intermediate_size", None)?, config.positive("rms_norm_eps", 1e-5)? as f32);
    let layer = |index| {
        let module = format!("layers.{index}");
        let norms = ["input_layernorm", "post_attention_layernorm"]
            .map(|name| manifest.norm(&format!("{module}.{name}"), width, NormKind::Rms, eps));
        let mlp = FeedForward::Dense(glu(manifest, &format!("{module}.mlp"), width, inner));
        let attention = attention(manifest, &module, heads, width);
        Layer::Attention(Box::new(Block::pre_norm(norms, attention, mlp)))
    };
    let low: Vec<_> = (0..config.count("num_layers", None)?).map(layer).collect();
    let norm =
        config.flag("final_norm", true)?.then(|| manifest.norm("norm", width, NormKind::Rms, eps));

    manifest.section = Section::Head;
    let head = table(manifest, "lm_head", vocab);
    let halt = config.flag("halt_head", false)?.then(|| {
        let weight = manifest.tensor("q_head.weight", &[1, width]);
        let (bias, halt) = (manifest.tensor("q_head.bias", &[1]), exact(manifest, vec![weight]));
        manifest.matrices[halt.matrix.0].bias.push(bias);
        halt
    });

    let reset_every = config.within("reset_z_every", Some(0), 0, MAX_COUNT)? as u32;
    let solver = SolverConfig {
        info: describe(config, manifest, &shape, [&low, &[]])?,
        init_std: [0.0; 2],
        noise: 0.0,
        damping: 0.0,
        halt_threshold: halt.is_some().then_some(HALT_THRESHOLD),
        trained_to_converge: false,
        canvas: Some(SolverCanvas { mask: vocab as u32 - 1, reset_every }),
    };
    let recursion =
        Recursion { solver, low, high: Vec::new(), norm, starts: None, halt, dtype: None };
    let network = network(shape, [embedding, head], config.count("steps", 32)?, recursion, puzzle);
    Ok(Network { positions: learned, ..network })
}
