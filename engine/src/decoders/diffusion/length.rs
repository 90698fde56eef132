//! How many tokens a reply may have.

use gyre_models::DenoiserConfig;

use super::workload::activation_rows;
use super::{DiffusionDecoder, DiffusionSettings, is_block_causal};
use crate::validate::RequestValidator;
use crate::{Cache, Eos, Refusal, Request};

/// The length of an ordinary answer, on any model. An open-ended reply gets its `steps` for each
/// run of this many tokens, and a long prompt does not shrink a default canvas below it.
pub(super) const TYPICAL_CANVAS: usize = 128;
/// Where the text so far is run again and again, work grows with the square of the reply's length.
/// A reply without `max_tokens` then stops here, so that its cost bound stays one that a server
/// accepts however long the context is.
const MAX_RECOMPUTED_REPLY: usize = 4096;

/// The most tokens to generate beside `num_given` ones. Refuses a request that does not fit.
pub(super) fn max_tokens(
    request: &Request,
    num_given: usize,
    settings: &DiffusionSettings,
    validator: &RequestValidator,
    model: &DenoiserConfig,
) -> Result<usize, Refusal> {
    let require_room_for = |reply_len| fit_reply(num_given, Some(reply_len), settings, validator);
    let batch_rows = validator.capacity.max_num_batched_tokens;
    let rows = |reply_len| activation_rows(settings, model, num_given, reply_len, batch_rows);
    let longest_that_fits = || -> Result<usize, Refusal> {
        let longest = fit_reply(num_given, None, settings, validator)?;
        let alone = validator.fit_activations(longest, rows);
        // A reply that took all the activation memory would keep every other request out. So beyond
        // its first canvas, it leaves room for a second one like it.
        let with_twin = validator.fit_activations(alone, |len| rows(len) + rows(len));
        let first_canvas = settings.max_canvas.unwrap_or(TYPICAL_CANVAS);
        Ok(with_twin.max(alone.min(first_canvas)))
    };

    if !request.forced.is_empty() {
        return require_room_for(request.max_tokens.unwrap_or(request.forced.len()));
    }
    match (request.max_tokens, settings.max_canvas) {
        // `max_tokens` is only a cap here, so the reply stops where the context or the memory does.
        (Some(cap), Some(canvas)) if cap > canvas && request.known.is_empty() => {
            require_room_for(request.min_tokens.clamp(1, cap))?;
            Ok(cap.min(longest_that_fits()?))
        }
        (Some(max_tokens), _) => require_room_for(max_tokens),
        (None, _) => {
            let default = default_max_tokens(request, num_given, settings, model);
            require_room_for(default.min(longest_that_fits()?).max(request.min_tokens))
        }
    }
}

/// Whether `diffusion.canvas` is in force, and that many masks fit beside `num_given` tokens.
pub(super) fn full_canvas_fits(
    num_given: usize,
    settings: &DiffusionSettings,
    validator: &RequestValidator,
) -> bool {
    let fits = |canvas| fit_reply(num_given, Some(canvas), settings, validator).is_ok();
    settings.max_canvas.is_some_and(fits)
}

/// Checks a reply of `reply_len` against the context and the KV pool. Without a length, finds the
/// longest reply that fits both.
fn fit_reply(
    num_given: usize,
    reply_len: Option<usize>,
    settings: &DiffusionSettings,
    validator: &RequestValidator,
) -> Result<usize, Refusal> {
    let kv_layout = validator.structure.kv_layout(validator.capacity.dtype);
    let pages = |reply_len| settings.pages(&validator.structure, kv_layout, num_given + reply_len);
    validator.fit(num_given, reply_len, pages)
}

/// The length of a reply without `max_tokens`, if the context and the pool have room for it.
fn default_max_tokens(
    request: &Request,
    num_given: usize,
    settings: &DiffusionSettings,
    model: &DenoiserConfig,
) -> usize {
    if let Some(max_new_tokens) = model.max_new_tokens {
        return max_new_tokens;
    }
    let canvas = settings.max_canvas.unwrap_or(model.usual_canvas);
    let can_grow = settings.max_canvas.is_some() || is_block_causal(model);
    // A model whose canvas has a closing token never writes an end token itself.
    let can_end =
        model.tokens.closing.is_none() && settings.eos != Eos::Never && request.known.is_empty();
    let reads_text_once =
        is_block_causal(model) && settings.cache == Cache::Exact && settings.num_beams == 1;
    let length = if !(can_grow && can_end) {
        canvas
    } else if reads_text_once {
        usize::MAX
    } else {
        MAX_RECOMPUTED_REPLY.max(canvas)
    };

    // A default stays within what the model was trained on, unless that leaves too little to
    // answer.
    let Some(trained_context) = model.tokens.trained_context else { return length };
    let trained_room = trained_context.saturating_sub(num_given);
    let enough_to_answer = canvas.min(TYPICAL_CANVAS);
    length.min(trained_room.max(enough_to_answer))
}

/// Logs a warning the first time that a pass of a model reaches past the context it was trained on.
pub(super) fn warn_past_trained_context(num_positions: usize, decoder: &DiffusionDecoder) {
    let Some(trained) = decoder.model.tokens.trained_context else { return };
    if num_positions > trained {
        decoder.trained_context_warning.call_once(|| {
            tracing::warn!(
                "a request has {num_positions} tokens of prompt and canvas, but the model was \
                 trained on a context of {trained}, past which its answers may be poor; \
                 --max-model-len {trained} refuses such requests (this is logged once)"
            );
        });
    }
}
