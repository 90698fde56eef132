//! The laws of unmasking, on denoisers small enough to enumerate.

use std::collections::HashMap;

use super::toy_denoiser::toy_rig;
use super::*;

/// Conditionals that belong to no joint distribution, so that the order matters.
fn modular(canvas: &[Option<u32>], index: usize) -> Vec<f64> {
    let context_hash: u32 =
        (1..).zip(canvas).filter_map(|(place, token)| Some(place * ((*token)? + 1))).sum();
    let weight = |token: u32| {
        1 + ((3 * index as u32 + 1) * (token + 1).pow(2) + context_hash * (token + 2)) % 11
    };
    (0..3).map(|token| f64::from(weight(token))).collect()
}

/// Every text of three tokens from a vocabulary of three.
fn texts() -> impl Iterator<Item = [u32; 3]> {
    (0..27).map(|n| [n / 9, n / 3 % 3, n % 3])
}

/// The true conditional of a joint distribution at an index, given the revealed tokens.
fn conditional(joint: fn([u32; 3]) -> f64, canvas: &[Option<u32>], index: usize) -> Vec<f64> {
    let fits = |text: &[u32; 3]| {
        canvas.iter().zip(text).all(|(shown, &token)| shown.is_none_or(|shown| shown == token))
    };
    let weight = |token| texts().filter(fits).filter(|text| text[index] == token).map(joint).sum();
    (0..3).map(weight).collect()
}

/// An arbitrary joint distribution over the texts.
fn joint_probability([a, b, c]: [u32; 3]) -> f64 {
    let weight = |[a, b, c]: [u32; 3]| f64::from(1 + (5 * a + 3 * b * c + 7 * a * b + c) % 13);
    weight([a, b, c]) / texts().map(weight).sum::<f64>()
}

/// The deterministic policies, each revealing one token in a step.
fn one_at_a_time() -> [Value; 4] {
    ["confidence", "margin", "entropy", "left_to_right"]
        .map(|policy| json!({"policy": policy, "tokens_per_step": 1}))
}

/// Settings whose order of reveals depends on nothing but the tokens revealed so far.
fn deterministic() -> Vec<Value> {
    let parallel = [
        json!({"tokens_per_step": 2}),
        json!({"tokens_per_step": 3}),
        json!({"threshold": 0.48}),
        json!({"policy": "margin", "block": 2, "steps": 2}),
        json!({"reveal": "timestep", "steps": 2}),
        json!({"reveal": "factor", "threshold": 1.6}),
        json!({"reveal": "klass", "threshold": 0.4, "kl_threshold": 0.3, "kl_history": 1}),
    ];
    one_at_a_time().into_iter().chain(parallel).collect()
}

fn likelihood(rig: &mut Rig, text: &[u32], method: Method, diffusion: Value) -> f64 {
    rig.run(Request { method, ..scoring_request(&[0], text, diffusion) }).total_logprob()
}

#[track_caller]
fn assert_near(got: f64, want: f64, tolerance: f64) {
    assert!((got - want).abs() <= tolerance, "{got} is not {want}");
}

/// Checks by a chi-square test that samples with these settings follow the distribution `law`.
fn assert_samples(rig: &mut Rig, diffusion: &Value, law: impl Fn(&mut Rig, [u32; 3]) -> f64) {
    const DRAWS: u64 = 1500;
    let mut counts = HashMap::new();
    for seed in 0..DRAWS {
        let sample = rig.run(seeded(canvas_request(&[0], 3, diffusion.clone()), seed));
        *counts.entry(sample.ids()).or_insert(0.0) += 1.0;
    }
    let term = |text: [u32; 3]| {
        let expected = law(rig, text) * DRAWS as f64;
        (counts.get(&text[..]).unwrap_or(&0.0) - expected).powi(2) / expected
    };
    // With 26 degrees of freedom, chance exceeds this once in 10,000 times.
    let chi_square: f64 = texts().map(term).sum();
    assert!(chi_square < 62.0, "{diffusion}: {chi_square}");
}

#[test]
fn likelihoods_are_the_exact_fractions() {
    let mut rig = toy_rig(modular);
    let [confidence, margin, entropy, left_to_right] = one_at_a_time();
    for (diffusion, steps, probability, output) in [
        (left_to_right, [0, 1, 2], 121.0 / 850.0, [2, 0, 1]),
        (margin, [0, 1, 2], 121.0 / 850.0, [2, 0, 1]),
        (confidence, [0, 2, 1], 25.0 / 2907.0, [2, 1, 2]),
        (entropy, [0, 2, 1], 25.0 / 2907.0, [2, 1, 2]),
        (json!({"tokens_per_step": 2}), [0, 0, 1], 22.0 / 255.0, [2, 1, 0]),
        (json!({"threshold": 0.48}), [0, 1, 1], 55.0 / 612.0, [2, 0, 2]),
        (json!({"tokens_per_step": 3}), [0, 0, 0], 35.0 / 612.0, [2, 1, 2]),
    ] {
        let answer = rig.run(scoring_request(&[0], &[2, 0, 1], diffusion.clone()));
        assert_eq!(answer.steps(), steps, "{diffusion}");
        assert_near(answer.total_logprob(), f64::ln(probability), 1e-5);
        assert_eq!(rig.run(canvas_request(&[0], 3, diffusion)).ids(), output);
    }
}

