//! Recursive solvers: HRM ("Hierarchical Reasoning Model"), TRM ("Less is More: Recursive Reasoning
//! with Tiny Networks"), EqR and nano-trm. They share their layers, and differ in names and starts.

mod parts;

use std::f32::consts::FRAC_1_SQRT_2;

use gyre_kernels::{Dtype, ElementType, Heads};

pub(super) use self::parts::{
    Positions, attention, describe, exact, glu, network, positions, rotation,
};
use super::{Files, heads};
use crate::architecture::network::{Block, Network, NormKind, Shape};
use crate::architecture::puzzle::Puzzle;
use crate::architecture::recursion::{Layer, Recursion, SolverConfig};
use crate::error::Result;
use crate::layers::manifest::{Manifest, Recipe, Section, Slice};
use crate::source::config::{JsonConfig, MAX_COUNT};
use crate::source::tensors::Tensors;

/// In a grid.
const MAX_TOKENS: usize = 100 * 100;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Hrm,
    Trm,
    Eqr,
    Nano,
}

/// A checkpoint's tensors, whose names all begin alike.
struct Stored<'a> {
    tensors: &'a Tensors,
    prefix: &'a str,
}

impl Stored<'_> {
    /// One size of a tensor, if the weights are at hand and it is a matrix.
    fn size(&self, name: &str, axis: usize) -> Option<usize> {
        let shape = &self.tensors.find(&format!("{}{name}", self.prefix))?.1.shape;
        (shape.len() == 2 && !shape.contains(&0)).then(|| shape[axis])
    }

    fn tensor(&self, manifest: &mut Manifest, name: &str, shape: &[usize]) -> Slice {
        manifest.tensor(format!("{}{name}", self.prefix), shape)
    }
}

pub(super) fn build(files: Files, manifest: &mut Manifest) -> Result<Network> {
    let Files { config, solver, tensors, .. } = files;
    let kinds =
        [("hrm", Kind::Hrm), ("trm", Kind::Trm), ("eqr", Kind::Eqr), ("nano_trm", Kind::Nano)];
    let kind = config.choice("model_type", "", &kinds)?;
    config.refuse(&["use_conv_swiglu", "use_board_swiglu", "attn_gate_type"])?;
    let prefix = tensors.names().find_map(|name| name.strip_suffix("lm_head.weight"));
    let stored = Stored { tensors, prefix: prefix.unwrap_or_default() };
    let [table, low, start] = match kind {
        Kind::Nano => ["input_embedding.embedding_weight", "lenet", "z_"],
        _ => ["embed_tokens.embedding_weight", "L_level", ""],
    };

    let width = config.size("hidden_size", None)?;
    let vocab = stored.size(table, 0).map_or_else(|| config.size("vocab_size", None), Ok)?;
    let (mixer, positions) = (config.flag("mlp_t|use_mlp_t|use_mlp", false)?, positions(config)?);
    let (vector, before) = puzzle_vector(config, &stored, kind, width)?;
    let fixed = stored.size(&format!("{low}.layers.0.mlp_t.down_proj.weight"), 0);
    let len = match fixed.or(stored.size("embed_pos.embedding_weight", 0)) {
        Some(rows) => Some(rows.saturating_sub(before)),
        None => config
            .has("seq_len")
            .then(|| config.within("seq_len", None, 1, MAX_TOKENS))
            .transpose()?,
    };
    let puzzle = Puzzle::of_solver(&Puzzle::keys(solver), config, vocab, len)?;
    let rows = before + puzzle.tokens();
    // A mixer has no heads, but the pool that its states are charged to is measured in them.
    let nominal =
        Heads { num_heads: width.div_ceil(64), num_kv_heads: width.div_ceil(64), head_size: 64 };
    let heads = if mixer { nominal } else { heads(config, "num_heads", None, width)? };
    let rope = rotation(config, heads, rows, if mixer { Positions::None } else { positions })?;
    let shape = Shape { width, vocab, context: rows, heads, rope };

    manifest.ignored = &["puzzle_emb.local_", "cos_cached", "sin_cached"];
    let mut parts = vec![stored.tensor(manifest, table, &[vocab, width])];
    let learned = (positions == Positions::Learned).then(|| {
        let table = stored.tensor(manifest, "embed_pos.embedding_weight", &[rows, width]);
        exact(manifest, vec![table]).matrix
    });
    manifest.section = Section::Aside;
    if before > 0 {
        let ids = stored.size("puzzle_emb.weights", 0).unwrap_or(1);
        let first = stored.tensor(manifest, "puzzle_emb.weights", &[ids, vector]).rows(0..1);
        parts.push(manifest.derive([before, width], [&first], move |[mut values]| {
            values.resize(before * width, 0.0);
            values
        }));
    }
    let embedding = exact(manifest, parts).matrix;
    let starts = (kind != Kind::Eqr).then(|| {
        let names = ["H", "L"].map(|level| format!("{start}{level}_init"));
        let parts = names.map(|name| stored.tensor(manifest, &name, &[width]));
        exact(manifest, parts.into()).matrix
    });

    manifest.section = Section::Core;
    let mut stack = |name, key| stack(config, &stored, manifest, name, key, &shape, mixer);
    let low = stack(low, "L_layers|num_layers")?;
    let high = if kind == Kind::Hrm { stack("H_level", "H_layers")? } else { Vec::new() };

    manifest.section = Section::Head;
    let head = stored.tensor(manifest, "lm_head.weight", &[vocab, width]);
    let head = exact(manifest, vec![head]).matrix;
    // The logit of going on is untrained, unless halting was learned by comparing with it.
    let used = 1 + usize::from(kind == Kind::Hrm || !config.flag("no_ACT_continue", true)?);
    let outputs = stored.size("q_head.weight", 0).unwrap_or(2 - usize::from(kind == Kind::Nano));
    let outputs = outputs.clamp(used, 2);
    let halt = Recipe {
        parts: vec![stored.tensor(manifest, "q_head.weight", &[outputs, width]).rows(0..used)],
        bias: vec![stored.tensor(manifest, "q_head.bias", &[outputs]).columns(0..used)],
        exact: true,
        ..Recipe::default()
    };
    let halt = Some(manifest.assemble(halt));

    let eqr = kind == Kind::Eqr;
    let trained = |key, usual, most| if eqr { number(config, key, usual, most) } else { Ok(0.0) };
    let solver = SolverConfig {
        info: describe(config, manifest, &shape, [&low, &high])?,
        init_std: [trained("H_init_std", 1.0, 1e3)?, trained("L_init_std", 1.0, 1e3)?]
            .map(|x| x as f32),
        noise: trained("noise_scale", 0.01, 1e3)? as f32,
        damping: if eqr { (1.0 - trained("lambda_", 0.95, 1.0)?) as f32 } else { 0.0 },
        halt_threshold: Some(0.0),
        trained_to_converge: eqr,
        canvas: None,
    };
    // nano-trm does not record its precision, but keeps its starts in it.
    let narrow =
        tensors.find("z_H_init").is_some_and(|(_, entry)| entry.element == Ok(ElementType::Bf16));
    let dtype = config.optional::<String>("forward_dtype")?.and_then(|name| name.parse().ok());
    let dtype = dtype.or((narrow || kind == Kind::Hrm).then_some(Dtype::Bf16));
    let recursion = Recursion { solver, low, high, norm: None, starts, halt, dtype };

    let segments = config.count("halt_max_steps|N_supervision_val", 16)?;
    let scale = (width as f32).sqrt() * if learned.is_some() { FRAC_1_SQRT_2 } else { 1.0 };
    let network = network(shape, [embedding, head], segments, recursion, puzzle);
    Ok(Network { embedding_scale: scale, positions: learned, ..network })
}

