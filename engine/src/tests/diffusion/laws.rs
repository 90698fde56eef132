//! The laws of unmasking, on denoisers small enough to enumerate.

use std::collections::HashMap;

use gyre_kernels::{Backend, Cpu, DeviceError};
use gyre_models::op::{
    BatchKey, EmbedRow, Executor, LogitsRow, Op, PassChunk, RowInput, RowOutput,
};

use super::*;

/// The weights of the tokens at a position, given what is revealed.
type Law = fn(&[Option<u32>], usize) -> Vec<f64>;

/// Stands in for LLaDA's network, after a prompt of one token.
struct Toy {
    law: Law,
    mask: u32,
    vocab: usize,
    cpu: Cpu,
    /// By state: the canvas, and the row's position.
    rows: HashMap<u32, (Vec<Option<u32>>, usize)>,
}

impl Toy {
    fn predict(&mut self, row: &LogitsRow) -> Result<RowOutput, DeviceError> {
        let mut logits = Vec::new();
        for state in [row.state].into_iter().chain(row.compare_with) {
            let (canvas, position) = &self.rows[&state];
            logits.extend((self.law)(canvas, position - 1).iter().map(|p| p.ln() as f32));
            logits.resize(logits.len().next_multiple_of(self.vocab), f32::NEG_INFINITY);
        }
        let (mut query, mut rows) = (row.request.clone(), Default::default());
        if let Some(divergence) = &mut query.divergence {
            divergence.earlier_row = Some(1);
        }
        self.cpu.upload(&logits, self.vocab, &mut rows);
        Ok(RowOutput::Sampled(self.cpu.read_logits(&rows, &[query])?.remove(0)))
    }
}

impl Executor for Toy {
    fn weights_read(&self, _: BatchKey) -> u64 {
        1
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>, DeviceError> {
        let mut outputs = Vec::new();
        for PassChunk { op, rows } in batch {
            for index in rows.clone() {
                if let Op::Embed(embed) = op {
                    let shown = |row: &EmbedRow| match row.input {
                        RowInput::Token(token) if token != self.mask => Some(token),
                        _ => None,
                    };
                    let (canvas, row) = (embed.rows[1..].iter().map(shown), embed.rows[index].row);
                    let known = (canvas.collect(), row.position as usize);
                    self.rows.insert(row.state, known);
                }
                outputs.push(match op {
                    Op::Logits(logits) => self.predict(&logits.rows[index])?,
                    _ => blank_output(key),
                });
            }
        }
        Ok(outputs)
    }
}

fn toy(law: Law) -> Rig {
    let Rig { validator, .. } = rig("llada", json!({}));
    let (mask, vocab) = (validator.info.diffusion.unwrap().mask, validator.info.vocab_size);
    let toy = Toy { law, mask, vocab, cpu: Cpu::new(1, None).unwrap(), rows: HashMap::new() };
    Rig {
        scheduler: Scheduler::new(Box::new(toy), &validator.capacity, &options(Dtype::F32)),
        validator,
    }
}

/// Conditionals that belong to no joint distribution, so that the order matters.
fn modular(canvas: &[Option<u32>], i: usize) -> Vec<f64> {
    let h: u32 = (1..).zip(canvas).filter_map(|(j, z)| Some(j * ((*z)? + 1))).sum();
    (0..3)
        .map(|v| f64::from(1 + ((3 * i as u32 + 1) * (v + 1) * (v + 1) + h * (v + 2)) % 11))
        .collect()
}

fn texts() -> impl Iterator<Item = [u32; 3]> {
    (0..27).map(|n| [n / 9, n / 3 % 3, n % 3])
}

fn conditional(joint: fn([u32; 3]) -> f64, canvas: &[Option<u32>], i: usize) -> Vec<f64> {
    let fits = |text: &[u32; 3]| canvas.iter().zip(text).all(|(z, y)| z.is_none_or(|z| z == *y));
    (0..3).map(|v| texts().filter(fits).filter(|text| text[i] == v).map(joint).sum()).collect()
}

fn table([a, b, c]: [u32; 3]) -> f64 {
    let weight = |[a, b, c]: [u32; 3]| f64::from(1 + (5 * a + 3 * b * c + 7 * a * b + c) % 13);
    weight([a, b, c]) / texts().map(weight).sum::<f64>()
}

fn one_at_a_time() -> [Value; 4] {
    ["confidence", "margin", "entropy", "left_to_right"]
        .map(|policy| json!({"policy": policy, "tokens_per_step": 1}))
}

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
    rig.run(Request { method, ..scoring(&[0], text, diffusion) }).total()
}

