//! A bound on the work of a request, known before it runs.

use std::ops::Range;

use super::canvas::Canvas;
use super::count::Count;
use super::{Rules, Unmasking};
use crate::{Cache, Method};

/// Core passes, over every walk that the request takes.
pub(super) fn most(task: &Unmasking) -> u64 {
    let request = task.sampler.request();
    let mut rows = walks(task, &task.rules, &task.canvas, request.method);
    if let Some((&first, rest)) = request.prompt.split_first().filter(|_| request.prompt_logprobs) {
        let canvas = Canvas::new(&[first], &[], rest.len(), &task.model);
        let rules = Rules { beams: 1, ..task.rules.left_to_right() };
        rows += walks(task, &rules, &canvas, Method::Exact);
    }
    u64::try_from(rows * task.rules.depth.most as u128).unwrap_or(u64::MAX)
}

/// The rows that fill a canvas.
fn walks(task: &Unmasking, rules: &Rules, canvas: &Canvas, method: Method) -> u128 {
    let len = canvas.tokens.len();
    let block = |block: Range<usize>| {
        let cell = canvas.cell(canvas.positions[block.start], &task.model);
        let forwards = forwards(task, rules, method, block.len(), canvas.positions.len()) as u128;
        match rules.cache {
            // Its block and the one before. Once a beam has changed its parent, it starts afresh.
            Cache::Exact if rules.beams == 1 => forwards * (2 * cell.len() + 1).min(len) as u128,
            _ => forwards * cell.end as u128,
        }
    };
    let rows: u128 = canvas.blocks(rules.block, &task.model).into_iter().map(block).sum();
    let prefill = if rules.cache == Cache::Exact { len } else { 0 };
    (rows + prefill as u128) * (rules.beams * rules.sides()) as u128
}

/// The forward passes of one beam over a block of `len` of the canvas's `gaps`.
fn forwards(task: &Unmasking, rules: &Rules, method: Method, len: usize, gaps: usize) -> usize {
    // A step that reveals nothing takes no pass.
    let steps = match (method, rules.count) {
        (Method::Elbo, _) => return rules.samples,
        (Method::Oracle, _) => return (1 << len) - 1,
        (_, Count::Fixed(count)) => len.div_ceil(count),
        (_, Count::Even | Count::Timestep | Count::Ancestral) => (rules.steps * len).div_ceil(gaps),
        (_, Count::Threshold(_) | Count::Factor(_) | Count::Klass { .. }) => len,
    };
    let forced = usize::from(task.model.shift && rules.is_approximate());
    let probes = if rules.beams > 1 { rules.beams } else { 0 };
    (steps + forced).min(len) + probes
}
