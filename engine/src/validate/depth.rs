//! From the `depth` controls, the operator's defaults and the model, to the rules of one request.

use std::sync::Once;

use gyre_kernels::KvLayout;
use gyre_models::{ModelStructure, TrainedExit, TrainedKvSharing};

use super::checks::{among, comma_separated, refuse_unless, within};
use super::released_field;
use crate::kv::Sharing;
use crate::{Depth, Effort, Exit, KvRule, PromptKv, Refusal, Rollback};

/// A model may be asked for four times its trained loops, or this many if that is more.
const LOOP_ALLOWANCE: u32 = 64;

/// `Depth`, checked and with nothing left out.
#[derive(Clone, Debug)]
pub(crate) struct DepthSettings {
    pub(crate) loops: usize,
    pub(crate) min_loops: usize,
    pub(crate) exit: Exit,
    pub(crate) threshold: Option<f32>,
    pub(crate) kv: KvRule,
    pub(crate) sharing: Sharing,
    /// The prompt's planes are shared too, once it is done.
    pub(crate) collapse: bool,
    pub(crate) init_scale: f32,
    pub(crate) warm_start: bool,
    /// The request is for FREE's decoder.
    pub(crate) early_exit: Option<EarlyExitSettings>,
}

/// An exit within the layers of a plain model.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EarlyExitSettings {
    pub(crate) layer: usize,
    pub(crate) rollback: Rollback,
    pub(crate) adaptive: bool,
}

impl DepthSettings {
    pub(crate) fn resolve(
        asked: &Depth,
        effort: Option<Effort>,
        defaults: &Depth,
        model: &ModelStructure,
    ) -> Result<Self, Refusal> {
        let depth = overlay(asked, defaults, model);
        let effort = effort_on_loops(effort, model)?;
        let most = if model.allows_extra_loops {
            LOOP_ALLOWANCE.max(4 * model.trained_loops)
        } else {
            model.trained_loops
        };
        let usual = defaults.loops.unwrap_or(model.trained_loops).min(most);
        let loops = asked.loops.or(effort.map(|effort| effort.share_of(usual))).or(defaults.loops);
        let loops = within("depth.loops", loops.unwrap_or(model.trained_loops), 1..=most)?;
        let min_loops = asked.min_loops.or(defaults.min_loops.map(|least| least.min(loops)));
        let min_loops = within("depth.min_loops", min_loops.unwrap_or(1), 1..=loops)?;
        refuse_unless(
            "depth.min_loops",
            min_loops > 1,
            model.exit_signal != TrainedExit::Router,
            "a model without a router",
        )?;

        let shallow = shallow(&depth, model)?;
        let (exit, threshold) = exit(&depth, model, shallow.is_some())?;
        let kv = kv(&depth, model, exit, shallow.is_some())?;
        let sharing = sharing(&depth, kv, loops, exit)?;
        let collapsible = !matches!(sharing, Sharing::None | Sharing::Always);
        refuse_unless(
            "depth.prompt_kv",
            asked.prompt_kv.is_some(),
            collapsible,
            "`ring`, `anchor`, or a `kv` of last, first or mean",
        )?;
        let ringed = depth.ring.or(depth.anchor).is_some();
        let collapse =
            collapsible && depth.prompt_kv.map_or(ringed, |rule| rule == PromptKv::Collapse);

        let warm_start = depth.warm_start.unwrap_or(false);
        for (field, set) in
            [("depth.init_scale", depth.init_scale.is_some()), ("depth.warm_start", warm_start)]
        {
            refuse_unless(
                field,
                set,
                model.starts_from_noise,
                "a model whose loops start from noise",
            )?;
        }
        refuse_unless(
            "depth.warm_start",
            warm_start,
            kv != KvRule::Backfill,
            "a `kv` other than backfill",
        )?;
        let init_scale = within("depth.init_scale", depth.init_scale.unwrap_or(1.0), 0.0..=100.0)?;
        let (loops, min_loops) = (loops as usize, min_loops as usize);
        Ok(Self {
            loops,
            min_loops,
            exit,
            threshold,
            kv,
            sharing,
            collapse,
            init_scale,
            warm_start,
            early_exit: shallow,
        })
    }

