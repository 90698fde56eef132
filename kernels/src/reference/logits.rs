//! Checks of sampling, and of the statistics of logits.

use super::case::require;
use super::*;
use crate::{KlRequest, LogitBias, LogitsRequest, SamplerOutput, SamplingNoise, SamplingParams};

/// Runs each request on its own copy of one row of logits.
fn read<B: Backend>(
    backend: &mut B,
    logits: &[f32],
    requests: &[LogitsRequest],
) -> CheckResult<Vec<SamplerOutput>> {
    let rows = upload(backend, &logits.repeat(requests.len()), logits.len());
    Ok(backend.read_logits(&rows, requests)?)
}

fn sampled_token(output: &SamplerOutput) -> f32 {
    output.sampled.map_or(f32::NAN, |(token, _)| token as f32)
}

/// Rounds values to whole numbers, so that some tie. Adding 0 turns -0 into 0.
fn tied(values: &[f32]) -> Vec<f32> {
    values.iter().map(|value| (value * 3.0).round() + 0.0).collect()
}

/// The distribution that these parameters sample from.
fn distribution(logits: &[f32], sampling: &SamplingParams) -> Vec<f64> {
    let mut logits = widen(logits);
    for LogitBias { token, penalty, bias } in sampling.logit_biases.iter() {
        let logit = &mut logits[*token as usize];
        *logit = *logit * f64::from(*penalty).powf(-logit.signum()) + f64::from(*bias);
    }
    if let Some(words) = &sampling.allowed_tokens {
        let is_allowed =
            |token: usize| words.get(token / 32).is_some_and(|w| w & 1 << (token % 32) != 0);
        for token in (0..logits.len()).filter(|&token| !is_allowed(token)) {
            logits[token] = f64::NEG_INFINITY;
        }
    }
    let p = softmax(&Vec::from_iter(
        logits.iter().map(|logit| logit / f64::from(sampling.temperature)),
    ));
    let mut kept = ranked(&p);
    let floor = f64::from(sampling.min_p) * p[kept[0]];
    kept.retain(|&token| p[token] >= floor);
    kept.truncate(if sampling.top_k == 0 { usize::MAX } else { sampling.top_k });
    let mass = |tokens: &[usize]| tokens.iter().map(|&token| p[token]).sum::<f64>();
    let enough = f64::from(sampling.top_p) * mass(&kept);
    kept.truncate((1..kept.len()).find(|&n| mass(&kept[..n]) >= enough).unwrap_or(usize::MAX));
    let total = mass(&kept);
    let mut shares = vec![0.0; p.len()];
    for token in kept {
        shares[token] = p[token] / total;
    }
    shares
}

pub(super) fn check_statistics<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let min_p = case.cycle_through(&[0.0, 0.1]);
    let len = case.cycle_through(&[2, 2, 600, 5000]) + case.size(0..400);
    let logits = tied(&case.values(2 * len));
    let top = case.size(0..25);
    let [reversed, uniform] = case.flags();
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
    let order = ranked(&p);
    let divergence = Some(KlRequest { earlier_row: (!uniform).then_some(1), min_p, reversed });
    let request = LogitsRequest {
        sampling: Some(SamplingParams::default()),
        score_token: Some(1),
        top_logprobs: top,
        divergence,
        ..LogitsRequest::default()
    };
    let rows = upload(backend, &logits, len);
    let got = backend.read_logits(&rows, &[request])?.remove(0);

    let best = &order[..top.min(len)];
    let (tokens, logprobs): (Vec<_>, Vec<_>) =
        got.top_logprobs.iter().map(|&(token, logprob)| (token as f32, logprob)).unzip();
    case.check_equal(&tokens, &Vec::from_iter(best.iter().map(|&token| token as f32)))?;
    case.check_equal(&[sampled_token(&got)], &[order[0] as f32])?;
    case.check_close(&logprobs, &Vec::from_iter(best.iter().map(|&token| p[token].ln())), 1e-6)?;
    let want = [p[order[0]].ln(), p[1].ln(), p.iter().map(|p| -p * p.ln()).sum(), terms.sum()];
    let got = [
        got.sampled.map(|sampled| sampled.1),
        got.token_logprob,
        Some(got.entropy),
        got.divergence,
    ];
    case.check_close(&got.map(|value| value.unwrap_or(f32::NAN)), &want, 1e-6)
}

/// A row of logits, and parameters that take every step of sampling in some cases.
fn sampling_case(case: &mut TestCase) -> (Vec<f32>, SamplingParams) {
    let top_k = case.cycle_through(&[true, false]);
    let top_p = case.cycle_through(&[true, false]);
    let len = case.cycle_through(&[2, 1100]) + case.size(0..120);
    let [ties, masked, min_p] = case.flags();
    let logits = if ties { tied(&case.values(len)) } else { case.values(len) };
    // The mask may have fewer words than the row needs, or more. Token 1 is always allowed.
    let words = (0..case.size(len / 64 + 1..len / 32 + 4))
        .map(|_| case.size(0..1 << 32) as u32 | 2)
        .collect();
    let sampling = SamplingParams {
        logit_biases: [
            LogitBias { token: 0, penalty: 1.5, bias: 1.0 },
            LogitBias { token: 1, penalty: 0.5, bias: -0.5 },
        ]
        .into(),
        allowed_tokens: masked.then_some(words),
        temperature: case.real(0.3..2.0),
        min_p: if min_p { case.real(0.0..0.5) } else { 0.0 },
        top_k: if top_k { case.size(1..40) } else { 0 },
        top_p: if top_p { case.real(-0.1..1.0).max(0.0) } else { 1.0 },
        noise: SamplingNoise::default(),
    };
    (logits, sampling)
}

