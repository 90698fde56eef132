//! The rules of one request. Its own `diffusion` keys come first, then those of `gyre.json`, then
//! the preset's, and last the family's custom.

use gyre_kernels::KvLayout;
use gyre_models::{DenoiserConfig, DiffusionDefaults, ModelStructure, Visibility};

use super::count::Count;
use super::length::USUAL_CANVAS;
use super::loops::Loops;
use super::{guided, preset};
use crate::validate::{RequestValidator, among, refuse_unless, within};
use crate::{Cache, Diffusion, Effort, Eos, Method, Policy, Refusal, Request, Reveal, Scores};

const MAX_STEPS: u32 = 1 << 16;
const MAX_BEAMS: u32 = 16;

/// `Diffusion`, checked and with nothing left out.
#[derive(Clone, Debug)]
pub(crate) struct DiffusionSettings {
    pub(super) policy: Policy,
    pub(super) count: Count,
    /// The steps of each canvas. Without them there is one for each gap, or `effort`'s share of that.
    pub(super) steps: Option<u32>,
    pub(super) effort: Option<Effort>,
    /// On a block-causal model, the gaps that share the steps, if not all do.
    pub(super) steps_span: Option<usize>,
    pub(super) block: usize,
    /// The most masks at a time. Where it is set, `max_tokens` is a mere cap.
    pub(super) canvas: Option<usize>,
    pub(super) cache: Cache,
    pub(super) guidance: f32,
    pub(super) order_noise: f64,
    pub(super) scores: Scores,
    pub(super) eos: Eos,
    /// The order depends on nothing but the tokens revealed so far.
    pub(super) exact: bool,
    pub(super) beams: usize,
    pub(super) latent: Option<Latent>,
    pub(super) samples: usize,
    pub(super) depth: Loops,
}

/// The masks in a pass that leaves the others out.
#[derive(Clone, Copy, Debug)]
pub(super) struct Latent {
    pub(super) tokens: usize,
    pub(super) candidates: usize,
}

impl DiffusionSettings {
    /// The rules for a reply of this many tokens.
    pub(crate) fn resolve(
        request: &Request,
        max_tokens: usize,
        validator: &RequestValidator,
        model: &DenoiserConfig,
    ) -> Result<Self, Refusal> {
        let rules = Self::for_any_length(request, validator, model)?;
        rules.check(request, max_tokens, model)?;
        Ok(rules)
    }

    /// The rules before the reply's length is known, which depends on the pages that they need.
    /// They are still to be [checked](Self::check) for conflicts.
    pub(super) fn for_any_length(
        request: &Request,
        validator: &RequestValidator,
        model: &DenoiserConfig,
    ) -> Result<Self, Refusal> {
        // Where there are no loops to vary, effort is the share of one step for each token.
        let effort = request.effort.filter(|_| validator.structure.trained_loops == 1);
        let guided = request
            .constraint
            .as_ref()
            .map(|_| guided::defaults(&validator.diffusion_defaults, effort.is_some()));
        let asked =
            overlay(&request.diffusion, guided.as_ref().unwrap_or(&validator.diffusion_defaults));
        let depth = Loops::resolve(request, validator, model)?;
        let asked = preset::fill_in(asked, request, depth, validator, model);
        let (method, scoring) = (request.method, !request.forced.is_empty());
        let duel = asked.duel.unwrap_or(false) || asked.policy == Some(Policy::Duel);
        refuse_unless("diffusion.policy", duel, asked.duel != Some(false), "`duel` to be true")?;
        let exact = method == Method::Exact && (scoring || duel);

        let stepped = asked.steps.is_some() || effort.is_some();
        let (policy, reveal) = pairing(&asked, stepped, exact, model.defaults);
        let canvas = canvas(&asked, request, model)?;
        let open_ended = request.max_tokens.is_none() && !scoring;
        let block_causal = matches!(model.visibility, Visibility::Blocks { .. });
        let usual = if model.defaults == DiffusionDefaults::Dream && !exact {
            Scores::Processed
        } else {
            Scores::Raw
        };
        let rules = Self {
            policy,
            count: count(&asked, reveal, model.defaults)?,
            steps: asked
                .steps
                .map(|steps| within("diffusion.steps", steps, 1..=MAX_STEPS))
                .transpose()?,
            effort,
            steps_span: canvas.or(open_ended.then_some(USUAL_CANVAS)).filter(|_| block_causal),
            block: block(asked.block, method, model)?,
            canvas,
            cache: cache(asked.cache, depth, model)?,
            guidance: within("diffusion.guidance", asked.guidance.unwrap_or(0.0), 0.0..=100.0)?,
            order_noise: within(
                "diffusion.order_noise",
                asked.order_noise.unwrap_or(0.0),
                0.0..=1e3,
            )?
            .into(),
            scores: asked.scores.unwrap_or(usual),
            eos: asked.eos.unwrap_or(Eos::Ordinary),
            exact,
            beams: within("diffusion.beams", asked.beams.unwrap_or(1), 1..=MAX_BEAMS)? as usize,
            latent: latent(&asked, model)?,
            samples: within("diffusion.samples", asked.samples.unwrap_or(128), 1..=MAX_STEPS)?
                as usize,
            depth,
        };
        let sampled = request.diffusion.samples.is_some();
        refuse_unless("diffusion.samples", sampled, method == Method::Elbo, "the `method` elbo")?;
        Ok(rules)
    }