fn number(config: &JsonConfig, key: &str, usual: f64, most: f64) -> Result<f64> {
    match config.get(key, usual)? {
        value if (0.0..=most).contains(&value) => Ok(value),
        value => Err(config.error(key, format_args!("is {value}, but must be from 0 to {most}"))),
    }
}

/// The length of the learned vector that precedes every puzzle, and the rows that it is padded to.
fn puzzle_vector(
    config: &JsonConfig,
    stored: &Stored,
    kind: Kind,
    width: usize,
) -> Result<(usize, usize)> {
    let len = match stored.size("puzzle_emb.weights", 1) {
        Some(len) => len,
        // EqR's first code has no such vector, whatever its config says.
        None if kind == Kind::Eqr && !stored.tensors.is_empty() => 0,
        None => config.within("puzzle_emb_ndim|puzzle_emb_dim", Some(0), 0, MAX_COUNT * width)?,
    };
    let least = len.div_ceil(width);
    match config.within("puzzle_emb_len", Some(16), 0, MAX_COUNT)? {
        rows if len == 0 || rows == 0 || kind == Kind::Hrm => Ok((len, least)),
        rows if rows >= least => Ok((len, rows)),
        rows => {
            Err(config.error("puzzle_emb_len", format_args!("is {rows}, too few for {len} values")))
        }
    }
}

fn stack(
    config: &JsonConfig,
    stored: &Stored,
    manifest: &mut Manifest,
    name: &str,
    key: &str,
    shape: &Shape,
    mixer: bool,
) -> Result<Vec<Layer>> {
    let Shape { width, context: rows, heads, .. } = *shape;
    let expansion = config.positive("expansion|ffn_expansion", 4.0)?.min(MAX_COUNT as f64);
    let eps = config.positive("rms_norm_eps", 1e-5)? as f32;
    let norm = manifest.shared_norm("", width, NormKind::BareRms, eps);
    let layer = |index| {
        let module = format!("{name}.layers.{index}");
        let mut glu = |part: &str, width: usize| {
            let usual =
                ((expansion * width as f64 * 2.0 / 3.0).round() as usize).next_multiple_of(256);
            let inner = stored.size(&format!("{module}.{part}.down_proj.weight"), 1);
            glu(
                manifest,
                &format!("{}{module}.{part}", stored.prefix),
                width,
                inner.unwrap_or(usual),
            )
        };
        let mlp = glu("mlp", width);
        if mixer {
            return Layer::Mixer { columns: glu("mlp_t", rows), rows: mlp, norm: norm.clone() };
        }
        let attention = attention(manifest, &format!("{}{module}", stored.prefix), heads, width);
        Layer::Attention(Box::new(Block::post_norm([norm.clone(), norm.clone()], attention, mlp)))
    };
    Ok((0..config.count(key, None)?).map(layer).collect())
}
