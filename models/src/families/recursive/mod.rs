//! Recursive solvers: HRM ("Hierarchical Reasoning Model"), TRM ("Less is More: Recursive Reasoning
//! with Tiny Networks"), EqR and nano-trm. They share their layers, and differ in tensor names and
//! initial states.

mod parts;

use std::f32::consts::FRAC_1_SQRT_2;

use gyre_kernels::{Dtype, ElementType};

pub(super) use self::parts::{
    PositionEncoding, attention, f32_matrix, glu, read_attention, read_position_encoding,
    solver_info,
};
use super::{Family, read_heads};
use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::files::ModelFiles;
use crate::architecture::network::{Network, NetworkShape};
use crate::architecture::puzzle::Puzzle;
use crate::architecture::solver::{SolverConfig, SolverLayer, SolverNetwork};
use crate::error::Result;
use crate::layers::manifest::{Manifest, MatrixSpec, Section, Slice};
use crate::layers::{AttentionConfig, Block, NormKind};
use crate::source::config::{JsonConfig, MAX_COUNT};
use crate::source::tensors::Tensors;

pub(super) const HRM: Family = Family {
    name: "hrm",
    model_types: &["hrm"],
    tokenizer_class: None,
    build: |files, manifest| build(SolverKind::Hrm, files, manifest),
};

pub(super) const TRM: Family = Family {
    name: "trm",
    model_types: &["trm"],
    tokenizer_class: None,
    build: |files, manifest| build(SolverKind::Trm, files, manifest),
};

pub(super) const EQR: Family = Family {
    name: "eqr",
    model_types: &["eqr"],
    tokenizer_class: None,
    build: |files, manifest| build(SolverKind::Eqr, files, manifest),
};

pub(super) const NANO_TRM: Family = Family {
    name: "nano-trm",
    model_types: &["nano_trm"],
    tokenizer_class: None,
    build: |files, manifest| build(SolverKind::Nano, files, manifest),
};

/// The most tokens in a grid.
const MAX_TOKENS: usize = 100 * 100;

#[derive(Clone, Copy, PartialEq)]
enum SolverKind {
    Hrm,
    Trm,
    Eqr,
    Nano,
}

/// A checkpoint's tensors, whose names all begin with a prefix that depends on how training wrapped
/// the model.
struct PrefixedTensors<'a> {
    tensors: &'a Tensors,
    prefix: &'a str,
}

impl PrefixedTensors<'_> {
    /// The size of a stored matrix along one axis, if the weights are on disk.
    fn size(&self, name: &str, axis: usize) -> Option<usize> {
        let shape = &self.tensors.find(&format!("{}{name}", self.prefix))?.1.shape;
        (shape.len() == 2 && !shape.contains(&0)).then(|| shape[axis])
    }

    fn tensor(&self, manifest: &mut Manifest, name: &str, shape: &[usize]) -> Slice {
        manifest.tensor(format!("{}{name}", self.prefix), shape)
    }
}

