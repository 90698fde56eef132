//! Resolving a request's `depth` controls against the defaults in `gyre.json` and the model.

use std::sync::Once;

use gyre_models::{ModelStructure, TrainedExit, TrainedKvSharing};

use super::checks::{among, comma_separated, within};
use super::released_field;
use crate::kv::{KvPolicy, PlaneSharing};
use crate::{Depth, Effort, Exit, KvRule, PromptKv, Refusal, Rollback};

/// A model that allows extra loops may be asked for four times its trained loops, or for this many
/// if that is more.
const LOOP_ALLOWANCE: u32 = 64;

/// The exit rules that need nothing from the model but its states and predictions.
const TRAINING_FREE_EXITS: [Exit; 9] = [
    Exit::None,
    Exit::Entropy,
    Exit::Margin,
    Exit::Delta,
    Exit::Cosine,
    Exit::EntropyDiff,
    Exit::Kl,
    Exit::MinpKl,
    Exit::ArgmaxStability,
];

/// [`Depth`] on a left-to-right model, checked and with every default filled in.
#[derive(Clone, Debug)]
pub(crate) struct DepthSettings {
    pub(crate) loops: usize,
    pub(crate) min_loops: usize,
    pub(crate) exit: Exit,
    pub(crate) threshold: Option<f32>,
    pub(crate) kv: KvPolicy,
    pub(crate) init_scale: f32,
    pub(crate) warm_start: bool,
    /// Present if the request has an `exit_layer`, and so goes to the early-exit decoder.
    pub(crate) early_exit: Option<EarlyExitSettings>,
}

/// An exit within the layers of a plain model.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EarlyExitSettings {
    /// The number of layers that a confident token runs.
    pub(crate) layer: usize,
    pub(crate) rollback: Rollback,
    pub(crate) adaptive: bool,
}

impl EarlyExitSettings {
    /// Whether an early token must be checked against the whole model before it is committed.
    pub(crate) fn verifies(&self) -> bool {
        self.rollback != Rollback::Mismatch(false)
    }
}

impl DepthSettings {
    pub(super) fn resolve(
        requested: &Depth,
        effort: Option<Effort>,
        defaults: &Depth,
        model: &ModelStructure,
    ) -> Result<Self, Refusal> {
        let loops = resolve_loops(requested, effort, defaults, model)?;
        let min_loops = requested.min_loops.or(defaults.min_loops.map(|min| min.min(loops)));
        let min_loops = within("depth.min_loops", min_loops.unwrap_or(1), 1..=loops)?;
        if min_loops > 1 && model.exit_signal == TrainedExit::Router {
            return Err(Refusal::needs("depth.min_loops", "a model without a router"));
        }

        let depth = merge_with_defaults(requested, defaults, model);
        let early_exit = resolve_early_exit(&depth, model)?;
        let (exit, threshold) = resolve_exit(&depth, model)?;
        let kv_rule = resolve_kv_rule(&depth, model, exit)?;
        let sharing = resolve_plane_sharing(&depth, kv_rule, loops, exit)?;
        let prompt_kv = resolve_prompt_kv(requested, &depth, sharing)?;
        let kv = KvPolicy::new(kv_rule, sharing, prompt_kv, loops as usize);

        let warm_start = depth.warm_start.unwrap_or(false);
        for (field, is_set) in
            [("depth.init_scale", depth.init_scale.is_some()), ("depth.warm_start", warm_start)]
        {
            if is_set && !model.starts_from_noise {
                return Err(Refusal::needs(field, "a model whose loops start from noise"));
            }
        }
        if warm_start && kv.backfills() {
            return Err(Refusal::needs("depth.warm_start", "a `kv` other than backfill"));
        }
        Ok(Self {
            loops: loops as usize,
            min_loops: min_loops as usize,
            exit,
            threshold,
            kv,
            init_scale: within("depth.init_scale", depth.init_scale.unwrap_or(1.0), 0.0..=100.0)?,
            warm_start,
            early_exit,
        })
    }
}

