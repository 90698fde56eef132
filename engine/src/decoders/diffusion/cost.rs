//! A bound on the work of a request, known before it runs.

use super::count::Count;
use super::shape::Shape;
use super::{DiffusionDecoder, DiffusionSettings};
use crate::{Cache, Method};

/// Core passes, over every canvas that the request may fill.
pub(super) fn most(task: &DiffusionDecoder) -> u64 {
    let DiffusionDecoder { sampler, rules, model, .. } = task;
    let (request, max_tokens) = (sampler.request(), sampler.max_tokens());
    let prompt = request.prompt.len();
    let known = request.known.iter().map(|(_, tokens)| tokens.len()).sum();
    let limit = rules.canvas_limit(model).unwrap_or(usize::MAX);
    let mut rows = 0;
    for earlier in (0..max_tokens).step_by(limit) {
        let shape = Shape::new(prompt + earlier, known, limit.min(max_tokens - earlier), model);
        rows += canvas_rows(task, rules, shape, request.method);
    }
    if request.prompt_logprobs {
        let rules = rules.left_to_right();
        rows += canvas_rows(task, &rules, Shape::new(1, 0, prompt - 1, model), Method::Exact);
    }
    u64::try_from(rows * rules.depth.most as u128).unwrap_or(u64::MAX)
}

/// The rows that fill one canvas.
fn canvas_rows(
    task: &DiffusionDecoder,
    rules: &DiffusionSettings,
    shape: Shape,
    method: Method,
) -> u128 {
    let searched = rules.beams > 1;
    let mut rows = 0;
    // Positions whose entries an exact cache already holds for good.
    let mut cached = 0;
    for block in shape.blocks(0, rules.block) {
        let start = shape.prompt + block.start;
        let cell = shape.cell(start);
        let forwards = forwards(task, rules, method, block.len(), shape.gaps) as u128;
        rows += match rules.cache {
            Cache::None => forwards * cell.end as u128,
            Cache::Exact => {
                // Eso-LM has no grid. Its clean rows are cached, and any of its masks may run.
                let (finished, per_pass) = match shape.grid {
                    Some(_) => (cell.start, cell.len() + usize::from(task.model.shift)),
                    None => (shape.len - shape.gaps, shape.gaps),
                };
                // A beam that has changed its parent starts its cache afresh.
                let newly_finished = if searched { finished } else { finished - cached };
                cached = finished;
                newly_finished as u128 + forwards * per_pass as u128
            }
            Cache::Prefix | Cache::Dual => {
                // A search also refreshes the cache for its guess, and for each child's probe.
                let refreshes = forwards.min(if searched { 2 + rules.beams as u128 } else { 1 });
                let per_pass = match rules.cache {
                    // Infilling's known tokens may lie within the block.
                    Cache::Dual => block.len() + (shape.len - shape.prompt - shape.gaps),
                    _ => shape.len - start,
                };
                refreshes * shape.len as u128 + (forwards - refreshes) * per_pass as u128
            }
        };
    }
    rows * (rules.beams * rules.sides()) as u128
}

/// The forward passes of one beam over a block of `len` of the canvas's `gaps`.
fn forwards(
    task: &DiffusionDecoder,
    rules: &DiffusionSettings,
    method: Method,
    len: usize,
    gaps: usize,
) -> usize {
    // A step that reveals nothing takes no pass.
    let steps = match (method, rules.count) {
        (Method::Elbo, _) => return rules.samples,
        (Method::Oracle, _) => return (1 << len) - 1,
        (_, Count::Fixed(count)) => len.div_ceil(count),
        (_, Count::Even | Count::Timestep | Count::Ancestral) => rules.block_steps(len, gaps),
        (_, Count::Threshold(_) | Count::Factor(_) | Count::Klass { .. }) => len,
    };
    let forced = usize::from(task.model.shift && rules.is_approximate());
    let probes = if rules.beams > 1 { rules.beams } else { 0 };
    (steps + forced).min(len) + probes
}
