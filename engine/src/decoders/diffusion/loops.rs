//! The `depth` controls on a denoiser whose middle layers loop, as in LoopMDM.

use gyre_models::DenoiserConfig;

use crate::validate::{RequestValidator, among, refuse_unless, within};
use crate::{Exit, KvRule, Refusal, Request};

#[derive(Clone, Copy, Debug)]
pub(super) struct Loops {
    pub(super) most: usize,
    pub(super) least: usize,
    /// The canvas leaves once a loop changes it by less than this share of its norm.
    pub(super) threshold: Option<f32>,
}

impl Loops {
    pub(super) fn resolve(
        request: &Request,
        validator: &RequestValidator,
        model: &DenoiserConfig,
    ) -> Result<Self, Refusal> {
        let (asked, defaults, trained) =
            (&request.depth, &validator.depth_defaults, validator.structure.trained_loops);
        for depth in [asked, defaults] {
            let keys = [
                ("depth.kv", depth.kv.is_some_and(|kv| kv != KvRule::Full)),
                ("depth.ring", depth.ring.is_some()),
                ("depth.anchor", depth.anchor.is_some()),
                ("depth.prompt_kv", depth.prompt_kv.is_some()),
                ("depth.init_scale", depth.init_scale.is_some()),
                ("depth.warm_start", depth.warm_start.is_some()),
                ("depth.exit_layer", depth.exit_layer.is_some()),
                ("depth.rollback", depth.rollback.is_some()),
                ("depth.adaptive", depth.adaptive.is_some()),
            ];
            keys.into_iter().try_for_each(|(field, set)| {
                refuse_unless(field, set, false, "a model that decodes from left to right")
            })?;
        }
        let rule = if asked.exit.is_some() || asked.threshold.is_some() { asked } else { defaults };
        let exit =
            rule.exit.unwrap_or(if rule.threshold.is_some() { Exit::Delta } else { Exit::None });
        let adaptive = among("depth.exit", exit, &[Exit::None, Exit::Delta], "")? == Exit::Delta;
        refuse_unless("depth.threshold", rule.threshold.is_some(), adaptive, "the `exit` delta")?;
        let looped = adaptive || asked.loops.or(defaults.loops) > Some(1);
        refuse_unless(
            "depth",
            looped,
            model.max_loops.is_some(),
            "a `loop` in the model's config.json or gyre.json",
        )?;

        let limit = model.max_loops.unwrap_or(1);
        let usual = defaults.loops.unwrap_or(if adaptive { limit } else { trained });
        let by_effort =
            request.effort.filter(|_| trained > 1).map(|effort| effort.share_of(usual.min(limit)));
        let most = within("depth.loops", asked.loops.or(by_effort).unwrap_or(usual), 1..=limit)?;
        let least = asked.min_loops.or(defaults.min_loops.map(|least| least.min(most)));
        Ok(Self {
            most: most as usize,
            least: within("depth.min_loops", least.unwrap_or(1), 1..=most)? as usize,
            threshold: adaptive
                .then(|| within("depth.threshold", rule.threshold.unwrap_or(0.1), 0.0..=1e9))
                .transpose()?,
        })
    }
}