    /// KV pages that are enough for a prompt and an output of these lengths.
    pub(crate) fn pages(
        &self,
        model: &ModelStructure,
        layout: KvLayout,
        prompt: usize,
        output: usize,
    ) -> usize {
        // The last token is never fed back.
        let fed = prompt + output.saturating_sub(1);
        let pages = |layers: usize, tokens: usize| {
            if layers == 0 { 0 } else { tokens.div_ceil(layout.slots_per_page(layers)) }
        };
        let growing =
            (0..self.loops).filter(|&lap| self.sharing.home(lap, self.loops) == lap).count();
        let (at_first, at_last) =
            (pages(model.num_core_layers, prompt), pages(model.num_core_layers, fed));
        let core = match self.sharing {
            Sharing::Always => at_last,
            _ if self.collapse => (self.loops * at_first).max(growing * at_last),
            _ => (self.loops - growing) * at_first + growing * at_last,
        };
        core + pages(model.num_core_layers, self.sharing.scratch(self.loops))
            + pages(model.num_prelude_layers, fed)
            + pages(model.num_coda_layers, fed)
    }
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
                "reasoning_effort had no effect on a request: no chat template read it, and a \
                 model with no exit signal runs all its loops unless depth.loops says otherwise \
                 (this is logged once)"
            );
        });
        return Ok(None);
    }
    Ok(effort)
}

/// The request's keys over the operator's. A default that belongs to a rule which the request has
/// replaced goes with that rule.
fn overlay(asked: &Depth, defaults: &Depth, model: &ModelStructure) -> Depth {
    let none = Depth::default();
    let usual = exit(defaults, model, defaults.exit_layer.is_some()).ok().map(|(exit, _)| exit);
    let exit = if asked.exit.is_some() && asked.exit != usual { &none } else { defaults };
    let shallow = if asked.exit == Some(Exit::None) { &none } else { defaults };
    let planes =
        if asked.kv.is_some() || asked.ring.or(asked.anchor).is_some() { &none } else { defaults };
    Depth {
        exit: asked.exit.or(exit.exit),
        threshold: asked.threshold.or(exit.threshold),
        exit_layer: asked.exit_layer.or(shallow.exit_layer),
        rollback: asked.rollback.or(shallow.rollback),
        adaptive: asked.adaptive.or(shallow.adaptive),
        kv: asked.kv.or(if defaults.exit_layer.is_some() { shallow.kv } else { planes.kv }),
        ring: asked.ring.or(planes.ring),
        anchor: asked.anchor.or(planes.anchor),
        prompt_kv: asked.prompt_kv.or(defaults.prompt_kv),
        init_scale: asked.init_scale.or(defaults.init_scale),
        warm_start: asked.warm_start.or(defaults.warm_start),
        ..asked.clone()
    }
}

fn shallow(depth: &Depth, model: &ModelStructure) -> Result<Option<EarlyExitSettings>, Refusal> {
    let (rollback, adaptive) =
        (depth.rollback.unwrap_or(Rollback::Mismatch(false)), depth.adaptive.unwrap_or(false));
    refuse_unless(
        "depth.rollback",
        rollback != Rollback::Mismatch(false),
        depth.exit_layer.is_some(),
        "`exit_layer`",
    )?;
    refuse_unless("depth.adaptive", adaptive, depth.exit_layer.is_some(), "`exit_layer`")?;
    let Some(layer) = depth.exit_layer else { return Ok(None) };
    refuse_unless(
        "depth.exit_layer",
        true,
        is_plain(model),
        "a model of several layers and no loops",
    )?;
    if let Rollback::Surprisal(nats) = rollback {
        within("depth.rollback", nats, 0.0..=1e3)?;
    }
    let layer = within("depth.exit_layer", layer as usize, 1..=model.num_core_layers - 1)?;
    Ok(Some(EarlyExitSettings { layer, rollback, adaptive }))
}

fn is_plain(model: &ModelStructure) -> bool {
    model.trained_loops == 1
        && !model.allows_extra_loops
        && model.num_core_layers > 1
        && model.num_prelude_layers + model.num_coda_layers == 0
}

