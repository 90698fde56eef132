//! Reading logits.

use super::trial::require;
use super::*;
use crate::{Adjustment, Divergence, Draw, Query, Reading};

/// Asks each query of its own copy of the row.
fn read<B: Backend>(backend: &mut B, logits: &[f32], queries: &[Query]) -> Outcome<Vec<Reading>> {
    let rows = upload(backend, &logits.repeat(queries.len()), logits.len());
    Ok(backend.read(&rows, queries)?)
}

fn token(reading: &Reading) -> f32 {
    reading.drawn.map_or(f32::NAN, |(token, _)| token as f32)
}

/// Whole numbers, for ties.
fn tied(values: &[f32]) -> Vec<f32> {
    values.iter().map(|value| (value * 3.0).round() + 0.0).collect()
}

/// The distribution that a draw samples.
fn distribution(logits: &[f32], draw: &Draw) -> Vec<f64> {
    let mut logits = widen(logits);
    for Adjustment { token, penalty, bias } in &draw.adjustments {
        let logit = &mut logits[*token as usize];
        *logit = *logit * f64::from(*penalty).powf(-logit.signum()) + f64::from(*bias);
    }
    if let Some(words) = &draw.allowed {
        let set = |token: usize| words.get(token / 32).is_some_and(|w| w & 1 << (token % 32) != 0);
        (0..logits.len()).filter(|&token| !set(token)).for_each(|t| logits[t] = f64::NEG_INFINITY);
    }
    let p =
        softmax(&Vec::from_iter(logits.iter().map(|logit| logit / f64::from(draw.temperature))));
    let mut kept = ranked(&p);
    let floor = f64::from(draw.min_p) * p[kept[0]];
    kept.retain(|&token| p[token] >= floor);
    kept.truncate(if draw.top_k == 0 { usize::MAX } else { draw.top_k });
    let mass = |tokens: &[usize]| tokens.iter().map(|&token| p[token]).sum::<f64>();
    let enough = f64::from(draw.top_p) * mass(&kept);
    kept.truncate((1..kept.len()).find(|&n| mass(&kept[..n]) >= enough).unwrap_or(usize::MAX));
    let (total, mut shares) = (mass(&kept), vec![0.0; p.len()]);
    kept.into_iter().for_each(|token| shares[token] = p[token] / total);
    shares
}

pub(super) fn statistics<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let (min_p, len) =
        (trial.in_turn(&[0.0, 0.1]), trial.in_turn(&[2, 2, 600, 5000]) + trial.size(0..400));
    let (logits, top, [reversed, uniform]) =
        (tied(&trial.values(2 * len)), trial.size(0..25), trial.flags());
    let [p, earlier] = [&logits[..len], &logits[len..]].map(|logits| softmax(&widen(logits)));
    let earlier = if uniform { vec![1.0 / len as f64; len] } else { earlier };
    let flatten = |p: &[f64]| {
        let floor = f64::from(min_p) * p[ranked(p)[0]];
        softmax(&Vec::from_iter(
            p.iter().map(|&p| if p < floor { -(len as f64).ln() } else { p.ln() }),
        ))
    };
    let terms = flatten(&earlier)
        .into_iter()
        .zip(flatten(&p))
        .map(|(e, p)| if reversed { p } else { -e } * (p / e).ln());
    let (order, divergence) =
        (ranked(&p), Some(Divergence { earlier: (!uniform).then_some(1), min_p, reversed }));
    let query =
        Query { draw: Some(Draw::default()), given: Some(1), top, divergence, survey: None };
    let rows = upload(backend, &logits, len);
    let got = backend.read(&rows, &[query])?.remove(0);

    let best = &order[..top.min(len)];
    let (tokens, logprobs): (Vec<_>, Vec<_>) =
        got.top.iter().map(|&(token, logprob)| (token as f32, logprob)).unzip();
    trial.equal(&tokens, &Vec::from_iter(best.iter().map(|&token| token as f32)))?;
    trial.equal(&[token(&got)], &[order[0] as f32])?;
    trial.close(&logprobs, &Vec::from_iter(best.iter().map(|&token| p[token].ln())), 1e-6)?;
    let want = [p[order[0]].ln(), p[1].ln(), p.iter().map(|p| -p * p.ln()).sum(), terms.sum()];
    let got = [got.drawn.map(|drawn| drawn.1), got.given, Some(got.entropy), got.divergence];
    trial.close(&got.map(|value| value.unwrap_or(f32::NAN)), &want, 1e-6)
}

