//! The `depth` controls on a denoiser whose middle layers loop, as in LoopMDM.

use gyre_models::DenoiserConfig;

use crate::validate::{RequestValidator, among, refuse_unless, within};
use crate::{Depth, Exit, KvRule, Refusal, Request};

const DEFAULT_EXIT_THRESHOLD: f32 = 0.1;

/// How many loops a forward pass runs. All the rows of a canvas leave the loops together.
#[derive(Clone, Copy, Debug)]
pub(super) struct CanvasDepth {
    pub(super) max_loops: usize,
    pub(super) min_loops: usize,
    /// The canvas exits once a loop changes its hidden states by less than this share of their
    /// norm. `None` if every pass runs `max_loops`.
    pub(super) exit_threshold: Option<f32>,
}

impl CanvasDepth {
    pub(super) fn resolve(
        request: &Request,
        validator: &RequestValidator,
        model: &DenoiserConfig,
    ) -> Result<Self, Refusal> {
        let asked = &request.depth;
        let defaults = &validator.depth_defaults;
        refuse_causal_keys(asked)?;
        refuse_causal_keys(defaults)?;

        // `exit` and `threshold` go together, so a request that sets one inherits neither.
        let Depth { exit, threshold, .. } =
            *if asked.exit.is_some() || asked.threshold.is_some() { asked } else { defaults };
        let exit = exit.unwrap_or(if threshold.is_some() { Exit::Delta } else { Exit::None });
        let is_adaptive = among("depth.exit", exit, &[Exit::None, Exit::Delta], "")? == Exit::Delta;
        refuse_unless("depth.threshold", threshold.is_some(), is_adaptive, "the `exit` delta")?;
        let wants_loops = is_adaptive || asked.loops.or(defaults.loops) > Some(1);
        refuse_unless(
            "depth",
            wants_loops,
            model.max_loops.is_some(),
            "a `loop` in the model's config.json or gyre.json",
        )?;

        let trained_loops = validator.structure.trained_loops;
        let loop_limit = model.max_loops.unwrap_or(1);
        let default_loops =
            defaults.loops.unwrap_or(if is_adaptive { loop_limit } else { trained_loops });
        let effort = request.effort.filter(|_| trained_loops > 1);
        let by_effort = effort.map(|effort| effort.share_of(default_loops.min(loop_limit)));
        let max_loops = asked.loops.or(by_effort).unwrap_or(default_loops);
        let max_loops = within("depth.loops", max_loops, 1..=loop_limit)?;

        let default_min_loops = defaults.min_loops.unwrap_or(1).min(max_loops);
        let min_loops = asked.min_loops.unwrap_or(default_min_loops);
        let min_loops = within("depth.min_loops", min_loops, 1..=max_loops)?;

        let exit_threshold = if is_adaptive {
            let threshold = threshold.unwrap_or(DEFAULT_EXIT_THRESHOLD);
            Some(within("depth.threshold", threshold, 0.0..=1e9)?)
        } else {
            None
        };
        Ok(Self { max_loops: max_loops as usize, min_loops: min_loops as usize, exit_threshold })
    }

    /// Whether a pass may exit before `max_loops`.
    pub(super) fn is_adaptive(self) -> bool {
        self.exit_threshold.is_some()
    }
}

/// Refuses the `depth` keys that only a left-to-right model can honour.
fn refuse_causal_keys(depth: &Depth) -> Result<(), Refusal> {
    for (field, is_set) in [
        ("depth.kv", depth.kv.is_some_and(|kv| kv != KvRule::Full)),
        ("depth.ring", depth.ring.is_some()),
        ("depth.anchor", depth.anchor.is_some()),
        ("depth.prompt_kv", depth.prompt_kv.is_some()),
        ("depth.init_scale", depth.init_scale.is_some()),
        ("depth.warm_start", depth.warm_start.is_some()),
        ("depth.exit_layer", depth.exit_layer.is_some()),
        ("depth.rollback", depth.rollback.is_some()),
        ("depth.adaptive", depth.adaptive.is_some()),
    ] {
        if is_set {
            return Err(Refusal::needs(field, "a model that decodes from left to right"));
        }
    }
    Ok(())
}
