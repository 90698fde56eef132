//! Rotary embeddings from a config, in the old spelling (`rope_theta`, `rope_scaling`) or the new
//! (`rope_parameters`).

use std::f64::consts::TAU;

use gyre_kernels::Rope;

use crate::error::Result;
use crate::source::config::JsonConfig;

/// The longest context that scaling may claim, which keeps a corrupt factor from overflowing.
const MAX_CONTEXT: usize = 1 << 24;

#[derive(Clone, Copy)]
enum RopeScaling {
    None,
    Linear,
    Llama3,
    Yarn,
}

/// A family's conventions, for what its config leaves out.
pub(crate) struct RopeDefaults {
    /// The default of `rope_theta`.
    pub(crate) base: f64,
    /// The default of `partial_rotary_factor`: the share of each head that rotates.
    pub(crate) rotary_fraction: f64,
    /// Whether neighbouring values rotate together (GPT-J style), rather than the two halves.
    pub(crate) interleaved: bool,
}

impl RopeDefaults {
    /// Llama's conventions, which most families follow.
    pub(crate) const LLAMA: Self = Self { base: 1e4, rotary_fraction: 1.0, interleaved: false };
}

/// Reads the RoPE of heads of this size. Returns it with the context, which is `context` unless
/// linear or YaRN scaling reaches further.
pub(crate) fn read(
    config: &JsonConfig,
    head_size: usize,
    context: usize,
    defaults: RopeDefaults,
) -> Result<(Rope, usize)> {
    // An old-style override of a new-style config wins, as it does in transformers.
    let rope = config.object("rope_scaling|rope_parameters")?;
    config.refuse(&["rope_interleaved"])?;
    rope.refuse(&["full_attention", "sliding_attention"])?;
    if rope.has("factor") && !rope.has("rope_type|type") {
        return Err(rope.error("rope_type", "is missing, so `factor` has no meaning"));
    }
    let base = config.positive("rope_theta|rotary_emb_base|rope_base", defaults.base)?;
    let base = config.object("rope_parameters")?.positive("rope_theta", base)?;
    let base = rope.positive("rope_theta", base)?;
    let rotary_fraction =
        config.positive("partial_rotary_factor|rotary_pct", defaults.rotary_fraction)?;
    let rotary_dim =
        (head_size as f64 * rope.positive("partial_rotary_factor", rotary_fraction)?) as usize;
    if rotary_dim > head_size || !rotary_dim.is_multiple_of(2) {
        let problem = format_args!(
            "rotates {rotary_dim} of a head's {head_size} values; that must be an even \
             number, and no more than all"
        );
        return Err(config.error("partial_rotary_factor|rotary_pct|head_dim", problem));
    }
    // The frequencies are computed in f32, as in training, because late positions multiply any
    // difference in the last bit.
    let unscaled = (0..rotary_dim / 2)
        .map(|pair| (base as f32).powf((2 * pair) as f32 / rotary_dim as f32).recip());

    let kinds = [
        ("default", RopeScaling::None),
        ("linear", RopeScaling::Linear),
        ("llama3", RopeScaling::Llama3),
        ("yarn", RopeScaling::Yarn),
    ];
    let scaling = rope.choice("rope_type|type", "default", &kinds)?;
    let trained_context = config.size("original_max_position_embeddings", context)?;
    let trained_context = rope.size("original_max_position_embeddings", trained_context)? as f64;
    let factor = match scaling {
        RopeScaling::None => 1.0,
        RopeScaling::Yarn => rope.positive("factor", context as f64 / trained_context)?,
        _ => rope.positive("factor", None)?,
    };

    let mut amplitude = 1.0;
    // Every scaling divides some frequencies by the factor. Given a pair's index and frequency,
    // `scaled_share` says how much of the division applies to that pair, from 0 to 1.
    let scaled_share: Box<dyn Fn(usize, f64) -> f64> = match scaling {
        RopeScaling::None => Box::new(|_, _| 0.0),
        RopeScaling::Linear => Box::new(|_, _| 1.0),
        RopeScaling::Llama3 => {
            let low = rope.positive("low_freq_factor", None)?;
            let high = rope.positive("high_freq_factor", None)?;
            Box::new(move |_, frequency| 1.0 - ramp(trained_context * frequency / TAU, low, high))
        }
        RopeScaling::Yarn => {
            amplitude = yarn_amplitude(&rope, factor)?;
            let pair_that_turns = |turns: f64| {
                rotary_dim as f64 * (trained_context / (turns * TAU)).ln() / (2.0 * base.ln())
            };
            let mut low = pair_that_turns(rope.positive("beta_fast", 32.0)?);
            let mut high = pair_that_turns(rope.positive("beta_slow", 1.0)?);
            if rope.flag("truncate", true)? {
                (low, high) = (low.floor(), high.ceil());
            }
            Box::new(move |pair, _| {
                ramp(pair as f64, low.max(0.0), high.min(rotary_dim as f64 - 1.0))
            })
        }
    };
    let context = match scaling {
        RopeScaling::Linear | RopeScaling::Yarn => {
            context.max(((trained_context * factor) as usize).min(MAX_CONTEXT))
        }
        RopeScaling::None | RopeScaling::Llama3 => context,
    };
    let frequencies = unscaled.enumerate().map(|(pair, frequency)| {
        let scaled_share = scaled_share(pair, frequency.into());
        (f64::from(frequency) * (1.0 - scaled_share + scaled_share / factor)) as f32
    });
    let rope = Rope {
        frequencies: frequencies.collect(),
        amplitude: amplitude as f32,
        interleaved: defaults.interleaved,
    };
    Ok((rope, context))
}

/// 0 up to `low`, 1 from `high` on, and linear between them.
fn ramp(value: f64, low: f64, high: f64) -> f64 {
    if low == high {
        f64::from(value > low)
    } else {
        ((value - low) / (high - low)).clamp(0.0, 1.0)
    }
}

/// YaRN's attention factor, which multiplies the cosines and sines.
fn yarn_amplitude(rope: &JsonConfig, factor: f64) -> Result<f64> {
    let amplitude = |weight: f64| 1.0 + 0.1 * weight * factor.max(1.0).ln();
    let mscale: f64 = rope.get("mscale", 0.0)?;
    let mscale_all_dim: f64 = rope.get("mscale_all_dim", 0.0)?;
    let default = match (mscale, mscale_all_dim) {
        (0.0, _) | (_, 0.0) => amplitude(1.0),
        (rotated, all) => amplitude(rotated) / amplitude(all),
    };
    rope.positive("attention_factor", default)
}