fn exit(
    depth: &Depth,
    model: &ModelStructure,
    shallow: bool,
) -> Result<(Exit, Option<f32>), Refusal> {
    use Exit::*;
    const GENERAL: [Exit; 9] =
        [None, Entropy, Margin, Delta, Cosine, EntropyDiff, Kl, MinpKl, ArgmaxStability];
    let (own, supported) = match model.exit_signal {
        _ if shallow => (Margin, vec![Margin]),
        TrainedExit::Router => (Router, vec![Router]),
        _ if model.trained_loops == 1 && !model.allows_extra_loops => (None, vec![None]),
        TrainedExit::Gate => (Gate, [&[Gate, Weighted], &GENERAL[..]].concat()),
        TrainedExit::Convergence => (Delta, GENERAL.into()),
        TrainedExit::Entropy => (Entropy, GENERAL.into()),
        TrainedExit::Margin => (Margin, GENERAL.into()),
        TrainedExit::None => (None, GENERAL.into()),
    };
    let wanted = depth.threshold.or(model.gate_threshold).is_some() || supported.len() == 1;
    let exit = depth.exit.unwrap_or(if wanted { own } else { None });
    let hint = if is_plain(model) && !shallow { "; with `exit_layer`, margin" } else { "" };
    among("depth.exit", exit, &supported, hint)?;

    let (default, range) = match exit {
        None if depth.threshold.is_some() && supported == [None] => {
            let hint = if hint.is_empty() { "" } else { ", unless `exit_layer` is given" };
            let reason = format!("this model has no loops to leave early{hint}");
            return Err(Refusal::invalid("depth.threshold", reason));
        }
        None | Weighted | Router if depth.threshold.is_some() => {
            let reason = format!(
                "exit `{exit}` takes none; this model's exits are {}",
                comma_separated(&supported)
            );
            return Err(Refusal::invalid("depth.threshold", reason));
        }
        None | Weighted | Router => return Ok((exit, Option::None)),
        Gate => (model.gate_threshold.or(Some(0.5)), 0.0..=1.0),
        Margin => (Some(0.9), -1.0..=1.0),
        Delta if model.exit_signal == TrainedExit::Convergence => (Some(0.03), 0.0..=1e9),
        Entropy | Delta => (Option::None, 0.0..=1e9),
        Cosine => (Some(1e-3), 0.0..=2.0),
        EntropyDiff | Kl => (Some(1e-3), 0.0..=1e9),
        MinpKl => (Some(1e-5), 0.0..=1e9),
        ArgmaxStability => (Some(5.0), 1.0..=1e9),
    };
    let missing = || {
        Refusal::invalid(
            "depth.threshold",
            format!("exit `{exit}` has no default on this model, so give one"),
        )
    };
    let threshold = depth.threshold.or(default).ok_or_else(missing)?;
    Ok((exit, Some(within("depth.threshold", threshold, range)?)))
}

fn kv(depth: &Depth, model: &ModelStructure, exit: Exit, shallow: bool) -> Result<KvRule, Refusal> {
    use KvRule::*;
    // A threshold in the checkpoint itself means what it does in training: every loop still runs.
    let leaves = !matches!(exit, Exit::None | Exit::Weighted)
        && (depth.exit.is_some() || depth.threshold.is_some());
    let supported = match model.kv_sharing {
        _ if shallow => vec![Backfill],
        TrainedKvSharing::Gated { .. } => vec![Gated],
        _ if exit == Exit::Router => vec![Skip, Recursive, Hybrid, LastExited],
        _ if model.trained_loops == 1 && !model.allows_extra_loops => vec![Full],
        _ => {
            vec![Full, LastExited, Skip, Backfill, StateCopy, Last, First, Mean, Recursive, Hybrid]
        }
    };
    let default = match model.kv_sharing {
        TrainedKvSharing::Recursive if supported.len() > 1 => Recursive,
        TrainedKvSharing::Hybrid if supported.len() > 1 => Hybrid,
        _ if leaves && supported.contains(&Backfill) && !shallow => LastExited,
        _ => supported[0],
    };
    among("depth.kv", depth.kv.unwrap_or(default), &supported, "")
}

fn sharing(depth: &Depth, kv: KvRule, loops: u32, exit: Exit) -> Result<Sharing, Refusal> {
    let ringable =
        matches!(kv, KvRule::Full | KvRule::LastExited | KvRule::Skip) && exit != Exit::Router;
    for (field, set) in
        [("depth.ring", depth.ring.is_some()), ("depth.anchor", depth.anchor.is_some())]
    {
        refuse_unless(
            field,
            set,
            ringable,
            "a `kv` of full, last_exited or skip, on a model without a router",
        )?;
    }
    refuse_unless(
        "depth.anchor",
        depth.anchor.is_some(),
        depth.ring.is_none(),
        "no `ring` beside it",
    )?;
    let planes = |field, planes| {
        within(field, planes, 1..=u32::MAX).map(|planes| planes.min(loops) as usize)
    };
    Ok(match (kv, depth.ring, depth.anchor) {
        (_, Some(ring), _) => Sharing::Ring(planes("depth.ring", ring)?),
        (_, _, Some(anchor)) => Sharing::Anchor(planes("depth.anchor", anchor)?),
        (KvRule::Last, ..) => Sharing::Ring(1),
        (KvRule::First | KvRule::Mean, ..) => Sharing::Summary,
        (KvRule::Gated | KvRule::Recursive, ..) => Sharing::Always,
        _ => Sharing::None,
    })
}