/// Draws invert the truncated distribution.
pub(super) fn draws<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let [top_k, top_p] = [(); 2].map(|()| trial.in_turn(&[true, false]));
    let (len, [ties, masked, min_p]) =
        (trial.in_turn(&[2, 1100]) + trial.size(0..120), trial.flags());
    let logits = if ties { tied(&trial.values(len)) } else { trial.values(len) };
    // Fewer words than the row needs, or more. Token 1 is always allowed.
    let words = (0..trial.size(len / 64 + 1..len / 32 + 4))
        .map(|_| trial.size(0..1 << 32) as u32 | 2)
        .collect();
    let draw = Draw {
        adjustments: vec![
            Adjustment { token: 0, penalty: 1.5, bias: 1.0 },
            Adjustment { token: 1, penalty: 0.5, bias: -0.5 },
        ],
        allowed: masked.then_some(words),
        temperature: trial.real(0.3..2.0),
        min_p: if min_p { trial.real(0.0..0.5) } else { 0.0 },
        top_k: if top_k { trial.size(1..40) } else { 0 },
        top_p: if top_p { trial.real(-0.1..1.0).max(0.0) } else { 1.0 },
        uniform: 0.0,
    };
    let p = distribution(&logits, &draw);
    let (order, entropy) = (ranked(&p), p.iter().filter(|&&p| p > 0.0).map(|p| -p * p.ln()).sum());

    // Both ends of some tokens' intervals, the least likely among them; then the greedy draw.
    let likely = &order[..order.partition_point(|&token| p[token] > 1e-3).max(1)];
    let tokens: Vec<_> = likely
        .iter()
        .rev()
        .step_by(likely.len().div_ceil(6))
        .flat_map(|&token| [token; 2])
        .collect();
    let point = |(&token, within): (&usize, f64)| Draw {
        uniform: p[..token].iter().sum::<f64>() + within * p[token],
        ..draw.clone()
    };
    let draws = tokens
        .iter()
        .zip([0.01, 0.99].into_iter().cycle())
        .map(point)
        .chain([Draw { temperature: 0.0, ..draw.clone() }]);
    let mut queries: Vec<_> =
        draws.map(|draw| Query { draw: Some(draw), ..Query::default() }).collect();
    queries[0].survey = Some(draw.clone());
    let readings = read(backend, &logits, &queries)?;
    let want: Vec<_> = tokens.iter().chain(&order[..1]).map(|&token| token as f32).collect();
    trial.equal(&Vec::from_iter(readings.iter().map(token)), &want)?;
    let got = readings[0].survey.unwrap_or_default();
    trial.close(
        &[got.drawn, got.best[0], got.best[1], got.entropy],
        &[p[tokens[0]], p[order[0]], p[order[1]], entropy],
        1e-5,
    )
}

/// Broken logits are reported, and banned tokens never drawn.
pub(super) fn broken<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let ban = Adjustment { token: 0, penalty: 1e-38, bias: f32::NEG_INFINITY };
    let draw = Draw { adjustments: vec![ban], temperature: 1.0, top_p: 0.5, ..Draw::default() };
    let query = [Query { draw: Some(draw), top: 2, ..Query::default() }];
    let reading = read(backend, &[9.0, f32::NEG_INFINITY, 1.0], &query)?.remove(0);
    trial.equal(&[token(&reading)], &[2.0])?;
    require(reading.entropy.is_finite(), "an impossible token spoils the entropy")?;
    [f32::NAN, f32::INFINITY].into_iter().try_for_each(|broken| {
        require(
            read(backend, &[0.0, broken, 1.0], &query)?[0].entropy.is_nan(),
            "a broken logit is not reported",
        )
    })
}
