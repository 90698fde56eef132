//! How many tokens a reply may have.

use std::sync::Once;

use gyre_models::{DenoiserConfig, DiffusionDefaults, Visibility};

use super::DiffusionSettings;
use crate::validate::RequestValidator;
use crate::{Cache, Eos, Refusal, Request};

/// The canvas of a request that names none, as in LLaDA's sampler and dLLM's examples.
pub(super) const USUAL_CANVAS: usize = 128;
/// The canvas of Dream's chat example, and the steps of its `generation_config.json`.
const DREAM_CANVAS: usize = 512;
/// A model that cannot end a text gets a short canvas.
const SHORT_CANVAS: usize = 16;
/// Where the text so far is run again and again, work grows with the square of the reply's length.
/// A reply without `max_tokens` then stops here, so that its cost bound stays one that a server
/// accepts however long the context is.
const MAX_RECOMPUTED_REPLY: usize = 4096;

/// The most tokens to generate after `given` ones. Refuses a request that does not fit.
pub(super) fn max_tokens(
    request: &Request,
    given: usize,
    rules: &DiffusionSettings,
    validator: &RequestValidator,
    model: &DenoiserConfig,
) -> Result<usize, Refusal> {
    let layout = validator.structure.kv_layout(validator.capacity.dtype);
    let pages = |gaps| rules.pages(&validator.structure, layout, given + gaps);
    let require = |gaps| validator.fit(given, Some(gaps), pages);
    let room = || validator.fit(given, None, pages);

    if !request.forced.is_empty() {
        return require(request.max_tokens.unwrap_or(request.forced.len()));
    }
    match (request.max_tokens, rules.canvas) {
        // `max_tokens` is a mere cap here. The first canvas has to fit, and later ones stop where
        // the context or the pool does.
        (Some(cap), Some(canvas)) if cap > canvas && request.known.is_empty() => {
            require(canvas.max(request.min_tokens).min(cap))?;
            Ok(cap.min(room()?))
        }
        (Some(gaps), _) => require(gaps),
        (None, _) => {
            let gaps = default_length(request, given, rules, model).min(room()?);
            require(gaps.max(request.min_tokens))
        }
    }
}

/// Whether `diffusion.canvas` is in force, and a canvas of that length fits after `given` tokens.
pub(super) fn full_canvas_fits(
    given: usize,
    rules: &DiffusionSettings,
    validator: &RequestValidator,
) -> bool {
    let layout = validator.structure.kv_layout(validator.capacity.dtype);
    let pages = |gaps| rules.pages(&validator.structure, layout, given + gaps);
    rules.canvas.is_some_and(|canvas| validator.fit(given, Some(canvas), pages).is_ok())
}

/// The length of a reply without `max_tokens`, if the context and the pool have room for it.
fn default_length(
    request: &Request,
    given: usize,
    rules: &DiffusionSettings,
    model: &DenoiserConfig,
) -> usize {
    let canvas = rules.canvas.unwrap_or(match model.defaults {
        _ if model.tokens.closing.is_some() => SHORT_CANVAS,
        DiffusionDefaults::Dream => DREAM_CANVAS,
        _ => USUAL_CANVAS,
    });
    let can_grow = rules.canvas.is_some() || matches!(model.visibility, Visibility::Blocks { .. });
    let can_end =
        model.tokens.closing.is_none() && rules.eos != Eos::Never && request.known.is_empty();
    let reads_text_once = rules.cache == Cache::Exact
        && rules.beams == 1
        && matches!(model.visibility, Visibility::Blocks { .. });
    let length = if !(can_grow && can_end) {
        canvas
    } else if reads_text_once {
        usize::MAX
    } else {
        MAX_RECOMPUTED_REPLY.max(canvas)
    };
    // A default stays within what the model was trained on, unless that leaves too little to answer.
    let trained_room = model.tokens.trained_context.map(|trained| trained.saturating_sub(given));
    trained_room.map_or(length, |room| length.min(room.max(canvas.min(USUAL_CANVAS))))
}

/// Logs a warning the first time that a pass reaches past the context that the model was trained on.
pub(super) fn warn_past_trained_context(len: usize, model: &DenoiserConfig, warning: &Once) {
    if let Some(trained) = model.tokens.trained_context.filter(|&trained| len > trained) {
        warning.call_once(|| {
            tracing::warn!(
                "a request has {len} tokens of prompt and canvas, but the model was trained on a \
                 context of {trained}, past which its answers may be poor; --max-model-len {trained} \
                 refuses such requests (this is logged once)"
            );
        });
    }
}