/// The number of loops: the request's, or else its effort's share of the default, or the default.
fn resolve_loops(
    requested: &Depth,
    effort: Option<Effort>,
    defaults: &Depth,
    model: &ModelStructure,
) -> Result<u32, Refusal> {
    let effort = effort_on_loops(effort, model)?;
    let max_loops = if model.allows_extra_loops {
        LOOP_ALLOWANCE.max(4 * model.trained_loops)
    } else {
        model.trained_loops
    };
    let default_loops = defaults.loops.unwrap_or(model.trained_loops);
    let by_effort = effort.map(|effort| effort.share_of(default_loops.min(max_loops)));
    within("depth.loops", requested.loops.or(by_effort).unwrap_or(default_loops), 1..=max_loops)
}

/// The request's effort, if it may lower this model's loops.
///
/// A model with no exit signal was trained to be read after its last loop only, so fewer loops
/// would be a part of the network and not a shorter thought. Stock clients send an effort with
/// every request, so it is logged and not refused.
fn effort_on_loops(
    effort: Option<Effort>,
    model: &ModelStructure,
) -> Result<Option<Effort>, Refusal> {
    static LOGGED: Once = Once::new();
    if effort.is_some() && model.trained_loops == 1 {
        return Err(Refusal::invalid(released_field::EFFORT, "this model has no loops to vary"));
    }
    if effort.is_some() && model.exit_signal == TrainedExit::None {
        LOGGED.call_once(|| {
            tracing::warn!(
                "{} had no effect on a request: no chat template read it, and a model with no \
                 exit signal runs all its loops unless depth.loops says otherwise (this is logged \
                 once)",
                released_field::EFFORT
            );
        });
        return Ok(None);
    }
    Ok(effort)
}

/// The request's keys, with the defaults for those that it leaves out.
///
/// When a request replaces a rule, the defaults that belong to that rule are dropped too. A default
/// threshold for the gate, for instance, must not apply to a request that exits by entropy.
fn merge_with_defaults(requested: &Depth, defaults: &Depth, model: &ModelStructure) -> Depth {
    let default_exit = resolve_exit(defaults, model).ok().map(|(exit, _)| exit);
    let replaces_exit = requested.exit.is_some() && requested.exit != default_exit;
    let turns_exit_off = requested.exit == Some(Exit::None);
    let replaces_kv = requested.kv.is_some() || requested.ring.or(requested.anchor).is_some();

    let empty = Depth::default();
    let exit_defaults = if replaces_exit { &empty } else { defaults };
    let early_exit_defaults = if turns_exit_off { &empty } else { defaults };
    let kv_defaults = if replaces_kv { &empty } else { defaults };
    let default_kv_rule =
        if defaults.exit_layer.is_some() { early_exit_defaults.kv } else { kv_defaults.kv };
    Depth {
        // The defaults of these two depend on the effort, and on each other.
        loops: requested.loops,
        min_loops: requested.min_loops,
        exit: requested.exit.or(exit_defaults.exit),
        threshold: requested.threshold.or(exit_defaults.threshold),
        exit_layer: requested.exit_layer.or(early_exit_defaults.exit_layer),
        rollback: requested.rollback.or(early_exit_defaults.rollback),
        adaptive: requested.adaptive.or(early_exit_defaults.adaptive),
        kv: requested.kv.or(default_kv_rule),
        ring: requested.ring.or(kv_defaults.ring),
        anchor: requested.anchor.or(kv_defaults.anchor),
        prompt_kv: requested.prompt_kv.or(defaults.prompt_kv),
        init_scale: requested.init_scale.or(defaults.init_scale),
        warm_start: requested.warm_start.or(defaults.warm_start),
    }
}