    /// The most gaps on one canvas. A block-causal model holds the masks of just one block at a time,
    /// so it writes its whole reply on one canvas.
    pub(super) fn canvas_limit(&self, model: &DenoiserConfig) -> Option<usize> {
        self.canvas.filter(|_| !matches!(model.visibility, Visibility::Blocks { .. }))
    }

    /// How many of a canvas's `gaps` the steps are given for.
    pub(super) fn span(&self, gaps: usize) -> usize {
        self.steps_span.map_or(gaps, |span| span.min(gaps))
    }

    /// The steps of a block of `len` gaps, on a canvas of `gaps`. Blocks share steps by length.
    pub(super) fn block_steps(&self, len: usize, gaps: usize) -> usize {
        let span = self.span(gaps);
        let one_each = span.clamp(1, MAX_STEPS as usize) as u32;
        let by_effort = self.effort.map(|effort| effort.share_of(one_each));
        (self.steps.or(by_effort).unwrap_or(one_each) as usize * len).div_ceil(span)
    }

    /// The same model, revealing one token at a time from the left.
    pub(super) fn left_to_right(&self) -> Self {
        Self {
            policy: Policy::LeftToRight,
            count: Count::Fixed(1),
            cache: if self.is_approximate() { Cache::None } else { self.cache },
            guidance: 0.0,
            order_noise: 0.0,
            scores: Scores::Raw,
            eos: Eos::Ordinary,
            exact: true,
            beams: 1,
            ..self.clone()
        }
    }

    pub(super) fn is_approximate(&self) -> bool {
        matches!(self.cache, Cache::Prefix | Cache::Dual)
    }

    /// With guidance, a canvas has a twin without the prompt.
    pub(super) fn sides(&self) -> usize {
        1 + usize::from(self.guidance > 0.0)
    }

    /// Slots in a page, for the prelude's plane, each loop's and the coda's; `None` where there are
    /// no layers. Without a cache no entry outlives its layer, so all layers of all loops take
    /// turns in one plane.
    pub(super) fn planes(&self, model: &ModelStructure, layout: KvLayout) -> Vec<Option<usize>> {
        if self.cache == Cache::None {
            return vec![Some(layout.slots_per_page(1))];
        }
        let layers = [
            vec![model.num_prelude_layers],
            vec![model.num_core_layers; self.depth.most],
            vec![model.num_coda_layers],
        ];
        layers
            .concat()
            .into_iter()
            .map(|layers| (layers > 0).then(|| layout.slots_per_page(layers)))
            .collect()
    }

