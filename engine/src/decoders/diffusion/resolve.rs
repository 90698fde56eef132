//! From a request to its [`DiffusionSettings`]. The request's own `diffusion` keys come first, then
//! those of `gyre.json`, then the preset's, and last the way that the model's authors sample it.

use gyre_models::{DenoiserConfig, DiffusionDefaults, Visibility};

use super::depth::CanvasDepth;
use super::length::TYPICAL_CANVAS;
use super::reveal_rule::RevealRule;
use super::settings::{DiffusionSettings, MAX_STEPS, MaskWindow};
use super::{constrained, is_block_causal, preset};
use crate::validate::{RequestValidator, among, refuse_unless, within};
use crate::{Cache, Diffusion, Eos, Method, Policy, Refusal, Request, Reveal, Scores};

const MAX_BEAMS: u32 = 16;

impl DiffusionSettings {
    /// The settings for a reply of `max_tokens`, checked for conflicts.
    pub(crate) fn resolve(
        request: &Request,
        max_tokens: usize,
        validator: &RequestValidator,
        model: &DenoiserConfig,
    ) -> Result<Self, Refusal> {
        let settings = Self::resolve_unchecked(request, validator, model)?;
        settings.check_conflicts(request, max_tokens, model)?;
        Ok(settings)
    }

    /// The settings before the reply's length is known, which depends on the pages that they need.
    /// The caller must [check them for conflicts](Self::check_conflicts) once it knows the length.
    pub(super) fn resolve_unchecked(
        request: &Request,
        validator: &RequestValidator,
        model: &DenoiserConfig,
    ) -> Result<Self, Refusal> {
        // On a model without loops, effort sets the number of steps.
        let effort = request.effort.filter(|_| validator.structure.trained_loops == 1);
        let defaults = match request.constraint {
            Some(_) => &constrained::defaults(&validator.diffusion_defaults, effort),
            None => &validator.diffusion_defaults,
        };
        let depth = CanvasDepth::resolve(request, validator, model)?;
        let keys = with_defaults(&request.diffusion, defaults);
        let keys = preset::fill_in(keys, request, depth, validator, model);

        let is_scoring = !request.forced.is_empty();
        let duel = keys.duel == Some(true) || keys.policy == Some(Policy::Duel);
        refuse_unless("diffusion.policy", duel, keys.duel != Some(false), "`duel` to be true")?;
        let exact_likelihood = request.method == Method::Exact && (is_scoring || duel);

        let needs = OrderNeeds {
            has_step_budget: keys.steps.is_some() || effort.is_some(),
            has_beams: keys.beams.is_some_and(|beams| beams > 1),
            exact_likelihood,
        };
        let reveal = resolve_reveal(&keys, needs, model.defaults);
        let max_canvas = resolve_max_canvas(&keys, request, model)?;
        let is_open_ended = request.max_tokens.is_none() && !is_scoring;
        let step_budget_tokens = max_canvas.or(is_open_ended.then_some(TYPICAL_CANVAS));
        let default_scores = if model.ranks_by_processed_scores && !exact_likelihood {
            Scores::Processed
        } else {
            Scores::Raw
        };
        let steps = keys.steps.map(|steps| within("diffusion.steps", steps, 1..=MAX_STEPS));
        let order_noise = keys.order_noise.unwrap_or(0.0);
        let num_samples = keys.samples.unwrap_or(128);
        let settings = Self {
            policy: resolve_policy(keys.policy, reveal, needs, model.defaults),
            reveal_rule: resolve_reveal_rule(&keys, reveal, model.defaults)?,
            steps: steps.transpose()?,
            effort,
            step_budget_tokens: step_budget_tokens.filter(|_| is_block_causal(model)),
            block_len: resolve_block_len(keys.block, request.method, model)?,
            max_canvas,
            cache: resolve_cache(keys.cache, depth, model)?,
            cfg_scale: within("diffusion.guidance", keys.guidance.unwrap_or(0.0), 0.0..=100.0)?,
            order_noise: within("diffusion.order_noise", order_noise, 0.0..=1e3)?.into(),
            scores: keys.scores.unwrap_or(default_scores),
            eos: keys.eos.unwrap_or(Eos::Ordinary),
            exact_likelihood,
            num_beams: within("diffusion.beams", keys.beams.unwrap_or(1), 1..=MAX_BEAMS)? as usize,
            mask_window: resolve_mask_window(&keys, model)?,
            num_elbo_samples: within("diffusion.samples", num_samples, 1..=MAX_STEPS)? as usize,
            depth,
        };
        let sets_samples = request.diffusion.samples.is_some();
        let is_elbo = request.method == Method::Elbo;
        refuse_unless("diffusion.samples", sets_samples, is_elbo, "the `method` elbo")?;
        Ok(settings)
    }
}