fn resolve_early_exit(
    depth: &Depth,
    model: &ModelStructure,
) -> Result<Option<EarlyExitSettings>, Refusal> {
    let rollback = depth.rollback.unwrap_or(Rollback::Mismatch(false));
    let adaptive = depth.adaptive.unwrap_or(false);
    let Some(layer) = depth.exit_layer else {
        if rollback != Rollback::Mismatch(false) {
            return Err(Refusal::needs("depth.rollback", "`exit_layer`"));
        }
        if adaptive {
            return Err(Refusal::needs("depth.adaptive", "`exit_layer`"));
        }
        return Ok(None);
    };
    if !supports_exit_layer(model) {
        return Err(Refusal::needs("depth.exit_layer", "a model of several layers and no loops"));
    }
    if let Rollback::Surprisal(nats) = rollback {
        within("depth.rollback", nats, 0.0..=1e3)?;
    }
    let layer = within("depth.exit_layer", layer as usize, 1..=model.num_core_layers - 1)?;
    Ok(Some(EarlyExitSettings { layer, rollback, adaptive }))
}

fn has_no_loops(model: &ModelStructure) -> bool {
    model.trained_loops == 1 && !model.allows_extra_loops
}

fn supports_exit_layer(model: &ModelStructure) -> bool {
    has_no_loops(model)
        && model.num_core_layers > 1
        && model.num_prelude_layers + model.num_coda_layers == 0
}

/// The exit rule, and its threshold if it takes one.
fn resolve_exit(depth: &Depth, model: &ModelStructure) -> Result<(Exit, Option<f32>), Refusal> {
    let has_exit_layer = depth.exit_layer.is_some();
    let (family_exit, supported) = match model.exit_signal {
        _ if has_exit_layer => (Exit::Margin, vec![Exit::Margin]),
        TrainedExit::Router => (Exit::Router, vec![Exit::Router]),
        _ if has_no_loops(model) => (Exit::None, vec![Exit::None]),
        TrainedExit::Gate => {
            (Exit::Gate, [&[Exit::Gate, Exit::Weighted], &TRAINING_FREE_EXITS[..]].concat())
        }
        TrainedExit::Convergence => (Exit::Delta, TRAINING_FREE_EXITS.into()),
        TrainedExit::Entropy => (Exit::Entropy, TRAINING_FREE_EXITS.into()),
        TrainedExit::Margin => (Exit::Margin, TRAINING_FREE_EXITS.into()),
        TrainedExit::None => (Exit::None, TRAINING_FREE_EXITS.into()),
    };
    // A threshold without an `exit`, from the request or the checkpoint, picks the family's rule.
    let uses_family_exit =
        depth.threshold.or(model.gate_threshold).is_some() || supported.len() == 1;
    let exit = depth.exit.unwrap_or(if uses_family_exit { family_exit } else { Exit::None });
    let suggests_exit_layer = supports_exit_layer(model) && !has_exit_layer;
    let hint = if suggests_exit_layer { "; with `exit_layer`, margin" } else { "" };
    among("depth.exit", exit, &supported, hint)?;

    let (default_threshold, range) = match exit {
        Exit::None if depth.threshold.is_some() && supported == [Exit::None] => {
            let hint = if suggests_exit_layer { ", unless `exit_layer` is given" } else { "" };
            let reason = format!("this model has no loops to leave early{hint}");
            return Err(Refusal::invalid("depth.threshold", reason));
        }
        Exit::None | Exit::Weighted | Exit::Router if depth.threshold.is_some() => {
            let supported = comma_separated(&supported);
            let reason = format!("exit `{exit}` takes none; this model's exits are {supported}");
            return Err(Refusal::invalid("depth.threshold", reason));
        }
        Exit::None | Exit::Weighted | Exit::Router => return Ok((exit, None)),
        Exit::Gate => (model.gate_threshold.or(Some(0.5)), 0.0..=1.0),
        Exit::Margin => (Some(0.9), -1.0..=1.0),
        Exit::Delta if model.exit_signal == TrainedExit::Convergence => (Some(0.03), 0.0..=1e9),
        Exit::Entropy | Exit::Delta => (None, 0.0..=1e9),
        Exit::Cosine => (Some(1e-3), 0.0..=2.0),
        Exit::EntropyDiff | Exit::Kl => (Some(1e-3), 0.0..=1e9),
        Exit::MinpKl => (Some(1e-5), 0.0..=1e9),
        Exit::ArgmaxStability => (Some(5.0), 1.0..=1e9),
    };
    let Some(threshold) = depth.threshold.or(default_threshold) else {
        let reason = format!("exit `{exit}` has no default on this model, so give one");
        return Err(Refusal::invalid("depth.threshold", reason));
    };
    Ok((exit, Some(within("depth.threshold", threshold, range)?)))
}