fn build(kind: SolverKind, files: ModelFiles, manifest: &mut Manifest) -> Result<Network> {
    let ModelFiles { config, solver, tensors, .. } = files;

    config.refuse(&["use_conv_swiglu", "use_board_swiglu", "attn_gate_type"])?;
    let prefix = tensors.names().find_map(|name| name.strip_suffix("lm_head.weight"));
    let stored = PrefixedTensors { tensors, prefix: prefix.unwrap_or_default() };
    let [table, low_module, state_prefix] = match kind {
        SolverKind::Nano => ["input_embedding.embedding_weight", "lenet", "z_"],
        _ => ["embed_tokens.embedding_weight", "L_level", ""],
    };

    let hidden_size = config.size("hidden_size", None)?;
    let vocab_size = stored.size(table, 0).map_or_else(|| config.size("vocab_size", None), Ok)?;
    let mixer = config.flag("mlp_t|use_mlp_t|use_mlp", false)?;
    let positions = read_position_encoding(config)?;
    let (puzzle_emb_size, prefix_rows) = puzzle_vector(config, &stored, kind, hidden_size)?;
    // The MLP along the positions, or a table of positions, fixes the number of rows.
    let mixer_rows = stored.size(&format!("{low_module}.layers.0.mlp_t.down_proj.weight"), 0);
    let len = match mixer_rows.or(stored.size("embed_pos.embedding_weight", 0)) {
        Some(rows) => Some(rows.saturating_sub(prefix_rows)),
        None => config
            .has("seq_len")
            .then(|| config.within("seq_len", None, 1, MAX_TOKENS))
            .transpose()?,
    };
    let puzzle = Puzzle::of_solver(&Puzzle::keys(solver), config, vocab_size, len)?;
    let rows = prefix_rows + puzzle.tokens();
    let attention_config = if mixer {
        None
    } else {
        let heads = read_heads(config, "num_heads", None, hidden_size)?;
        Some(read_attention(config, heads, rows, positions)?)
    };
    let shape = NetworkShape { hidden_size, vocab_size, context: rows };

    manifest.ignored = &["puzzle_emb.local_", "cos_cached", "sin_cached"];
    let mut parts = vec![stored.tensor(manifest, table, &[vocab_size, hidden_size])];
    let position_table = (positions == PositionEncoding::Learned).then(|| {
        let table = stored.tensor(manifest, "embed_pos.embedding_weight", &[rows, hidden_size]);
        f32_matrix(manifest, vec![table]).matrix
    });
    manifest.section = Section::Aside;
    if prefix_rows > 0 {
        // The puzzle embedding becomes extra rows of the token table, padded with zeros.
        let ids = stored.size("puzzle_emb.weights", 0).unwrap_or(1);
        let first =
            stored.tensor(manifest, "puzzle_emb.weights", &[ids, puzzle_emb_size]).rows(0..1);
        parts.push(manifest.derive([prefix_rows, hidden_size], [&first], move |[mut values]| {
            values.resize(prefix_rows * hidden_size, 0.0);
            values
        }));
    }
    let embedding = f32_matrix(manifest, parts).matrix;
    let initial_states = (kind != SolverKind::Eqr).then(|| {
        let names = ["H", "L"].map(|level| format!("{state_prefix}{level}_init"));
        let parts = names.map(|name| stored.tensor(manifest, &name, &[hidden_size]));
        f32_matrix(manifest, parts.into()).matrix
    });

    manifest.section = Section::Core;
    let mut stack =
        |name, key| stack(config, &stored, manifest, name, key, &shape, attention_config.as_ref());
    let low = stack(low_module, "L_layers|num_layers")?;
    let high = if kind == SolverKind::Hrm { stack("H_level", "H_layers")? } else { Vec::new() };

    manifest.section = Section::Head;
    let head = stored.tensor(manifest, "lm_head.weight", &[vocab_size, hidden_size]);
    let head = f32_matrix(manifest, vec![head]).matrix;
    // The halt head's second output is the logit of going on. It is untrained, unless halting was
    // learned by comparing the two.
    let learned_to_go_on = kind == SolverKind::Hrm || !config.flag("no_ACT_continue", true)?;
    let used_outputs = if learned_to_go_on { 2 } else { 1 };
    let usual_outputs = if kind == SolverKind::Nano { 1 } else { 2 };
    let outputs = stored.size("q_head.weight", 0).unwrap_or(usual_outputs).clamp(used_outputs, 2);
    let halt_head = MatrixSpec {
        parts: vec![
            stored.tensor(manifest, "q_head.weight", &[outputs, hidden_size]).rows(0..used_outputs),
        ],
        bias: vec![stored.tensor(manifest, "q_head.bias", &[outputs]).columns(0..used_outputs)],
        keep_f32: true,
        ..MatrixSpec::default()
    };
    let halt_head = Some(manifest.assemble(halt_head));

    let is_eqr = kind == SolverKind::Eqr;
    let eqr_setting =
        |key, usual, max| if is_eqr { bounded_number(config, key, usual, max) } else { Ok(0.0) };
    let solver = SolverConfig {
        info: solver_info(config, manifest, &shape, [&low, &high])?,
        init_std: [eqr_setting("H_init_std", 1.0, 1e3)?, eqr_setting("L_init_std", 1.0, 1e3)?]
            .map(|x| x as f32),
        noise: eqr_setting("noise_scale", 0.01, 1e3)? as f32,
        damping: if is_eqr { (1.0 - eqr_setting("lambda_", 0.95, 1.0)?) as f32 } else { 0.0 },
        halt_threshold: Some(0.0),
        trained_to_converge: is_eqr,
        canvas: None,
    };
    // nano-trm does not record the precision that it was trained in, but stores its initial states
    // in it.
    let is_bf16 =
        tensors.find("z_H_init").is_some_and(|(_, entry)| entry.element == Ok(ElementType::Bf16));
    let dtype = config.optional::<String>("forward_dtype")?.and_then(|name| name.parse().ok());
    let dtype = dtype.or((is_bf16 || kind == SolverKind::Hrm).then_some(Dtype::Bf16));

    let segments = config.count("halt_max_steps|N_supervision_val", 16)?;
    let position_factor = if position_table.is_some() { FRAC_1_SQRT_2 } else { 1.0 };
    Ok(Network::Solver(SolverNetwork {
        config: solver,
        shape,
        puzzle,
        segments,
        embedding,
        embedding_scale: (hidden_size as f32).sqrt() * position_factor,
        position_table,
        low,
        high,
        norm: None,
        initial_states,
        head,
        halt_head,
        defaults: FamilyDefaults { dtype, ..FamilyDefaults::NONE },
    }))
}

