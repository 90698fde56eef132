//! An exponential race samples the exact distribution, and similar rows agree on its winner.

use gyre_kernels::{Backend, Cpu, LogitBias, LogitsRequest, RngKey, SamplingNoise, SamplingParams};

/// The token that each of `count` draws gives, with `noise` making its random numbers.
fn draws(
    logits: &[f32],
    sampling: &SamplingParams,
    count: u64,
    noise: fn(RngKey) -> SamplingNoise,
) -> Vec<usize> {
    let mut cpu = Cpu::new(1, None).unwrap();
    let mut row = Default::default();
    cpu.upload(logits, logits.len(), &mut row);
    let draw = |index| {
        let sampling =
            SamplingParams { noise: noise(RngKey::new(1).fork(index)), ..sampling.clone() };
        let request = LogitsRequest { sampling: Some(sampling), ..LogitsRequest::default() };
        cpu.read_logits(&row, &[request]).unwrap()[0].sampled.unwrap().0 as usize
    };
    (0..count).map(draw).collect()
}

fn untruncated() -> SamplingParams {
    SamplingParams { temperature: 1.0, top_p: 1.0, ..SamplingParams::default() }
}

/// Fails unless `counts` are in proportion to `weights`, by a chi-squared test.
fn assert_proportional(counts: &[usize], weights: &[f64]) {
    let scale = counts.iter().sum::<usize>() as f64 / weights.iter().sum::<f64>();
    let (mut chi_squared, mut num_possible) = (0.0, 0.0);
    for (&count, &weight) in counts.iter().zip(weights) {
        if weight == 0.0 {
            assert_eq!(count, 0, "{counts:?} are not in proportion to {weights:?}");
        } else {
            chi_squared += (count as f64 - scale * weight).powi(2) / (scale * weight);
            num_possible += 1.0;
        }
    }
    // The statistic has a mean of n - 1, and a variance of twice that.
    let limit = num_possible + 5.0 * f64::sqrt(2.0 * num_possible);
    assert!(chi_squared < limit, "{counts:?} are not in proportion to {weights:?}");
}

#[test]
fn every_step_of_sampling_gives_its_exact_distribution() {
    // Six tokens are possible. Some share a call of the generator, and some are chunks apart.
    const TOKENS: [usize; 6] = [0, 1, 63, 64, 130, 199];
    const WEIGHTS: [f64; 6] = [2.0, 16.0, 1.0, 8.0, 4.0, 9.0];
    let mut logits = [f32::NEG_INFINITY; 200];
    for (token, weight) in TOKENS.into_iter().zip(WEIGHTS) {
        logits[token] = weight.ln() as f32;
    }
    let biases = [
        LogitBias { token: 1, penalty: 2.0, bias: 0.0 },
        LogitBias { token: 63, penalty: 1.0, bias: 5f32.ln() },
    ];
    let biased = SamplingParams { logit_biases: biases.into(), ..untruncated() };
    let without_64 = Some([!0, !0, !1, !0, !0, !0, !0].into());
    let cases = [
        (untruncated(), WEIGHTS),
        (SamplingParams { temperature: 0.5, ..untruncated() }, WEIGHTS.map(|w| w * w)),
        (SamplingParams { min_p: 0.2, ..untruncated() }, [0.0, 16.0, 0.0, 8.0, 4.0, 9.0]),
        (SamplingParams { top_k: 2, ..untruncated() }, [0.0, 16.0, 0.0, 0.0, 0.0, 9.0]),
        (SamplingParams { top_p: 0.7, ..untruncated() }, [0.0, 16.0, 0.0, 8.0, 0.0, 9.0]),
        (biased.clone(), [2.0, 4.0, 5.0, 8.0, 4.0, 9.0]),
        (
            SamplingParams { allowed_tokens: without_64, min_p: 0.3, top_p: 0.9, ..biased },
            [0.0, 4.0, 5.0, 0.0, 4.0, 9.0],
        ),
    ];
    for (sampling, weights) in cases {
        let drawn = draws(&logits, &sampling, 40_000, SamplingNoise::Race);
        let counts = TOKENS.map(|token| drawn.iter().filter(|&&other| other == token).count());
        assert_eq!(counts.iter().sum::<usize>(), drawn.len());
        assert_proportional(&counts, &weights);
    }
}

#[test]
fn a_long_tail_of_unlikely_tokens_gets_its_share() {
    // Token 0 has half of the probability, and each quarter of the others has an eighth.
    let mut logits = vec![0.0; 1 + 20_000];
    logits[0] = 20_000f32.ln();
    let mut counts = [0; 5];
    for token in draws(&logits, &untruncated(), 4000, SamplingNoise::Race) {
        counts[token.div_ceil(5000)] += 1;
    }
    assert_proportional(&counts, &[4.0, 1.0, 1.0, 1.0, 1.0]);
}

#[test]
fn similar_rows_agree_in_a_race_but_not_on_a_cumulative_distribution() {
    let normals = |seed| (0..5000).map(move |index| RngKey::new(seed).truncated_normal(index));
    let logits = Vec::from_iter(normals(1));
    let changed = Vec::from_iter(normals(1).zip(normals(2)).map(|(a, b)| a + 0.1 * b));
    let agreement = |noise| {
        let [a, b] = [&logits, &changed].map(|logits| draws(logits, &untruncated(), 1000, noise));
        a.iter().zip(b).filter(|(a, b)| *a == b).count()
    };
    // The rows' total variation distance is 0.04, and a race disagrees at most twice that often.
    assert!(agreement(SamplingNoise::Race) > 900);
    assert!(agreement(|key| SamplingNoise::Uniform(key.uniform(0))) < 500);
}
