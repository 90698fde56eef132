use gyre_kernels::{Adjustment, Divergence, Draw, Query, Reading};

use super::*;

fn read(cpu: &mut Cpu, logits: &[f32], width: usize, query: &Query) -> Reading {
    let rows = upload(cpu, logits, width);
    cpu.read(&rows, std::slice::from_ref(query)).unwrap().remove(0)
}

fn ranked(values: &[f64]) -> Vec<usize> {
    let mut tokens: Vec<_> = (0..values.len()).collect();
    tokens.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
    tokens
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
    let p = softmax(
        &logits.iter().map(|logit| logit / f64::from(draw.temperature)).collect::<Vec<_>>(),
    );
    let mut kept = ranked(&p);
    let floor = f64::from(draw.min_p) * p[kept[0]];
    kept.retain(|&token| p[token] >= floor);
    kept.truncate(if draw.top_k == 0 { usize::MAX } else { draw.top_k });
    let mass = |tokens: &[usize]| tokens.iter().map(|&token| p[token]).sum::<f64>();
    let nucleus =
        (1..kept.len()).find(|&n| mass(&kept[..n]) >= f64::from(draw.top_p) * mass(&kept));
    kept.truncate(nucleus.unwrap_or(usize::MAX));
    (0..p.len())
        .map(|token| if kept.contains(&token) { p[token] / mass(&kept) } else { 0.0 })
        .collect()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn statistics_match_their_twin(len in 2..400usize, top in 0..25usize, min_p in prop_oneof![Just(0.0f32), Just(0.1)], reversed: bool) {
        // Whole numbers, for ties.
        let logits: Vec<f32> = random(len as u64, 2 * len).iter().map(|logit| (logit * 3.0).round() + 0.0).collect();
        let [p, earlier] = [&logits[..len], &logits[len..]].map(|logits| softmax(&widen(logits)));
        let flatten = |p: &[f64]| {
            let floor = f64::from(min_p) * p[ranked(p)[0]];
            softmax(&p.iter().map(|&p| if p < floor { -(len as f64).ln() } else { p.ln() }).collect::<Vec<_>>())
        };
        let divergence = flatten(&earlier).iter().zip(flatten(&p)).map(|(e, p)| if reversed { p } else { -e } * (p / e).ln()).sum();
        let best = &ranked(&p)[..top.min(len)];
        let query = Query { draw: Some(Draw::default()), given: Some(1), top, divergence: Some(Divergence { earlier: Some(1), min_p, reversed }), survey: None };
        for mut cpu in cpus(1) {
            let got = read(&mut cpu, &logits, len, &query);
            let (tokens, logprobs): (Vec<_>, Vec<_>) = got.top.iter().map(|&(t, l)| (t as usize, l)).unzip();
            prop_assert_eq!(tokens, best);
            prop_assert_eq!(got.drawn.unwrap().0 as usize, ranked(&p)[0]);
            assert_close(&logprobs, &best.iter().map(|&token| p[token].ln()).collect::<Vec<_>>(), 1e-6);
            let want = [p[1].ln(), p.iter().map(|p| -p * p.ln()).sum(), divergence];
            assert_close(&[got.given.unwrap(), got.entropy, got.divergence.unwrap()], &want, 1e-6);
        }
    }

    #[test]
    fn draws_invert_the_truncated_distribution(
        (len, temperature) in (2..120usize, 0.3..2.0f32),
        min_p in prop_oneof![Just(0.0), 0.0..0.5f32],
        top_k in prop_oneof![Just(0), 1..40usize],
        top_p in prop_oneof![Just(1.0), Just(0.0), 0.1..1.0f32],
        // Fewer words than the row needs, or more. Token 1 is always allowed.
        allowed in proptest::option::of(proptest::collection::vec(any::<u32>().prop_map(|word| word | 2), 1..6)),
    ) {
        let logits = random(len as u64, len);
        let adjustments = vec![Adjustment { token: 0, penalty: 1.5, bias: 1.0 }, Adjustment { token: 1, penalty: 0.5, bias: -0.5 }];
        let draw = Draw { adjustments, allowed: allowed.map(Into::into), temperature, min_p, top_k, top_p, uniform: 0.0 };
        let p = distribution(&logits, &draw);
        let (order, entropy) = (ranked(&p), p.iter().filter(|&&p| p > 0.0).map(|p| -p * p.ln()).sum());
        for mut cpu in cpus(1) {
            let query = Query { draw: Some(Draw { uniform: 0.7, ..draw.clone() }), survey: Some(draw.clone()), ..Query::default() };
            let Reading { drawn: Some((drawn, _)), survey: Some(got), .. } = read(&mut cpu, &logits, len, &query) else { panic!() };
            assert_close(&[got.drawn, got.best[0], got.best[1], got.entropy], &[p[drawn as usize], p[order[0]], p[order[1]], entropy], 1e-5);
            for token in (0..len).filter(|&token| p[token] > 1e-3) {
                for within in [0.01, 0.99] {
                    let uniform = p[..token].iter().sum::<f64>() + within * p[token];
                    let query = Query { draw: Some(Draw { uniform, ..draw.clone() }), ..Query::default() };
                    prop_assert_eq!(read(&mut cpu, &logits, len, &query).drawn.unwrap().0 as usize, token);
                }
            }
        }
    }
}

#[test]
fn broken_logits_are_reported_and_banned_tokens_never_drawn() {
    let ban = Adjustment { token: 0, penalty: 1e-38, bias: f32::NEG_INFINITY };
    let draw = Draw { adjustments: vec![ban], temperature: 1.0, top_p: 0.5, ..Draw::default() };
    let query = Query { draw: Some(draw), top: 2, ..Query::default() };
    for mut cpu in cpus(1) {
        let reading = read(&mut cpu, &[9.0, f32::NEG_INFINITY, 1.0], 3, &query);
        assert_eq!(reading.drawn.unwrap().0, 2);
        assert!(reading.entropy.is_finite());
        for broken in [f32::NAN, f32::INFINITY] {
            assert!(read(&mut cpu, &[0.0, broken, 1.0], 3, &query).entropy.is_nan());
        }
    }
}