    /// KV pages that are enough for a canvas of this length.
    pub(super) fn pages(&self, model: &ModelStructure, layout: KvLayout, len: usize) -> usize {
        let planes = self.planes(model, layout).into_iter().flatten();
        self.beams * self.sides() * planes.map(|slots| len.div_ceil(slots)).sum::<usize>()
    }
}

/// The request's keys over the operator's. The keys of a count go together.
fn overlay(asked: &Diffusion, defaults: &Diffusion) -> Diffusion {
    let count = if asked.sets_count() { asked } else { defaults };
    Diffusion {
        policy: asked.policy.or(defaults.policy),
        reveal: count.reveal,
        steps: count.steps,
        tokens_per_step: count.tokens_per_step,
        threshold: count.threshold,
        kl_threshold: asked.kl_threshold.or(count.kl_threshold),
        kl_history: asked.kl_history.or(count.kl_history),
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

/// The policy and the count. Chance is a default only where no exact likelihood is wanted.
fn pairing(
    asked: &Diffusion,
    stepped: bool,
    exact: bool,
    custom: DiffusionDefaults,
) -> (Policy, Reveal) {
    let searched = asked.beams.is_some_and(|beams| beams > 1);
    let reveal = asked.reveal.unwrap_or(match custom {
        _ if asked.tokens_per_step.is_some() => Reveal::Fixed,
        _ if asked.threshold.is_some() => Reveal::Threshold,
        DiffusionDefaults::Threshold if !stepped && !searched => Reveal::Threshold,
        DiffusionDefaults::Ancestral if !exact && !searched && asked.policy.is_none() => {
            Reveal::Ancestral
        }
        DiffusionDefaults::Dream => Reveal::Timestep,
        _ => Reveal::Even,
    });
    let blind = matches!(reveal, Reveal::Even | Reveal::Fixed | Reveal::Timestep) && !exact;
    let policy = match (asked.policy, custom) {
        (Some(Policy::Duel), _) => Policy::Confidence,
        (Some(policy), _) => policy,
        _ if reveal == Reveal::Ancestral && !exact => Policy::Random,
        (_, DiffusionDefaults::FirstHitting | DiffusionDefaults::Ancestral) if blind => {
            Policy::Random
        }
        (_, DiffusionDefaults::Dream) if reveal == Reveal::Timestep => Policy::Entropy,
        _ => Policy::Confidence,
    };
    (policy, reveal)
}

fn count(asked: &Diffusion, reveal: Reveal, custom: DiffusionDefaults) -> Result<Count, Refusal> {
    let (fixed, klass) = (reveal == Reveal::Fixed, reveal == Reveal::Klass);
    let confident = klass || matches!(reveal, Reveal::Threshold | Reveal::Factor);
    for (field, set, met, what) in [
        ("diffusion.tokens_per_step", asked.tokens_per_step.is_some(), fixed, "the `reveal` fixed"),
        (
            "diffusion.threshold",
            asked.threshold.is_some(),
            confident,
            "a `reveal` of threshold, factor or klass",
        ),
        ("diffusion.kl_threshold", asked.kl_threshold.is_some(), klass, "the `reveal` klass"),
        ("diffusion.kl_history", asked.kl_history.is_some(), klass, "the `reveal` klass"),
    ] {
        refuse_unless(field, set, met, what)?;
    }
    let threshold = |usual| {
        within("diffusion.threshold", asked.threshold.unwrap_or(usual), 0.0..=1e3).map(f64::from)
    };
    Ok(match reveal {
        Reveal::Even => Count::Even,
        Reveal::Timestep => Count::Timestep,
        Reveal::Ancestral => Count::Ancestral,
        Reveal::Fixed => Count::Fixed(within(
            "diffusion.tokens_per_step",
            asked.tokens_per_step.unwrap_or(1),
            1..=u32::MAX,
        )? as usize),
        Reveal::Threshold => {
            Count::Threshold(threshold(if custom == DiffusionDefaults::Threshold {
                0.85
            } else {
                0.9
            })?)
        }
        Reveal::Factor => Count::Factor(threshold(1.0)?),
        Reveal::Klass => Count::Klass {
            confidence: threshold(0.9)?,
            divergence: within(
                "diffusion.kl_threshold",
                asked.kl_threshold.unwrap_or(0.01),
                0.0..=1e3,
            )?,
            history: within("diffusion.kl_history", asked.kl_history.unwrap_or(2), 1..=MAX_STEPS)?,
        },
    })
}

fn block(asked: Option<u32>, method: Method, model: &DenoiserConfig) -> Result<usize, Refusal> {
    const WHOLE_CANVAS: usize = u32::MAX as usize;
    let (usual, range) = match (model.visibility, method, model.defaults) {
        (Visibility::Blocks { size, .. }, ..) => (size, size..=size),
        (_, Method::Oracle, _) => (4, 1..=WHOLE_CANVAS),
        (_, Method::Exact, DiffusionDefaults::Blockwise) => (32, 1..=WHOLE_CANVAS),
        _ => (WHOLE_CANVAS, 1..=WHOLE_CANVAS),
    };
    within("diffusion.block", asked.map_or(usual, |block| block as usize), range)
}

fn canvas(
    asked: &Diffusion,
    request: &Request,
    model: &DenoiserConfig,
) -> Result<Option<usize>, Refusal> {
    let Some(canvas) = asked.canvas else { return Ok(None) };
    let canvas = within("diffusion.canvas", canvas, 1..=u32::MAX)? as usize;
    if let Visibility::Blocks { size, .. } = model.visibility {
        let what = format!("to be at least {size}, as this model fills a whole block at a time");
        refuse_unless("diffusion.canvas", true, canvas >= size, &what)?;
    }
    // The gaps of an infilling request have exact lengths, so a default canvas does not apply.
    let applies = request.known.is_empty() || request.diffusion.canvas.is_some();
    Ok(applies.then_some(canvas))
}

fn cache(asked: Option<Cache>, depth: Loops, model: &DenoiserConfig) -> Result<Cache, Refusal> {
    let supported: &[_] = match model.visibility {
        // An entry that one pass left out could be wanted by the next.
        _ if depth.threshold.is_some() => &[Cache::None],
        Visibility::Full => &[Cache::None, Cache::Prefix, Cache::Dual],
        Visibility::Blocks { .. } | Visibility::Causal => &[Cache::Exact, Cache::None],
        Visibility::Independent | Visibility::SemiCausal => &[Cache::None],
    };
    let hint = if depth.threshold.is_some() { " at an adaptive depth" } else { "" };
    among("diffusion.cache", asked.unwrap_or(supported[0]), supported, hint)
}

fn latent(asked: &Diffusion, model: &DenoiserConfig) -> Result<Option<Latent>, Refusal> {
    let (field, tokens) = ("diffusion.latent_tokens", asked.latent_tokens);
    let (possible, always) = match model.visibility {
        Visibility::Full => (!model.shift, false),
        Visibility::Blocks { .. } => (false, false),
        _ => (true, true),
    };
    refuse_unless(field, tokens.is_some(), possible, "a model with neither blocks nor a shift")?;
    refuse_unless(
        field,
        tokens > Some(0),
        model.visibility != Visibility::Independent,
        "a model whose masks see each other",
    )?;
    let wanted = always || tokens.is_some();
    refuse_unless("diffusion.candidates", asked.candidates.is_some(), wanted, "`latent_tokens`")?;
    let candidates =
        within("diffusion.candidates", asked.candidates.unwrap_or(8), 1..=u32::MAX)? as usize;
    Ok(wanted.then_some(Latent { tokens: tokens.unwrap_or(0) as usize, candidates }))
}
