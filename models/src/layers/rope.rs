//! Rotary embeddings from a config, in the old spelling (`rope_theta`, `rope_scaling`) or the new
//! (`rope_parameters`).

use std::f64::consts::TAU;

use gyre_kernels::Rope;

use crate::error::Result;
use crate::source::config::JsonConfig;

#[derive(Clone, Copy)]
enum Scaling {
    None,
    Linear,
    Llama3,
    Yarn,
}

/// A family's conventions, for what its config leaves out.
pub(crate) struct Conventions {
    pub(crate) base: f64,
    /// The share of each head that rotates.
    pub(crate) share: f64,
    pub(crate) interleaved: bool,
}

/// The rotation of heads of this size, and the context that its scaling reaches.
pub(crate) fn read(
    config: &JsonConfig,
    head: usize,
    context: usize,
    family: Conventions,
) -> Result<(Rope, usize)> {
    // An old-style override of a new-style config wins, as it does in transformers.
    let rope = config.object("rope_scaling|rope_parameters")?;
    config.refuse(&["rope_interleaved"])?;
    rope.refuse(&["full_attention", "sliding_attention"])?;
    if rope.has("factor") && !rope.has("rope_type|type") {
        return Err(rope.error("rope_type", "is missing, so `factor` has no meaning"));
    }
    let base = config.positive("rope_theta|rotary_emb_base|rope_base", family.base)?;
    let base = rope
        .positive("rope_theta", config.object("rope_parameters")?.positive("rope_theta", base)?)?;
    let share = config.positive("partial_rotary_factor|rotary_pct", family.share)?;
    let span = (head as f64 * rope.positive("partial_rotary_factor", share)?) as usize;
    if span > head || !span.is_multiple_of(2) {
        let problem = format_args!(
            "rotates {span} of a head's {head} values; that must be an even number, and no more than all"
        );
        return Err(config.error("partial_rotary_factor|rotary_pct|head_dim", problem));
    }
    // In f32, as in training: late positions multiply any difference in the last bit.
    let plain =
        (0..span / 2).map(|pair| (base as f32).powf((2 * pair) as f32 / span as f32).recip());

    let kinds = [
        ("default", Scaling::None),
        ("linear", Scaling::Linear),
        ("llama3", Scaling::Llama3),
        ("yarn", Scaling::Yarn),
    ];
    let scaling = rope.choice("rope_type|type", "default", &kinds)?;
    let trained = config.size("original_max_position_embeddings", context)?;
    let trained = rope.size("original_max_position_embeddings", trained)? as f64;
    let factor = match scaling {
        Scaling::None => 1.0,
        Scaling::Yarn => rope.positive("factor", context as f64 / trained)?,
        _ => rope.positive("factor", None)?,
    };

    // Every scaling slows some frequencies by the factor; they differ in which, and how gradually.
    let (mut amplitude, mut context) = (1.0, context);
    let slowed: Box<dyn Fn(usize, f64) -> f64> = match scaling {
        Scaling::None => Box::new(|_, _| 0.0),
        Scaling::Linear => Box::new(|_, _| 1.0),
        Scaling::Llama3 => {
            let (low, high) =
                (rope.positive("low_freq_factor", None)?, rope.positive("high_freq_factor", None)?);
            Box::new(move |_, frequency| 1.0 - ramp(trained * frequency / TAU, low, high))
        }
        Scaling::Yarn => {
            amplitude = yarn_amplitude(&rope, factor)?;
            let pair_that_turns =
                |turns: f64| span as f64 * (trained / (turns * TAU)).ln() / (2.0 * base.ln());
            let mut low = pair_that_turns(rope.positive("beta_fast", 32.0)?);
            let mut high = pair_that_turns(rope.positive("beta_slow", 1.0)?);
            if rope.flag("truncate", true)? {
                (low, high) = (low.floor(), high.ceil());
            }
            Box::new(move |pair, _| ramp(pair as f64, low.max(0.0), high.min(span as f64 - 1.0)))
        }
    };
    if matches!(scaling, Scaling::Linear | Scaling::Yarn) {
        context = context.max(((trained * factor) as usize).min(1 << 24));
    }
    let frequencies = plain.enumerate().map(|(pair, frequency)| {
        let slowed = slowed(pair, frequency.into());
        (f64::from(frequency) * (1.0 - slowed + slowed / factor)) as f32
    });
    let rope = Rope {
        frequencies: frequencies.collect(),
        amplitude: amplitude as f32,
        interleaved: family.interleaved,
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

fn yarn_amplitude(rope: &JsonConfig, factor: f64) -> Result<f64> {
    let amplitude = |weight: f64| 1.0 + 0.1 * weight * factor.max(1.0).ln();
    let default = match (rope.get::<f64>("mscale", 0.0)?, rope.get::<f64>("mscale_all_dim", 0.0)?) {
        (0.0, _) | (_, 0.0) => amplitude(1.0),
        (rotated, all) => amplitude(rotated) / amplitude(all),
    };
    rope.positive("attention_factor", default)
}