/// Checks that sampling inverts the cumulative distribution that is left after truncation.
pub(super) fn check_sampling<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let (logits, sampling) = sampling_case(case);
    let p = distribution(&logits, &sampling);
    let order = ranked(&p);
    let entropy = p.iter().filter(|&&p| p > 0.0).map(|p| -p * p.ln()).sum();

    // Sample near both ends of some tokens' intervals of the cumulative distribution, starting with
    // the least likely token. The last request is greedy.
    let likely = &order[..order.partition_point(|&token| p[token] > 1e-3).max(1)];
    let tokens: Vec<_> = likely
        .iter()
        .rev()
        .step_by(likely.len().div_ceil(6))
        .flat_map(|&token| [token; 2])
        .collect();
    let point = |(&token, within): (&usize, f64)| SamplingParams {
        noise: SamplingNoise::Uniform(p[..token].iter().sum::<f64>() + within * p[token]),
        ..sampling.clone()
    };
    let params = tokens
        .iter()
        .zip([0.01, 0.99].into_iter().cycle())
        .map(point)
        .chain([SamplingParams { temperature: 0.0, ..sampling.clone() }]);
    let mut requests: Vec<_> = params
        .map(|sampling| LogitsRequest { sampling: Some(sampling), ..LogitsRequest::default() })
        .collect();
    requests[0].stats = Some(sampling.clone());
    let outputs = read(backend, &logits, &requests)?;
    let want: Vec<_> = tokens.iter().chain(&order[..1]).map(|&token| token as f32).collect();
    case.check_equal(&Vec::from_iter(outputs.iter().map(sampled_token)), &want)?;
    let got = outputs[0].stats.unwrap_or_default();
    case.check_close(
        &[got.sampled_prob, got.top_probs[0], got.top_probs[1], got.entropy],
        &[p[tokens[0]], p[order[0]], p[order[1]], entropy],
        1e-5,
    )
}

/// Checks the winners and the margins of races, and the margin of a greedy draw.
pub(super) fn check_races<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    const NUM_RACES: usize = 4;
    let (logits, sampling) = sampling_case(case);
    let log_probabilities =
        |sampling: &SamplingParams| distribution(&logits, sampling).into_iter().map(f64::ln);
    // Each draw, with the scores of which it picks the highest.
    let mut draws = Vec::new();
    for _ in 0..NUM_RACES {
        let key = case.next_key();
        let gumbels = (0..).map(|token| -key.exponential(token).ln());
        let scores = log_probabilities(&sampling).zip(gumbels).map(|(score, noise)| score + noise);
        let race = SamplingParams { noise: SamplingNoise::Race(key), ..sampling.clone() };
        draws.push((race, Vec::from_iter(scores)));
    }
    let untruncated =
        SamplingParams { temperature: 1.0, min_p: 0.0, top_k: 0, top_p: 1.0, ..sampling.clone() };
    let scores = log_probabilities(&untruncated).collect();
    draws.push((SamplingParams { temperature: 0.0, ..sampling }, scores));

    let request = |(sampling, _): &(SamplingParams, _)| LogitsRequest {
        sampling: Some(sampling.clone()),
        margin: true,
        ..LogitsRequest::default()
    };
    let outputs = read(backend, &logits, &Vec::from_iter(draws.iter().map(request)))?;
    for ((_, scores), output) in draws.iter().zip(outputs) {
        let order = ranked(scores);
        case.check_equal(&[sampled_token(&output)], &[order[0] as f32])?;
        // A margin may be infinite, so it is compared as a ratio of probabilities.
        let ratio = output.margin.map_or(f32::NAN, |margin| (-margin).exp());
        case.check_close(&[ratio], &[(scores[order[1]] - scores[order[0]]).exp()], 1e-4)?;
    }
    Ok(())
}

/// Checks that a NaN or +infinity among the logits shows as a NaN entropy, and that a banned token
/// is never sampled.
pub(super) fn check_non_finite<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    check_non_finite_with(SamplingNoise::default(), backend, case)?;
    check_non_finite_with(SamplingNoise::Race(case.next_key()), backend, case)
}

fn check_non_finite_with<B: Backend>(
    noise: SamplingNoise,
    backend: &mut B,
    case: &mut TestCase,
) -> CheckResult {
    let ban = LogitBias { token: 0, penalty: 1e-38, bias: f32::NEG_INFINITY };
    let sampling = SamplingParams {
        logit_biases: [ban].into(),
        temperature: 1.0,
        top_p: 0.5,
        noise,
        ..SamplingParams::default()
    };
    let request =
        [LogitsRequest { sampling: Some(sampling), top_logprobs: 2, ..LogitsRequest::default() }];
    let output = read(backend, &[9.0, f32::NEG_INFINITY, 1.0], &request)?.remove(0);
    case.check_equal(&[sampled_token(&output)], &[2.0])?;
    require(output.entropy.is_finite(), "an impossible token spoils the entropy")?;
    [f32::NAN, f32::INFINITY].into_iter().try_for_each(|broken| {
        require(
            read(backend, &[0.0, broken, 1.0], &request)?[0].entropy.is_nan(),
            "a broken logit is not reported",
        )
    })
}
