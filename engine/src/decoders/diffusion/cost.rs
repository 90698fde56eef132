//! An upper bound on the work of a request, known before it runs.

use super::layout::CanvasLayout;
use super::reveal_rule::RevealRule;
use super::{DiffusionDecoder, DiffusionSettings, idle_steps, num_known_tokens};
use crate::{Cache, Method};

/// The most core passes of a request, over its prompt's scoring and every canvas that it may fill.
/// Steps that run no pass count too, as [`idle_steps::max_cost`] says.
pub(super) fn max_core_passes(decoder: &DiffusionDecoder) -> u64 {
    let DiffusionDecoder { sampler, settings, model, .. } = decoder;
    let request = sampler.request();
    let max_tokens = sampler.max_tokens();
    let prompt_len = request.prompt.len();
    let num_known = num_known_tokens(&request.known);

    let mut num_rows = 0;
    let mut idle_cost = 0;
    let canvas_limit = settings.canvas_limit(model).unwrap_or(usize::MAX);
    for reply_offset in (0..max_tokens).step_by(canvas_limit) {
        let gen_len = settings.canvas_gen_len(max_tokens - reply_offset, model);
        let layout = CanvasLayout::new(prompt_len + reply_offset, num_known, gen_len, model);
        num_rows += max_canvas_rows(decoder, settings, layout, request.method);
        idle_cost += idle_steps::max_cost(request, settings, layout);
    }
    if request.prompt_logprobs {
        // The prompt is scored as the reply to its own first token.
        let layout = CanvasLayout::new(1, 0, prompt_len - 1, model);
        num_rows += max_canvas_rows(decoder, &settings.for_prompt_scoring(), layout, Method::Exact);
    }
    u64::try_from(num_rows * settings.depth.max_loops as u128 + idle_cost).unwrap_or(u64::MAX)
}

/// The most rows that the forward passes over one canvas have, for all its beams and CFG branches.
pub(super) fn max_canvas_rows(
    decoder: &DiffusionDecoder,
    settings: &DiffusionSettings,
    layout: CanvasLayout,
    method: Method,
) -> u128 {
    let has_beams = settings.num_beams > 1;
    let mut num_rows = 0;
    // The positions whose final entries an exact cache holds.
    let mut num_cached = 0;
    for block in layout.blocks(0, settings.block_len) {
        let block_start = layout.prompt_len + block.start;
        let attention_block = layout.attention_block(block_start);
        let num_passes =
            max_forward_passes(decoder, settings, method, block.len(), layout.gen_len) as u128;
        num_rows += match settings.cache {
            Cache::None => num_passes * attention_block.end as u128,
            Cache::Exact => {
                let (num_final, rows_per_pass) = if layout.is_block_causal() {
                    let num_shifted = usize::from(decoder.model.shift);
                    (attention_block.start, attention_block.len() + num_shifted)
                } else {
                    // With causal attention the given rows are cached, and any generated row may
                    // run.
                    (layout.num_given(), layout.gen_len)
                };
                // A beam that takes another's text rebuilds its whole cache.
                let rows_to_cache = if has_beams { num_final } else { num_final - num_cached };
                num_cached = num_final;
                rows_to_cache as u128 + num_passes * rows_per_pass as u128
            }
            Cache::Prefix | Cache::Dual => {
                // A block's first pass refreshes the cache by running every row. In a beam search,
                // so do the pass that samples the children and each child's probe.
                let max_refreshes = if has_beams { 2 + settings.num_beams as u128 } else { 1 };
                let num_refreshes = num_passes.min(max_refreshes);
                let rows_per_pass = match settings.cache {
                    // Infilling's known tokens may lie within the block.
                    Cache::Dual => block.len() + (layout.num_given() - layout.prompt_len),
                    _ => layout.total_len - block_start,
                };
                num_refreshes * layout.total_len as u128
                    + (num_passes - num_refreshes) * rows_per_pass as u128
            }
        };
    }
    num_rows * (settings.num_beams * settings.num_cfg_branches()) as u128
}

/// The most forward passes of one beam over a block of `block_len` masks, on a canvas of `gen_len`.
fn max_forward_passes(
    decoder: &DiffusionDecoder,
    settings: &DiffusionSettings,
    method: Method,
    block_len: usize,
    gen_len: usize,
) -> usize {
    let num_steps = match (method, settings.reveal_rule) {
        (Method::Elbo, _) => return settings.num_elbo_samples,
        // The oracle masks each subset of the block but the empty one.
        (Method::Oracle, _) => return (1 << block_len) - 1,
        (_, RevealRule::Fixed(count)) => block_len.div_ceil(count),
        (_, rule) if rule.depends_on_confidence() => block_len,
        _ => settings.block_steps(block_len, gen_len),
    };
    let num_extra_steps = usize::from(settings.reveals_block_start_first(&decoder.model));
    let num_probes = if settings.num_beams > 1 { settings.num_beams } else { 0 };
    // A step that reveals nothing takes no pass, so no block takes more than one for each mask.
    (num_steps + num_extra_steps).min(block_len) + num_probes
}