/// The request's keys, with the defaults where it has none. The keys that say how many positions a
/// step reveals only make sense together, so a request that sets one inherits none of them.
fn with_defaults(asked: &Diffusion, defaults: &Diffusion) -> Diffusion {
    let count_keys = if asked.sets_count() { asked } else { defaults };
    Diffusion {
        policy: asked.policy.or(defaults.policy),
        reveal: count_keys.reveal,
        steps: count_keys.steps,
        tokens_per_step: count_keys.tokens_per_step,
        threshold: count_keys.threshold,
        kl_threshold: asked.kl_threshold.or(count_keys.kl_threshold),
        kl_history: asked.kl_history.or(count_keys.kl_history),
        block: asked.block.or(defaults.block),
        canvas: asked.canvas.or(defaults.canvas),
        cache: asked.cache.or(defaults.cache),
        guidance: asked.guidance.or(defaults.guidance),
        order_noise: asked.order_noise.or(defaults.order_noise),
        scores: asked.scores.or(defaults.scores),
        eos: asked.eos.or(defaults.eos),
        duel: asked.duel.or(defaults.duel),
        beams: asked.beams.or(defaults.beams),
        latent_tokens: asked.latent_tokens.or(defaults.latent_tokens),
        candidates: asked.candidates.or(defaults.candidates),
        samples: asked.samples.or(defaults.samples),
    }
}

/// What a request needs of the order of reveals. A model's default gives way if it cannot meet
/// that.
#[derive(Clone, Copy)]
struct OrderNeeds {
    /// `steps` or `effort` is set, which a confidence threshold would ignore.
    has_step_budget: bool,
    /// Beams stay in step only if each reveals as many positions as the others.
    has_beams: bool,
    /// An exact likelihood rules out a random order.
    exact_likelihood: bool,
}

fn resolve_reveal(keys: &Diffusion, needs: OrderNeeds, defaults: DiffusionDefaults) -> Reveal {
    let may_be_random = !needs.exact_likelihood && !needs.has_beams && keys.policy.is_none();
    keys.reveal.unwrap_or(match defaults {
        _ if keys.tokens_per_step.is_some() => Reveal::Fixed,
        _ if keys.threshold.is_some() => Reveal::Threshold,
        DiffusionDefaults::Threshold if !needs.has_step_budget && !needs.has_beams => {
            Reveal::Threshold
        }
        DiffusionDefaults::Ancestral if may_be_random => Reveal::Ancestral,
        DiffusionDefaults::EntropyTimestep => Reveal::Timestep,
        _ => Reveal::Even,
    })
}

fn resolve_policy(
    asked: Option<Policy>,
    reveal: Reveal,
    needs: OrderNeeds,
    defaults: DiffusionDefaults,
) -> Policy {
    let authors_use_random_order =
        matches!(defaults, DiffusionDefaults::FirstHitting | DiffusionDefaults::Ancestral);
    let prefers_random = match reveal {
        Reveal::Ancestral => true,
        Reveal::Even | Reveal::Fixed | Reveal::Timestep => authors_use_random_order,
        Reveal::Threshold | Reveal::Factor | Reveal::Klass => false,
    };
    match asked {
        Some(Policy::Duel) => Policy::Confidence,
        Some(policy) => policy,
        None if prefers_random && !needs.exact_likelihood => Policy::Random,
        None if defaults == DiffusionDefaults::EntropyTimestep && reveal == Reveal::Timestep => {
            Policy::Entropy
        }
        None => Policy::Confidence,
    }
}

/// Gives `reveal` its parameters, and refuses the parameters of other rules.
fn resolve_reveal_rule(
    keys: &Diffusion,
    reveal: Reveal,
    defaults: DiffusionDefaults,
) -> Result<RevealRule, Refusal> {
    let is_fixed = reveal == Reveal::Fixed;
    let is_klass = reveal == Reveal::Klass;
    let has_threshold = matches!(reveal, Reveal::Threshold | Reveal::Factor | Reveal::Klass);
    let threshold_rules = "a `reveal` of threshold, factor or klass";
    for (field, is_set, applies, requirement) in [
        (
            "diffusion.tokens_per_step",
            keys.tokens_per_step.is_some(),
            is_fixed,
            "the `reveal` fixed",
        ),
        ("diffusion.threshold", keys.threshold.is_some(), has_threshold, threshold_rules),
        ("diffusion.kl_threshold", keys.kl_threshold.is_some(), is_klass, "the `reveal` klass"),
        ("diffusion.kl_history", keys.kl_history.is_some(), is_klass, "the `reveal` klass"),
    ] {
        refuse_unless(field, is_set, applies, requirement)?;
    }

    let threshold_or = |default| {
        within("diffusion.threshold", keys.threshold.unwrap_or(default), 0.0..=1e3).map(f64::from)
    };
    Ok(match reveal {
        Reveal::Even => RevealRule::Even,
        Reveal::Timestep => RevealRule::Timestep,
        Reveal::Ancestral => RevealRule::Ancestral,
        Reveal::Fixed => {
            let count = keys.tokens_per_step.unwrap_or(1);
            RevealRule::Fixed(within("diffusion.tokens_per_step", count, 1..=u32::MAX)? as usize)
        }
        Reveal::Threshold => {
            let default = if defaults == DiffusionDefaults::Threshold { 0.85 } else { 0.9 };
            RevealRule::Threshold(threshold_or(default)?)
        }
        Reveal::Factor => RevealRule::Factor(threshold_or(1.0)?),
        Reveal::Klass => {
            let kl_threshold = keys.kl_threshold.unwrap_or(0.01);
            let kl_history = keys.kl_history.unwrap_or(2);
            RevealRule::Klass {
                min_confidence: threshold_or(0.9)?,
                max_divergence: within("diffusion.kl_threshold", kl_threshold, 0.0..=1e3)?,
                min_stable_steps: within("diffusion.kl_history", kl_history, 1..=MAX_STEPS)?,
            }
        }
    })
}

