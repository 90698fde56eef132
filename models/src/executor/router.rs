//! Mixture-of-Recursions routing, by the causal rule: no token's depth depends on a later one.

use gyre_kernels::{Activation, Backend, DeviceError};

use super::ops::{LayerOps, LinearFusion};
use crate::architecture::transformer::{DepthRouter, RouterKind};
use crate::layers::Linear;

/// What the router has decided for a token so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Route {
    /// The token runs at least this many loops.
    pub(super) loops: usize,
    /// The factor on what the core adds to the token. Under expert choice it applies to the next
    /// loop, and under token choice to the result of all loops.
    pub(super) weight: f32,
}

pub(super) fn sigmoid(logit: f32) -> f32 {
    (1.0 + (-logit).exp()).recip()
}

/// Routes the rows of `x`, each of which has run its `loops_done`. `None` means that a row keeps
/// the route that it has.
pub(super) fn route<B: Backend>(
    ops: &mut LayerOps<B>,
    router: &DepthRouter,
    x: &B::Rows,
    hidden_size: usize,
    loops_done: &[usize],
) -> Result<Vec<Option<Route>>, DeviceError> {
    let mut routes = vec![None; loops_done.len()];
    let [mut input, mut scratch @ ..] = std::mem::take(&mut ops.routing);
    // Divide the input by the temperature.
    let rows: Vec<_> =
        (0..loops_done.len() as u32).map(|row| (row, router.temperature.recip())).collect();
    ops.backend.zeros(loops_done.len(), hidden_size, &mut input);
    ops.backend.scatter_add(x, &rows, 0, &mut input);
    let mut score =
        |ops: &mut LayerOps<B>, layers: &[Linear]| score(ops, layers, &input, &mut scratch);

    match &router.kind {
        RouterKind::ExpertChoice { routers, auxiliary_routers } => {
            // Start every router that some row needs, before waiting for any result.
            let mut pending = Vec::new();
            for (loop_index, layers) in routers.iter().enumerate() {
                if loops_done.contains(&loop_index) {
                    let logits = score(ops, layers);
                    let decisions =
                        auxiliary_routers.get(loop_index).map(|layers| score(ops, layers));
                    pending.push((loop_index, logits, decisions));
                }
            }
            for (loop_index, logits, decisions) in pending {
                let logits = ops.backend.collect(logits)?;
                let decisions =
                    decisions.map(|decisions| ops.backend.collect(decisions)).transpose()?;
                for row in (0..loops_done.len()).filter(|&row| loops_done[row] == loop_index) {
                    let runs_next_loop =
                        loop_index == 0 || decisions.as_ref().unwrap_or(&logits)[row] >= 0.0;
                    let weight = router.alpha * sigmoid(logits[row]);
                    routes[row] =
                        Some(Route { loops: loop_index + usize::from(runs_next_loop), weight });
                }
            }
        }
        RouterKind::TokenChoice { router: layers, bias } if loops_done.contains(&0) => {
            let logits = score(ops, layers);
            let bias = bias.map(|id| ops.backend.download(ops.weights.vector(id))).transpose()?;
            let logits = ops.backend.collect(logits)?;
            for (route, logits) in
                routes.iter_mut().zip(logits.chunks(logits.len() / loops_done.len()))
            {
                let highest = logits.iter().copied().fold(f32::MIN, f32::max);
                let total: f32 = logits.iter().map(|logit| (logit - highest).exp()).sum();
                let weight = |depth: usize| router.alpha * (logits[depth] - highest).exp() / total;
                let biased_weight =
                    |depth: usize| weight(depth) + bias.as_ref().map_or(0.0, |bias| bias[depth]);
                // Among equal weights, the fewest loops win.
                let best = (1..logits.len()).fold(0, |best, depth| {
                    if biased_weight(depth) > biased_weight(best) { depth } else { best }
                });
                *route = Some(Route { loops: best + 1, weight: weight(best) });
            }
        }
        // Token choice has made its only decision before the first loop.
        RouterKind::TokenChoice { .. } => {}
    }
    let [hidden, out] = scratch;
    ops.routing = [input, hidden, out];
    Ok(routes)
}

/// Runs one router's layers on `x`, and starts the download of its logits.
fn score<B: Backend>(
    ops: &mut LayerOps<B>,
    layers: &[Linear],
    x: &B::Rows,
    [hidden, out]: &mut [B::Rows; 2],
) -> B::Pending<Vec<f32>> {
    let x = match layers {
        [first, _] => {
            let gelu = LinearFusion { activation: Activation::Gelu, ..LinearFusion::NONE };
            ops.linear(x, first, gelu, hidden);
            &*hidden
        }
        _ => x,
    };
    ops.linear(x, &layers[layers.len() - 1], LinearFusion::NONE, out);
    ops.backend.post_download(out)
}