#[track_caller]
fn assert_near(got: f64, want: f64, tolerance: f64) {
    assert!((got - want).abs() <= tolerance, "{got} is not {want}");
}

fn assert_samples(rig: &mut Rig, diffusion: &Value, law: impl Fn(&mut Rig, [u32; 3]) -> f64) {
    const DRAWS: u64 = 1500;
    let mut counts = HashMap::new();
    for seed in 0..DRAWS {
        *counts
            .entry(rig.run(seeded(canvas(&[0], 3, diffusion.clone()), seed)).ids())
            .or_insert(0.0) += 1.0;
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
    let mut rig = toy(modular);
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
        let answer = rig.run(scoring(&[0], &[2, 0, 1], diffusion.clone()));
        assert_eq!(answer.steps(), steps, "{diffusion}");
        assert_near(answer.total(), f64::ln(probability), 1e-5);
        assert_eq!(rig.run(canvas(&[0], 3, diffusion)).ids(), output);
    }
}

#[test]
fn the_oracle_is_the_best_of_all_orders() {
    let mut rig = toy(modular);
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
        rig.run(Request { method: Method::Oracle, ..scoring(&[0], &[2, 0, 1], json!({})) });
    assert_near(answer.total(), -1.949446, 1e-5);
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
    let mut rig = toy(modular);
    for diffusion in deterministic() {
        let law = |rig: &mut Rig, text: [u32; 3]| {
            likelihood(rig, &text, Method::Exact, diffusion.clone()).exp()
        };
        assert_near(texts().map(|text| law(&mut rig, text)).sum(), 1.0, 1e-5);
        assert_samples(&mut rig, &with(&diffusion, json!({"duel": true})), law);
    }
}

#[test]
fn true_conditionals_give_the_joint_in_any_order() {
    let mut rig = toy(|canvas, i| conditional(table, canvas, i));
    for (text, policy) in texts().flat_map(|text| one_at_a_time().map(|policy| (text, policy))) {
        assert_near(likelihood(&mut rig, &text, Method::Exact, policy), table(text).ln(), 1e-5);
    }
    let elbo = likelihood(&mut rig, &[1, 2, 0], Method::Elbo, json!({"samples": 6000}));
    assert_near(elbo, table([1, 2, 0]).ln(), 0.04);
    for policy in ["left_to_right", "random"] {
        assert_samples(&mut rig, &json!({"policy": policy}), |_, text| table(text));
    }
}

#[test]
fn without_context_every_policy_agrees() {
    let mut rig = toy(|_, i| vec![1.0, 2.0 + i as f64, 4.0]);
    for diffusion in deterministic() {
        let want = f64::ln(4.0 / 7.0 * 1.0 / 8.0 * 4.0 / 9.0);
        assert_near(likelihood(&mut rig, &[2, 0, 1], Method::Exact, diffusion), want, 1e-5);
    }
    let mut uniform = toy(|_, _| vec![1.0; 3]);
    for seed in 0..10 {
        let request = seeded(scoring(&[0], &[0, 1, 2, 1, 0], json!({"samples": 1})), seed);
        assert_near(
            uniform.run(Request { method: Method::Elbo, ..request }).total(),
            -5.0 * f64::ln(3.0),
            1e-5,
        );
    }
}

#[test]
fn scores_rank_as_defined() {
    let first = |rig: &mut Rig, policy: &str| {
        rig.run(canvas(&[0], 2, json!({"policy": policy})))
            .steps()
            .iter()
            .position(|&step| step == 0)
    };
    let mut rig = toy(|_, i| [[0.5, 0.49, 0.01], [0.45, 0.3, 0.25]][i].into());
    assert_eq!(
        ["confidence", "entropy", "margin"].map(|policy| first(&mut rig, policy)),
        [Some(0), Some(0), Some(1)]
    );

    let mut binary =
        toy(|canvas, i| modular(canvas, i)[..2].iter().map(|p| p + i as f64 / 7.0).collect());
    let [a, b, c] = ["confidence", "entropy", "margin"]
        .map(|policy| binary.run(canvas(&[0], 8, json!({"policy": policy}))).steps());
    assert!(a == b && b == c && !a.is_sorted());
}