fn resolve_kv_rule(depth: &Depth, model: &ModelStructure, exit: Exit) -> Result<KvRule, Refusal> {
    use KvRule::*;
    let has_exit_layer = depth.exit_layer.is_some();
    // A threshold in the checkpoint itself means what it does in training: every loop still runs.
    let skips_loops = !matches!(exit, Exit::None | Exit::Weighted)
        && (depth.exit.is_some() || depth.threshold.is_some());
    // The first rule of each list is the default, unless the next `match` says otherwise.
    let supported = match model.kv_sharing {
        _ if has_exit_layer => vec![Backfill],
        TrainedKvSharing::Gated { .. } => vec![Gated],
        _ if exit == Exit::Router => vec![Skip, Recursive, Hybrid, LastExited],
        _ if has_no_loops(model) => vec![Full],
        _ => {
            vec![Full, LastExited, Skip, Backfill, StateCopy, Last, First, Mean, Recursive, Hybrid]
        }
    };
    let default_rule = match model.kv_sharing {
        TrainedKvSharing::Recursive if supported.len() > 1 => Recursive,
        TrainedKvSharing::Hybrid if supported.len() > 1 => Hybrid,
        _ if skips_loops && supported.contains(&Backfill) && !has_exit_layer => LastExited,
        _ => supported[0],
    };
    among("depth.kv", depth.kv.unwrap_or(default_rule), &supported, "")
}

fn resolve_plane_sharing(
    depth: &Depth,
    rule: KvRule,
    loops: u32,
    exit: Exit,
) -> Result<PlaneSharing, Refusal> {
    let allows_ring =
        matches!(rule, KvRule::Full | KvRule::LastExited | KvRule::Skip) && exit != Exit::Router;
    for (field, value) in [("depth.ring", depth.ring), ("depth.anchor", depth.anchor)] {
        if value.is_some() && !allows_ring {
            let requirement = "a `kv` of full, last_exited or skip, on a model without a router";
            return Err(Refusal::needs(field, requirement));
        }
    }
    let num_planes =
        |field, count| within(field, count, 1..=u32::MAX).map(|count| count.min(loops) as usize);
    Ok(match (depth.ring, depth.anchor) {
        (Some(_), Some(_)) => return Err(Refusal::needs("depth.anchor", "no `ring` beside it")),
        (Some(ring), None) => PlaneSharing::Ring(num_planes("depth.ring", ring)?),
        (None, Some(anchor)) => PlaneSharing::Anchor(num_planes("depth.anchor", anchor)?),
        (None, None) => match rule {
            KvRule::Last => PlaneSharing::Ring(1),
            KvRule::First | KvRule::Mean => PlaneSharing::Summary,
            KvRule::Gated | KvRule::Recursive => PlaneSharing::Always,
            _ => PlaneSharing::None,
        },
    })
}

/// Where there is nothing to collapse, a `prompt_kv` in the request is refused, while one that
/// `merged` has from the defaults just does not apply.
fn resolve_prompt_kv(
    requested: &Depth,
    merged: &Depth,
    sharing: PlaneSharing,
) -> Result<PromptKv, Refusal> {
    if matches!(sharing, PlaneSharing::None | PlaneSharing::Always) {
        if requested.prompt_kv.is_some() {
            let requirement = "`ring`, `anchor`, or a `kv` of last, first or mean";
            return Err(Refusal::needs("depth.prompt_kv", requirement));
        }
        return Ok(PromptKv::Keep);
    }
    let has_ring_or_anchor = merged.ring.or(merged.anchor).is_some();
    Ok(merged.prompt_kv.unwrap_or(if has_ring_or_anchor {
        PromptKv::Collapse
    } else {
        PromptKv::Keep
    }))
}
