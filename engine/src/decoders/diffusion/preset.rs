//! The `fast` preset: the settings of "Fast-dLLM", for the families that it was published for.

use gyre_models::{DenoiserConfig, OrderFeatures};

use super::loops::Loops;
use crate::validate::RequestValidator;
use crate::{Cache, Diffusion, Policy, Preset, Request};

const THRESHOLD: f32 = 0.9;
const BLOCK: u32 = 32;
/// The answer length of Fast-dLLM's chat demos, for LLaDA and for Dream.
const CANVAS: u32 = 128;

/// Fills in what the request and `gyre.json` have left open. A setting of the preset is left out
/// wherever it would conflict with theirs, so the preset never causes a refusal.
pub(super) fn fill_in(
    asked: Diffusion,
    request: &Request,
    depth: Loops,
    validator: &RequestValidator,
    model: &DenoiserConfig,
) -> Diffusion {
    // Every one of these settings changes the distribution that a likelihood is of.
    let wants_likelihood = !request.forced.is_empty()
        || asked.duel == Some(true)
        || asked.policy == Some(Policy::Duel);
    if validator.capacity.preset != Some(Preset::Fast) || wants_likelihood {
        return asked;
    }

    let has_schedule = asked.sets_count()
        || (request.effort.is_some() && validator.structure.trained_loops == 1)
        || asked.beams.is_some_and(|beams| beams > 1);
    // These policies would reveal as many tokens as are confident, but not the confident ones.
    let ignores_confidence = matches!(asked.policy, Some(Policy::LeftToRight | Policy::Random));
    let needs_whole_canvas = depth.threshold.is_some()
        || asked.latent_tokens.is_some()
        || (asked.policy == Some(Policy::Learned)
            && model.order_features == Some(OrderFeatures::Canvas));
    let block = asked.block.unwrap_or(BLOCK);
    Diffusion {
        threshold: asked.threshold.or((!has_schedule && !ignores_confidence).then_some(THRESHOLD)),
        cache: asked.cache.or((!needs_whole_canvas).then_some(Cache::Dual)),
        block: Some(block),
        canvas: asked.canvas.or(Some(CANVAS.max(block))),
        ..asked
    }
}
