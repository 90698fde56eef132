//! The rows that a request keeps on the device, and the work by which it is admitted.

use gyre_models::{DenoiserConfig, Visibility};

use super::layout::CanvasLayout;
use super::{DiffusionDecoder, DiffusionSettings, cost, idle_steps, num_known_tokens};
use crate::activations::ActivationRows;
use crate::scheduler::Workload;
use crate::{Cache, Method};

pub(super) fn workload(decoder: &DiffusionDecoder) -> Workload {
    let DiffusionDecoder { sampler, settings, model, num_given_tokens, .. } = decoder;
    let request = sampler.request();
    let max_rows = activation_rows(
        settings,
        model,
        *num_given_tokens,
        sampler.max_tokens(),
        decoder.max_num_batched_tokens,
    );
    let mut workload = Workload {
        cheap_core_passes: Workload::cheap_core_passes(decoder.structure.trained_loops),
        rows_at_start: max_rows,
        rows_in_reply: max_rows,
        ..Workload::default()
    };
    // Most replies end on their first canvas, however many more they are allowed.
    let gen_len = settings.canvas_gen_len(sampler.max_tokens(), model);
    let num_known = num_known_tokens(&request.known);
    let first_canvas = CanvasLayout::new(request.prompt.len(), num_known, gen_len, model);
    let idle_cost = idle_steps::max_cost(request, settings, first_canvas);
    let is_plain =
        settings.num_beams == 1 && request.method == Method::Exact && !request.prompt_logprobs;
    match cached_block_size(settings, model) {
        // Such a request works like a left-to-right one: it reads its prompt once, and then has a
        // few rows at a time.
        Some(block_size) if is_plain => {
            let num_branches = settings.num_cfg_branches();
            let pass_rows = block_pass_rows(block_size).min(max_rows.largest_whole_pass);
            workload.bulk_core_passes = u64::try_from(idle_cost).unwrap_or(u64::MAX);
            workload.prompt_len = request.prompt.len();
            workload.core_passes_per_prompt_token =
                (num_branches * settings.depth.max_loops) as u64;
            let kept = (num_branches * pass_rows + block_size).min(max_rows.kept);
            workload.rows_in_reply = ActivationRows { kept, largest_whole_pass: pass_rows };
        }
        _ if request.prompt_logprobs => workload.bulk_core_passes = cost::max_core_passes(decoder),
        _ => {
            let core_passes = |layout| {
                let rows = cost::max_canvas_rows(decoder, settings, layout, request.method);
                u64::try_from(rows * settings.depth.max_loops as u128 + idle_cost)
                    .unwrap_or(u64::MAX)
            };
            workload.bulk_core_passes = core_passes(first_canvas);
            // A reply that goes on has all its text so far in each later canvas, so it grows costly.
            let max_earlier_tokens = sampler.max_tokens().saturating_sub(gen_len);
            let last_prompt_len = request.prompt.len() + max_earlier_tokens;
            let last_canvas = CanvasLayout::new(last_prompt_len, num_known, gen_len, model);
            let growth = core_passes(last_canvas).saturating_sub(workload.bulk_core_passes);
            workload.core_passes_per_committed_token =
                growth.checked_div(max_earlier_tokens as u64).unwrap_or(0);
        }
    }
    workload
}

/// The most rows of a request that generates `reply_len` tokens beside `num_given` others.
pub(super) fn activation_rows(
    settings: &DiffusionSettings,
    model: &DenoiserConfig,
    num_given: usize,
    reply_len: usize,
    max_num_batched_tokens: usize,
) -> ActivationRows {
    let text_len = num_given + reply_len;
    let (pass_rows, num_masks) = match cached_block_size(settings, model) {
        // The last chunk of a prefill runs in the pass of the block after it.
        Some(size) => (text_len.min(max_num_batched_tokens + block_pass_rows(size)), size),
        None => (text_len, settings.canvas_gen_len(reply_len, model)),
    };
    // A step may compare its prediction of the masks with that of the step before. A beam also keeps
    // its latest prediction while it probes each of its children.
    let num_kept_predictions = if settings.num_beams > 1 { 2 } else { 1 };
    let rows_per_beam = settings.num_cfg_branches() * pass_rows + num_kept_predictions * num_masks;
    ActivationRows { kept: settings.num_beams * rows_per_beam, largest_whole_pass: pass_rows }
}

/// The size of an attention block, if passes leave out the blocks that the KV cache holds.
fn cached_block_size(settings: &DiffusionSettings, model: &DenoiserConfig) -> Option<usize> {
    let Visibility::Blocks { size, .. } = model.visibility else { return None };
    (settings.cache == Cache::Exact && settings.mask_window.is_none()).then_some(size)
}

/// A block's first pass also runs the block before it, whose last pass still saw masks.
fn block_pass_rows(block_size: usize) -> usize {
    2 * block_size
}
