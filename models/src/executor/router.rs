//! Mixture-of-Recursions routing, by the causal rule: no token's depth depends on a later one.

use gyre_kernels::{Activation, Backend, DeviceError};

use super::ops::{Around, Ops};
use crate::architecture::network::{Choice, Linear, Router};

/// What the router has decided for a token so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Route {
    /// It runs at least this many loops.
    pub(super) loops: usize,
    /// The factor on what the core adds: in the next loop, or under token choice in all.
    pub(super) weight: f32,
}

pub(super) fn sigmoid(logit: f32) -> f32 {
    (1.0 + (-logit).exp()).recip()
}

/// Routes rows that have run `done[row]` loops. A row with no new route keeps the one it has.
pub(super) fn route<B: Backend>(
    ops: &mut Ops<B>,
    router: &Router,
    x: &B::Rows,
    width: usize,
    done: &[usize],
) -> Result<Vec<Option<Route>>, DeviceError> {
    let mut routes = vec![None; done.len()];
    let [mut input, mut scratch @ ..] = std::mem::take(&mut ops.routing);
    let rows: Vec<_> =
        (0..done.len() as u32).map(|row| (row, router.temperature.recip())).collect();
    ops.backend.zeros(done.len(), width, &mut input);
    ops.backend.scatter_add(x, &rows, 0, &mut input);
    let mut score = |ops: &mut Ops<B>, layers: &[Linear]| score(ops, layers, &input, &mut scratch);

    match &router.choice {
        Choice::Expert { routers, deciders } => {
            let laps = routers.iter().enumerate().filter(|(lap, _)| done.contains(lap));
            let posted = laps.map(|(lap, layers)| {
                (lap, score(ops, layers), deciders.get(lap).map(|layers| score(ops, layers)))
            });
            for (lap, logits, verdicts) in Vec::from_iter(posted) {
                let logits = ops.backend.collect(logits)?;
                let verdicts =
                    verdicts.map(|verdicts| ops.backend.collect(verdicts)).transpose()?;
                for row in (0..done.len()).filter(|&row| done[row] == lap) {
                    let runs = lap == 0 || verdicts.as_ref().unwrap_or(&logits)[row] >= 0.0;
                    let weight = router.alpha * sigmoid(logits[row]);
                    routes[row] = Some(Route { loops: lap + usize::from(runs), weight });
                }
            }
        }
        Choice::Token { router: layers, bias } if done.contains(&0) => {
            let logits = score(ops, layers);
            let bias = bias.map(|id| ops.backend.download(ops.weights.vector(id))).transpose()?;
            let logits = ops.backend.collect(logits)?;
            for (route, logits) in routes.iter_mut().zip(logits.chunks(logits.len() / done.len())) {
                let highest = logits.iter().copied().fold(f32::MIN, f32::max);
                let total: f32 = logits.iter().map(|logit| (logit - highest).exp()).sum();
                let weight = |i: usize| router.alpha * (logits[i] - highest).exp() / total;
                let merit = |i: usize| weight(i) + bias.as_ref().map_or(0.0, |bias| bias[i]);
                let best = (1..logits.len())
                    .fold(0, |best, i| if merit(i) > merit(best) { i } else { best });
                *route = Some(Route { loops: best + 1, weight: weight(best) });
            }
        }
        Choice::Token { .. } => {}
    }
    let [hidden, out] = scratch;
    ops.routing = [input, hidden, out];
    Ok(routes)
}

fn score<B: Backend>(
    ops: &mut Ops<B>,
    layers: &[Linear],
    x: &B::Rows,
    [hidden, out]: &mut [B::Rows; 2],
) -> B::Pending<Vec<f32>> {
    let x = match layers {
        [first, _] => {
            ops.linear(
                x,
                first,
                Around { activation: Activation::Gelu, ..Around::NOTHING },
                hidden,
            );
            &*hidden
        }
        _ => x,
    };
    ops.linear(x, &layers[layers.len() - 1], Around::NOTHING, out);
    ops.backend.post_download(out)
}
