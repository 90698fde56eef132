//! TR-LDM: TRM's recursion as the denoiser of a masked-diffusion model, whose two states carry from
//! one unmasking step to the next. Its authors publish no files, so the layout is our own.

use super::recursive::{
    PositionEncoding, attention, f32_matrix, glu, read_attention, read_position_encoding,
    solver_info,
};
use super::{Family, read_heads};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::puzzle::Puzzle;
use crate::architecture::solver::{SolverCanvas, SolverConfig, SolverLayer, SolverNetwork};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Section};
use crate::layers::{Block, FeedForward, NormKind};
use crate::source::config::MAX_COUNT;

pub(super) const TR_LDM: Family =
    Family { name: "tr-ldm", model_types: &["tr_ldm"], tokenizer_class: None, build };

/// The logit of a probability of 0.9.
const HALT_THRESHOLD: f32 = 2.197_224_6;

fn build(files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let ModelFiles { config, solver, .. } = files;
    let hidden_size = config.size("hidden_size", None)?;
    let vocab_size = config.size("vocab_size", None)?;
    // The mask is the last token, after those of the puzzle.
    let puzzle = Puzzle::of_solver(&Puzzle::keys(solver), config, vocab_size - 1, None)?;
    // The input is the puzzle, and then a canvas of the same size.
    let rows = 2 * puzzle.tokens();
    let heads = read_heads(config, "num_heads", None, hidden_size)?;
    // This format has no default for the position encoding.
    config.get::<String>("pos_encodings", None)?;
    let positions = read_position_encoding(config)?;
    let attention_config = read_attention(config, heads, rows, positions)?;
    let shape = NetworkShape { hidden_size, vocab_size, context: rows };
    let table = |manifest: &mut Manifest, name: &str, len| {
        let table = manifest.tensor(format!("{name}.weight"), &[len, hidden_size]);
        f32_matrix(manifest, vec![table]).matrix
    };
    let embedding = table(manifest, "embed_tokens", vocab_size);
    let position_table =
        (positions == PositionEncoding::Learned).then(|| table(manifest, "embed_pos", rows));

    manifest.section = Section::Core;
    let intermediate_size = config.size("intermediate_size", None)?;
    let eps = config.positive("rms_norm_eps", 1e-5)? as f32;
    let layer = |index| {
        let module = format!("layers.{index}");
        let norms = ["input_layernorm", "post_attention_layernorm"].map(|name| {
            manifest.norm(&format!("{module}.{name}"), hidden_size, NormKind::Rms, eps)
        });
        let mlp = FeedForward::Dense(glu(
            manifest,
            &format!("{module}.mlp"),
            hidden_size,
            intermediate_size,
        ));
        let attention = attention(manifest, &module, &attention_config, hidden_size);
        SolverLayer::Attention(Box::new(Block::pre_norm(norms, attention, mlp)))
    };
    let low: Vec<_> = (0..config.count("num_layers", None)?).map(layer).collect();
    let norm = config
        .flag("final_norm", true)?
        .then(|| manifest.norm("norm", hidden_size, NormKind::Rms, eps));

    manifest.section = Section::Head;
    let head = table(manifest, "lm_head", vocab_size);
    let halt_head = config.flag("halt_head", false)?.then(|| {
        let weight = manifest.tensor("q_head.weight", &[1, hidden_size]);
        let bias = manifest.tensor("q_head.bias", &[1]);
        let halt_head = f32_matrix(manifest, vec![weight]);
        manifest.matrices[halt_head.matrix.0].bias.push(bias);
        halt_head
    });

    let reset_every = config.within("reset_z_every", Some(0), 0, MAX_COUNT)? as u32;
    let solver = SolverConfig {
        info: solver_info(config, manifest, &shape, [&low, &[]])?,
        init_std: [0.0; 2],
        noise: 0.0,
        damping: 0.0,
        halt_threshold: halt_head.is_some().then_some(HALT_THRESHOLD),
        trained_to_converge: false,
        canvas: Some(SolverCanvas { mask: vocab_size as u32 - 1, reset_every }),
    };
    Ok(Network::Solver(SolverNetwork {
        config: solver,
        shape,
        puzzle,
        segments: config.count("steps", 32)?,
        embedding,
        embedding_scale: 1.0,
        position_table,
        low,
        high: Vec::new(),
        norm,
        initial_states: None,
        head,
        halt_head,
        defaults: FamilyDefaults::NONE,
    }))
}
