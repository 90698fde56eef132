//! What all recursive solvers are built from.

use gyre_kernels::{Activation, Heads, Rope};

use crate::TrainedExit;
use crate::architecture::network::{
    Attention, FeedForward, Linear, Mlp, Network, Recurrence, Shape,
};
use crate::architecture::puzzle::Puzzle;
use crate::architecture::recursion::{Layer, Recursion, SolverInfo};
use crate::error::Result;
use crate::families::qkv_sizes;
use crate::layers::manifest::{Manifest, MatrixId, Recipe, Slice, Style};
use crate::layers::rope::{self, Conventions};
use crate::source::config::JsonConfig;

#[derive(Clone, Copy, PartialEq)]
pub(in crate::families) enum Positions {
    None,
    Rope,
    Learned,
}

pub(in crate::families) fn positions(config: &JsonConfig) -> Result<Positions> {
    let kinds = [
        ("rope", Positions::Rope),
        ("1d", Positions::Rope),
        ("learned", Positions::Learned),
        ("none", Positions::None),
        ("null", Positions::None),
    ];
    config.choice("pos_encodings|pos_emb_type", "none", &kinds)
}

pub(in crate::families) fn rotation(
    config: &JsonConfig,
    heads: Heads,
    rows: usize,
    positions: Positions,
) -> Result<Option<Rope>> {
    let conventions = Conventions { base: 1e4, share: 1.0, interleaved: false };
    let read = || Ok(rope::read(config, heads.head_size, rows, conventions)?.0);
    (positions == Positions::Rope).then(read).transpose()
}

pub(in crate::families) fn attention(
    manifest: &mut Manifest,
    layer: &str,
    heads: Heads,
    width: usize,
) -> Attention {
    let [query, key, value] = qkv_sizes(heads);
    let module = format!("{layer}.self_attn");
    let input =
        manifest.linear(&module, &[("qkv_proj", query + key + value)], width, Style::default());
    let output = manifest.linear(&module, &[("o_proj", width)], query, Style::default());
    Attention::new(heads, input, output)
}

pub(in crate::families) fn glu(
    manifest: &mut Manifest,
    module: &str,
    width: usize,
    inner: usize,
) -> Mlp {
    let fused = manifest.tensor(format!("{module}.gate_up_proj.weight"), &[2 * inner, width]);
    let up = manifest.assemble(Recipe { parts: vec![fused], gated: true, ..Recipe::default() });
    let down = manifest.linear(module, &[("down_proj", width)], inner, Style::default());
    Mlp { up, activation: Activation::Silu, down }
}

/// Tables and heads are too small to gain from rounding.
pub(in crate::families) fn exact(manifest: &mut Manifest, parts: Vec<Slice>) -> Linear {
    manifest.assemble(Recipe { parts, exact: true, ..Recipe::default() })
}

/// The shape of a solver with these stacks, low and high.
pub(in crate::families) fn describe(
    config: &JsonConfig,
    manifest: &Manifest,
    shape: &Shape,
    [low, high]: [&[Layer]; 2],
) -> Result<SolverInfo> {
    let (rows, width) = (shape.context as f64, shape.width as f64);
    let weights = |linear: &Linear| {
        linear.outputs as f64 * manifest.matrices[linear.matrix.0].parts[0].shape[1] as f64
    };
    let glu = |mlp: &Mlp| weights(&mlp.up) + weights(&mlp.down);
    let products = |layer: &Layer| match layer {
        Layer::Mixer { columns, rows: along, .. } => width * glu(columns) + rows * glu(along),
        Layer::Attention(block) => {
            let Attention { input, output, .. } = &block.attention.layer;
            let mlp = match &block.feed_forward.layer {
                FeedForward::Dense(mlp) => glu(mlp),
                _ => 0.0,
            };
            rows * (weights(input) + weights(output) + 2.0 * rows * width + mlp)
        }
    };
    let call = |stack: &[Layer]| 2.0 * stack.iter().map(products).sum::<f64>();
    let (high_cycles, low_cycles) =
        (config.count("H_cycles", None)?, config.count("L_cycles", None)?);
    let cycle = low_cycles as f64 * call(low) + call(if high.is_empty() { low } else { high });
    Ok(SolverInfo {
        rows: shape.context,
        high_cycles: high_cycles as u32,
        low_cycles: low_cycles as u32,
        mixer: matches!(low[0], Layer::Mixer { .. }),
        segment_flops: (high_cycles as f64 * cycle) as u64,
    })
}

/// A network that is all recursion, and ran `segments` of it in training.
pub(in crate::families) fn network(
    shape: Shape,
    [embedding, head]: [MatrixId; 2],
    segments: usize,
    recursion: Recursion,
    puzzle: Puzzle,
) -> Network {
    Network {
        recurrence: Recurrence::new(segments, TrainedExit::None),
        recursion: Some(recursion),
        puzzle: Some(puzzle),
        ..Network::bare(shape, embedding, head)
    }
}
