//! The `fast` preset: a confidence threshold and the dual cache, as in "Fast-dLLM". Each family
//! that the preset was published for states its own numbers.

use gyre_models::{DenoiserConfig, OrderFeatures};

use super::depth::CanvasDepth;
use crate::validate::RequestValidator;
use crate::{Cache, Diffusion, Policy, Preset, Request};

/// Fills in the keys that the request and `gyre.json` have left open. A setting of the preset is
/// left out wherever it would conflict with theirs, so the preset never causes a refusal.
pub(super) fn fill_in(
    keys: Diffusion,
    request: &Request,
    depth: CanvasDepth,
    validator: &RequestValidator,
    model: &DenoiserConfig,
) -> Diffusion {
    let (Some(Preset::Fast), Some(preset)) = (validator.capacity.preset, model.fast_preset) else {
        return keys;
    };
    // Each of the preset's settings would change the distribution that a likelihood refers to.
    let wants_likelihood =
        !request.forced.is_empty() || keys.duel == Some(true) || keys.policy == Some(Policy::Duel);
    if wants_likelihood {
        return keys;
    }

    let has_schedule = keys.sets_count()
        || (request.effort.is_some() && validator.structure.trained_loops == 1)
        || keys.beams.is_some_and(|beams| beams > 1);
    // Under a threshold, these policies would reveal as many tokens as are confident, but not the
    // confident ones.
    let ignores_confidence = matches!(keys.policy, Some(Policy::LeftToRight | Policy::Random));
    let allows_threshold = !has_schedule && !ignores_confidence;

    let order_network_reads_canvas =
        keys.policy == Some(Policy::Learned) && model.order_features == Some(OrderFeatures::Canvas);
    let allows_dual_cache =
        !depth.is_adaptive() && keys.latent_tokens.is_none() && !order_network_reads_canvas;

    let block = keys.block.unwrap_or(preset.block);
    Diffusion {
        threshold: keys.threshold.or(allows_threshold.then_some(preset.threshold)),
        cache: keys.cache.or(allows_dual_cache.then_some(Cache::Dual)),
        block: Some(block),
        canvas: keys.canvas.or(Some(preset.canvas.max(block))),
        ..keys
    }
}