/// Reads a number from 0 to `max`.
fn bounded_number(config: &JsonConfig, key: &str, usual: f64, max: f64) -> Result<f64> {
    match config.get(key, usual)? {
        value if (0.0..=max).contains(&value) => Ok(value),
        value => Err(config.error(key, format_args!("is {value}, but must be from 0 to {max}"))),
    }
}

/// The length of the learned vector that precedes every puzzle, and the rows that it is padded to.
fn puzzle_vector(
    config: &JsonConfig,
    stored: &PrefixedTensors,
    kind: SolverKind,
    hidden_size: usize,
) -> Result<(usize, usize)> {
    let len = match stored.size("puzzle_emb.weights", 1) {
        Some(len) => len,
        // Checkpoints of EqR's first release have no such vector, whatever their config says.
        None if kind == SolverKind::Eqr && !stored.tensors.is_empty() => 0,
        None => {
            config.within("puzzle_emb_ndim|puzzle_emb_dim", Some(0), 0, MAX_COUNT * hidden_size)?
        }
    };
    let min_rows = len.div_ceil(hidden_size);
    match config.within("puzzle_emb_len", Some(16), 0, MAX_COUNT)? {
        rows if len == 0 || rows == 0 || kind == SolverKind::Hrm => Ok((len, min_rows)),
        rows if rows >= min_rows => Ok((len, rows)),
        rows => {
            Err(config.error("puzzle_emb_len", format_args!("is {rows}, too few for {len} values")))
        }
    }
}

/// Builds the stack of layers in the module `name`. The config's `key` says how many there are.
/// Without an `attention_config` they are mixer layers.
fn stack(
    config: &JsonConfig,
    stored: &PrefixedTensors,
    manifest: &mut Manifest,
    name: &str,
    key: &str,
    shape: &NetworkShape,
    attention_config: Option<&AttentionConfig>,
) -> Result<Vec<SolverLayer>> {
    let NetworkShape { hidden_size, context: rows, .. } = *shape;
    let expansion = config.positive("expansion|ffn_expansion", 4.0)?.min(MAX_COUNT as f64);
    let eps = config.positive("rms_norm_eps", 1e-5)? as f32;
    let norm = manifest.shared_norm("", hidden_size, NormKind::BareRms, eps);
    let layer = |index| {
        let module = format!("{name}.layers.{index}");
        let mut glu = |part: &str, size: usize| {
            // The authors' size for SwiGLU, which applies if the weights are not on disk.
            let usual =
                ((expansion * size as f64 * 2.0 / 3.0).round() as usize).next_multiple_of(256);
            let intermediate_size = stored.size(&format!("{module}.{part}.down_proj.weight"), 1);
            let module = format!("{}{module}.{part}", stored.prefix);
            glu(manifest, &module, size, intermediate_size.unwrap_or(usual))
        };
        let mlp = glu("mlp", hidden_size);
        let Some(attention_config) = attention_config else {
            let token_mlp = glu("mlp_t", rows);
            return SolverLayer::Mixer { token_mlp, channel_mlp: mlp, norm: norm.clone() };
        };
        let module = format!("{}{module}", stored.prefix);
        let attention = attention(manifest, &module, attention_config, hidden_size);
        let block = Block::post_norm([norm.clone(), norm.clone()], attention, mlp);
        SolverLayer::Attention(Box::new(block))
    };
    Ok((0..config.count(key, None)?).map(layer).collect())
}
