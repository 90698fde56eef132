//! What all recursive solvers are built from.

use gyre_kernels::{Activation, Heads};

use crate::architecture::network::NetworkShape;
use crate::architecture::solver::{SolverInfo, SolverLayer};
use crate::error::Result;
use crate::layers::manifest::{LinearLayout, Manifest, MatrixSpec, Slice};
use crate::layers::rope::{self, RopeDefaults};
use crate::layers::{Attention, AttentionConfig, FeedForward, Linear, Mlp};

use crate::source::config::JsonConfig;

#[derive(Clone, Copy, PartialEq)]
pub(in crate::families) enum PositionEncoding {
    None,
    Rope,
    Learned,
}

pub(in crate::families) fn read_position_encoding(config: &JsonConfig) -> Result<PositionEncoding> {
    let kinds = [
        ("rope", PositionEncoding::Rope),
        ("1d", PositionEncoding::Rope),
        ("learned", PositionEncoding::Learned),
        ("none", PositionEncoding::None),
        ("null", PositionEncoding::None),
    ];
    config.choice("pos_encodings|pos_emb_type", "none", &kinds)
}

/// The attention of a grid of `rows` rows.
pub(in crate::families) fn read_attention(
    config: &JsonConfig,
    heads: Heads,
    rows: usize,
    positions: PositionEncoding,
) -> Result<AttentionConfig> {
    let mut attention = AttentionConfig::new(heads, None);
    if positions == PositionEncoding::Rope {
        let (rope, _) = rope::read(config, heads.head_size, rows, RopeDefaults::LLAMA)?;
        attention.rope = Some(rope.into());
    }
    Ok(attention)
}

pub(in crate::families) fn attention(
    manifest: &mut Manifest,
    layer: &str,
    attention_config: &AttentionConfig,
    hidden_size: usize,
) -> Attention {
    let [query, key, value] = attention_config.qkv_sizes();
    let module = format!("{layer}.self_attn");
    let input = manifest.linear(
        &module,
        &[("qkv_proj", query + key + value)],
        hidden_size,
        LinearLayout::PLAIN,
    );
    let output = manifest.linear(&module, &[("o_proj", hidden_size)], query, LinearLayout::PLAIN);
    Attention::new(attention_config, input, output)
}

/// A SwiGLU MLP whose gate and up projections are stored as one tensor.
pub(in crate::families) fn glu(
    manifest: &mut Manifest,
    module: &str,
    hidden_size: usize,
    intermediate_size: usize,
) -> Mlp {
    let fused = manifest
        .tensor(format!("{module}.gate_up_proj.weight"), &[2 * intermediate_size, hidden_size]);
    let up =
        manifest.assemble(MatrixSpec { parts: vec![fused], gated: true, ..MatrixSpec::default() });
    let down = manifest.linear(
        module,
        &[("down_proj", hidden_size)],
        intermediate_size,
        LinearLayout::PLAIN,
    );
    Mlp { up, activation: Activation::Silu, down }
}

/// A matrix that stays in f32. A solver's tables and heads are too small to gain from rounding.
pub(in crate::families) fn f32_matrix(manifest: &mut Manifest, parts: Vec<Slice>) -> Linear {
    manifest.assemble(MatrixSpec { parts, keep_f32: true, ..MatrixSpec::default() })
}

/// The shape and the cost of a solver with these low and high stacks.
pub(in crate::families) fn solver_info(
    config: &JsonConfig,
    manifest: &Manifest,
    shape: &NetworkShape,
    [low, high]: [&[SolverLayer]; 2],
) -> Result<SolverInfo> {
    let rows = shape.context as f64;
    let hidden_size = shape.hidden_size as f64;
    let weights = |linear: &Linear| {
        linear.outputs as f64 * manifest.matrices[linear.matrix.0].parts[0].shape[1] as f64
    };
    let glu = |mlp: &Mlp| weights(&mlp.up) + weights(&mlp.down);
    let multiply_adds = |layer: &SolverLayer| match layer {
        SolverLayer::Mixer { token_mlp, channel_mlp, .. } => {
            hidden_size * glu(token_mlp) + rows * glu(channel_mlp)
        }
        SolverLayer::Attention(block) => {
            let Attention { qkv, output, .. } = &block.attention.layer;
            let mlp = match &block.feed_forward.layer {
                FeedForward::Dense(mlp) => glu(mlp),
                _ => 0.0,
            };
            rows * (weights(qkv) + weights(output) + 2.0 * rows * hidden_size + mlp)
        }
    };
    let call_flops = |stack: &[SolverLayer]| 2.0 * stack.iter().map(multiply_adds).sum::<f64>();
    let high_cycles = config.count("H_cycles", None)?;
    let low_cycles = config.count("L_cycles", None)?;
    let cycle_flops =
        low_cycles as f64 * call_flops(low) + call_flops(if high.is_empty() { low } else { high });
    Ok(SolverInfo {
        rows: shape.context,
        high_cycles: high_cycles as u32,
        low_cycles: low_cycles as u32,
        mixer: matches!(low[0], SolverLayer::Mixer { .. }),
        segment_flops: (high_cycles as f64 * cycle_flops) as u64,
    })
}