#[test]
fn dream_scores_what_it_draws_from() {
    // Top-k leaves the second position the surer.
    let mut rig = toy(|_, i| [[0.5, 0.45, 0.05], [0.4, 0.3, 0.3]][i].into());
    for (scores, steps) in [("raw", [0, 1]), ("processed", [1, 0])] {
        let mut request = canvas(&[0], 2, json!({"scores": scores}));
        request.sampling.top_k = 2;
        assert_eq!(rig.run(request).steps(), steps);
    }
}

#[test]
fn order_noise_draws_from_the_softmax_of_the_scores() {
    let mut rig = toy(|_, i| [[0.9, 0.1], [0.6, 0.4]][i].into());
    let in_order = (0..2000).filter(|&seed| {
        let mut request = canvas(&[0], 2, json!({"order_noise": 0.3}));
        request.sampling.seed = Some(seed);
        rig.run(request).steps() == [0, 1]
    });
    assert_near(in_order.count() as f64 / 2000.0, 1.0 / (1.0 + f64::exp(-1.0)), 0.035);
}

#[test]
fn confident_positions_in_parallel_give_the_joint_mode() {
    // Each position's top probability is above 1 - 1/4.
    let mut rig = toy(|canvas, i| {
        conditional(|text| table(text) + 2.5 * f64::from(text == [1, 0, 2]), canvas, i)
    });
    let answer = rig.run(canvas(&[0], 3, json!({"reveal": "factor"})));
    assert_eq!((answer.ids(), answer.steps()), (vec![1, 0, 2], vec![0; 3]));
}

#[test]
fn klass_takes_what_is_confident_and_has_stopped_moving() {
    // The third position changes its mind at every reveal, and the last is never sure.
    let mut rig = toy(|canvas, i| match (i % 6, canvas.iter().flatten().count() % 2) {
        (2, 0) => vec![0.92, 0.08],
        (2, _) => vec![0.08, 0.92],
        (5, _) => vec![0.6, 0.4],
        (i, _) => vec![0.99 - i as f64 / 100.0, 0.01 + i as f64 / 100.0],
    });
    let answer = rig.run(canvas(&[0], 12, json!({"reveal": "klass", "block": 6})));
    // The second block inherits a prediction to compare with, and so is a step quicker.
    assert_eq!(answer.steps(), [0, 1, 3, 2, 2, 4, 5, 6, 7, 6, 6, 8]);
}

#[test]
fn an_end_token_ends_the_text_only_once_it_is_reached() {
    const END: u32 = 2;
    let mut rig = toy(|_, i| {
        [[0.6, 0.3, 0.1], [0.1, 0.7, 0.2], [0.05, 0.05, 0.9], [0.4, 0.3, 0.3]][i].into()
    });
    let mut run = |eos| {
        rig.run(Request { stop_token_ids: vec![END], ..canvas(&[0], 4, json!({"eos": eos})) })
    };
    let early = run("ordinary");
    assert_eq!((early.ids(), early.steps()), (vec![0, 1, END], vec![2, 1, 0]));
    assert_eq!((early.finish.reason, early.finish.compute.forward_passes), (FinishReason::Stop, 3));
    assert_eq!(run("last").steps(), [1, 0, 3]);
    assert_eq!(run("never").ids(), [0, 1, 0, 0]);
}

#[test]
fn a_search_keeps_the_blocks_that_are_best_predicted_again() {
    let mut rig = toy(|_, _| vec![0.6, 0.4]);
    let zeros = |rig: &mut Rig, beams: u32| -> usize {
        let request =
            |seed| seeded(canvas(&[0], 4, json!({"beams": beams, "block": 2, "steps": 2})), seed);
        (0..50).map(|seed| rig.run(request(seed)).ids().iter().filter(|&&id| id == 0).count()).sum()
    };
    // All of 25 children miss the likeliest block once in 70,000 times.
    assert_eq!(zeros(&mut rig, 5), 200);
    assert!(zeros(&mut rig, 1) < 150);
}