fn resolve_block_len(
    asked: Option<u32>,
    method: Method,
    model: &DenoiserConfig,
) -> Result<usize, Refusal> {
    const WHOLE_CANVAS: usize = u32::MAX as usize;
    let (default, range) = match (model.visibility, method, model.defaults) {
        (Visibility::Blocks { size, .. }, ..) => (size, size..=size),
        (_, Method::Oracle, _) => (4, 1..=WHOLE_CANVAS),
        (_, Method::Exact, DiffusionDefaults::Blockwise) => (32, 1..=WHOLE_CANVAS),
        _ => (WHOLE_CANVAS, 1..=WHOLE_CANVAS),
    };
    within("diffusion.block", asked.map_or(default, |block| block as usize), range)
}

fn resolve_max_canvas(
    keys: &Diffusion,
    request: &Request,
    model: &DenoiserConfig,
) -> Result<Option<usize>, Refusal> {
    let Some(canvas) = keys.canvas else { return Ok(None) };
    let canvas = within("diffusion.canvas", canvas, 1..=u32::MAX)? as usize;
    if let Visibility::Blocks { size, .. } = model.visibility
        && canvas < size
    {
        let requirement =
            format!("to be at least {size}, as this model fills a whole block at a time");
        return Err(Refusal::needs("diffusion.canvas", &requirement));
    }
    // The gaps of an infilling request have exact lengths, so a default canvas does not apply.
    let applies = request.known.is_empty() || request.diffusion.canvas.is_some();
    Ok(applies.then_some(canvas))
}

fn resolve_cache(
    asked: Option<Cache>,
    depth: CanvasDepth,
    model: &DenoiserConfig,
) -> Result<Cache, Refusal> {
    // The first of these is the default.
    let supported: &[_] = match model.visibility {
        // A pass that exits early writes no entries for its later loops, which the next may need.
        _ if depth.is_adaptive() => &[Cache::None],
        Visibility::Full => &[Cache::None, Cache::Prefix, Cache::Dual],
        Visibility::Blocks { .. } | Visibility::Causal => &[Cache::Exact, Cache::None],
        Visibility::Independent | Visibility::SemiCausal => &[Cache::None],
    };
    let hint = if depth.is_adaptive() { " at an adaptive depth" } else { "" };
    among("diffusion.cache", asked.unwrap_or(supported[0]), supported, hint)
}

fn resolve_mask_window(
    keys: &Diffusion,
    model: &DenoiserConfig,
) -> Result<Option<MaskWindow>, Refusal> {
    let has_window = match model.visibility {
        Visibility::Full | Visibility::Blocks { .. } => keys.latent_tokens.is_some(),
        // These models are trained on passes that hold only some of the masks.
        Visibility::Independent | Visibility::SemiCausal | Visibility::Causal => true,
    };
    let num_latent = keys.latent_tokens.unwrap_or(0) as usize;
    let may_reorder_rows = !is_block_causal(model) && !model.shift;
    refuse_unless(
        "diffusion.latent_tokens",
        keys.latent_tokens.is_some(),
        may_reorder_rows,
        "a model with neither blocks nor a shift",
    )?;
    refuse_unless(
        "diffusion.latent_tokens",
        num_latent > 0,
        model.visibility != Visibility::Independent,
        "a model whose masks see each other",
    )?;
    refuse_unless(
        "diffusion.candidates",
        keys.candidates.is_some(),
        has_window,
        "`latent_tokens`",
    )?;
    let num_candidates =
        within("diffusion.candidates", keys.candidates.unwrap_or(8), 1..=u32::MAX)? as usize;
    Ok(has_window.then_some(MaskWindow { num_candidates, num_latent }))
}