#[test]
fn the_oracle_is_the_best_of_all_orders() {
    let mut rig = toy_rig(modular);
    // The log-likelihood of a text in each of the six orders.
    let orders = |text: [u32; 3]| {
        [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]].map(|order| {
            let mut canvas = [None; 3];
            let reveal = |i: usize| {
                let weights = modular(&canvas, i);
                canvas[i] = Some(text[i]);
                (weights[text[i] as usize] / weights.iter().sum::<f64>()).ln()
            };
            order.map(reveal).iter().sum::<f64>()
        })
    };
    let mut sum = 0.0;
    for text in texts() {
        let oracle = likelihood(&mut rig, &text, Method::Oracle, json!({}));
        assert_near(oracle, orders(text).into_iter().fold(f64::MIN, f64::max), 1e-5);
        for policy in one_at_a_time() {
            assert!(likelihood(&mut rig, &text, Method::Exact, policy) <= oracle + 1e-5);
        }
        sum += oracle.exp();
    }
    assert_near(sum, 2.139689, 1e-5);
    let answer =
        rig.run(Request { method: Method::Oracle, ..scoring_request(&[0], &[2, 0, 1], json!({})) });
    assert_near(answer.total_logprob(), -1.949446, 1e-5);
    assert_eq!((answer.steps(), answer.finish.compute.forward_passes), (vec![0, 1, 2], 7));

    // Below the oracle lie the random order's likelihood, and then the ELBO.
    let random = |text| orders(text).map(f64::exp).iter().sum::<f64>() / 6.0;
    assert_near(random([2, 0, 1]).ln(), -3.083837, 1e-6);
    assert_samples(&mut rig, &json!({"policy": "random"}), |_, text| random(text));
    assert_near(
        likelihood(&mut rig, &[2, 0, 1], Method::Elbo, json!({"samples": 6000})),
        -3.700312,
        0.06,
    );
}

#[test]
fn every_deterministic_policy_is_a_distribution_that_duel_samples() {
    let mut rig = toy_rig(modular);
    for diffusion in deterministic() {
        let law = |rig: &mut Rig, text: [u32; 3]| {
            likelihood(rig, &text, Method::Exact, diffusion.clone()).exp()
        };
        assert_near(texts().map(|text| law(&mut rig, text)).sum(), 1.0, 1e-5);
        assert_samples(&mut rig, &merged(&diffusion, json!({"duel": true})), law);
    }
}

#[test]
fn true_conditionals_give_the_joint_in_any_order() {
    let mut rig = toy_rig(|canvas, i| conditional(joint_probability, canvas, i));
    for (text, policy) in texts().flat_map(|text| one_at_a_time().map(|policy| (text, policy))) {
        assert_near(
            likelihood(&mut rig, &text, Method::Exact, policy),
            joint_probability(text).ln(),
            1e-5,
        );
    }
    let elbo = likelihood(&mut rig, &[1, 2, 0], Method::Elbo, json!({"samples": 6000}));
    assert_near(elbo, joint_probability([1, 2, 0]).ln(), 0.04);
    for policy in ["left_to_right", "random"] {
        assert_samples(&mut rig, &json!({"policy": policy}), |_, text| joint_probability(text));
    }
}

#[test]
fn without_context_every_policy_agrees() {
    let mut rig = toy_rig(|_, i| vec![1.0, 2.0 + i as f64, 4.0]);
    for diffusion in deterministic() {
        let want = f64::ln(4.0 / 7.0 * 1.0 / 8.0 * 4.0 / 9.0);
        assert_near(likelihood(&mut rig, &[2, 0, 1], Method::Exact, diffusion), want, 1e-5);
    }
    let mut uniform = toy_rig(|_, _| vec![1.0; 3]);
    for seed in 0..10 {
        let request = seeded(scoring_request(&[0], &[0, 1, 2, 1, 0], json!({"samples": 1})), seed);
        assert_near(
            uniform.run(Request { method: Method::Elbo, ..request }).total_logprob(),
            -5.0 * f64::ln(3.0),
            1e-5,
        );
    }
}

#[test]
fn policies_rank_as_defined() {
    // The index that a policy reveals first.
    let first = |rig: &mut Rig, policy: &str| {
        rig.run(canvas_request(&[0], 2, json!({"policy": policy})))
            .steps()
            .iter()
            .position(|&step| step == 0)
    };
    let mut rig = toy_rig(|_, i| [[0.5, 0.49, 0.01], [0.45, 0.3, 0.25]][i].into());
    assert_eq!(
        ["confidence", "entropy", "margin"].map(|policy| first(&mut rig, policy)),
        [Some(0), Some(0), Some(1)]
    );

    // With two tokens, the three policies rank alike.
    let mut binary =
        toy_rig(|canvas, i| modular(canvas, i)[..2].iter().map(|p| p + i as f64 / 7.0).collect());
    let [confidence, entropy, margin] = ["confidence", "entropy", "margin"]
        .map(|policy| binary.run(canvas_request(&[0], 8, json!({"policy": policy}))).steps());
    assert!(confidence == entropy && entropy == margin && !confidence.is_sorted());
}

#[test]
fn processed_scores_rank_by_the_truncated_distribution() {
    // After top-k, the second position is the more confident.
    let mut rig = toy_rig(|_, i| [[0.5, 0.45, 0.05], [0.4, 0.3, 0.3]][i].into());
    for (scores, steps) in [("raw", [0, 1]), ("processed", [1, 0])] {
        let mut request = canvas_request(&[0], 2, json!({"scores": scores}));
        request.sampling.top_k = 2;
        assert_eq!(rig.run(request).steps(), steps);
    }
}

#[test]
fn order_noise_draws_from_the_softmax_of_the_scores() {
    let mut rig = toy_rig(|_, i| [[0.9, 0.1], [0.6, 0.4]][i].into());
    let in_order = (0..2000).filter(|&seed| {
        let mut request = canvas_request(&[0], 2, json!({"order_noise": 0.3}));
        request.sampling.seed = Some(seed);
        rig.run(request).steps() == [0, 1]
    });
    assert_near(in_order.count() as f64 / 2000.0, 1.0 / (1.0 + f64::exp(-1.0)), 0.035);
}

#[test]
fn confident_positions_in_parallel_give_the_joint_mode() {
    // Each position's top probability is above 1 - 1/4.
    let mut rig = toy_rig(|canvas, i| {
        conditional(|text| joint_probability(text) + 2.5 * f64::from(text == [1, 0, 2]), canvas, i)
    });
    let answer = rig.run(canvas_request(&[0], 3, json!({"reveal": "factor"})));
    assert_eq!((answer.ids(), answer.steps()), (vec![1, 0, 2], vec![0; 3]));
}

#[test]
fn klass_takes_what_is_confident_and_has_stopped_moving() {
    // The third position changes its mind at every reveal, and the last is never sure.
    let mut rig = toy_rig(|canvas, i| match (i % 6, canvas.iter().flatten().count() % 2) {
        (2, 0) => vec![0.92, 0.08],
        (2, _) => vec![0.08, 0.92],
        (5, _) => vec![0.6, 0.4],
        (i, _) => vec![0.99 - i as f64 / 100.0, 0.01 + i as f64 / 100.0],
    });
    let answer = rig.run(canvas_request(&[0], 12, json!({"reveal": "klass", "block": 6})));
    // The second block inherits a prediction to compare with, and so is a step quicker.
    assert_eq!(answer.steps(), [0, 1, 3, 2, 2, 4, 5, 6, 7, 6, 6, 8]);
}

#[test]
fn an_end_token_ends_the_text_only_once_it_is_reached() {
    const END: u32 = 2;
    let mut rig = toy_rig(|_, i| {
        [[0.6, 0.3, 0.1], [0.1, 0.7, 0.2], [0.05, 0.05, 0.9], [0.4, 0.3, 0.3]][i].into()
    });
    let mut run = |eos| {
        rig.run(Request {
            stop_token_ids: vec![END],
            ..canvas_request(&[0], 4, json!({"eos": eos}))
        })
    };
    let early = run("ordinary");
    assert_eq!((early.ids(), early.steps()), (vec![0, 1, END], vec![2, 1, 0]));
    assert_eq!((early.finish.reason, early.finish.compute.forward_passes), (FinishReason::Stop, 3));
    assert_eq!(run("last").steps(), [1, 0, 3]);
    assert_eq!(run("never").ids(), [0, 1, 0, 0]);
}

#[test]
fn a_search_keeps_the_blocks_that_are_best_predicted_again() {
    let mut rig = toy_rig(|_, _| vec![0.6, 0.4]);
    let zeros = |rig: &mut Rig, beams: u32| -> usize {
        let request = |seed| {
            seeded(canvas_request(&[0], 4, json!({"beams": beams, "block": 2, "steps": 2})), seed)
        };
        (0..50).map(|seed| rig.run(request(seed)).ids().iter().filter(|&&id| id == 0).count()).sum()
    };
    // All of 25 children miss the likeliest block once in 70,000 times.
    assert_eq!(zeros(&mut rig, 5), 200);
    assert!(zeros(&mut rig, 1) < 150);
}
