//! Constrained decoding, under a rule that makes every token depend on all those before it.

use std::sync::Arc;

use serde_json::json;

use super::*;

/// A constraint under which each token must bring the sum of the ids, plus the number of earlier
/// tokens, to a multiple of 5. The output is complete from 20 tokens on, and nothing
/// follows the 30th.
#[derive(Debug)]
pub(super) struct Sums;

impl Sums {
    fn admits(output: &[u32], token: u32) -> bool {
        let sum = output.iter().sum::<u32>() + output.len() as u32;
        (8..200).contains(&token) && (sum + token).is_multiple_of(5) && output.len() < 30
    }
}

impl Constraint for Sums {
    fn allowed(&self, output: &[u32]) -> Allowed {
        let mut tokens = vec![0; 7];
        for token in (0..200).filter(|&token| Self::admits(output, token)) {
            tokens[token as usize / 32] |= 1 << (token % 32);
        }
        Allowed { tokens, complete: output.len() >= 20 }
    }
}

/// A constraint that allows the same tokens after every output.
#[derive(Debug)]
struct Always(Allowed);

impl Constraint for Always {
    fn allowed(&self, _: &[u32]) -> Allowed {
        self.0.clone()
    }
}

fn constrained(depth: Value, diffusion: Value) -> Request {
    Request {
        constraint: Some(Arc::new(Sums)),
        diffusion: serde_json::from_value(diffusion).unwrap(),
        ..request(&[11, 12, 13], 40, depth)
    }
}

/// The name of a model and a request, for each decoder.
pub(super) fn decoder_cases() -> Vec<(&'static str, Request)> {
    let cases = [
        ("ouro", json!({}), json!({})),
        ("ouro", json!({"exit": "margin", "threshold": 0.15}), json!({})),
        ("huginn", json!({"loops": 8}), json!({})),
        ("qwen3", json!({"exit_layer": 1, "threshold": -1, "rollback": true}), json!({})),
        ("llada", json!({}), json!({})),
        ("llada", json!({}), json!({"steps": 7, "block": 8, "cache": "dual", "guidance": 1})),
        ("llada", json!({}), json!({"tokens_per_step": 4, "latent_tokens": 2})),
        ("dream", json!({}), json!({"steps": 40, "block": 8, "cache": "prefix"})),
        ("sdar", json!({}), json!({"tokens_per_step": 3})),
        ("mdlm", json!({}), json!({})),
    ];
    cases.map(|(name, depth, diffusion)| (name, constrained(depth, diffusion))).into()
}

fn decoders() -> impl Iterator<Item = (Rig, Request)> {
    let options = Options { speculate: Speculate::Auto, ..options(Dtype::F32) };
    let case = move |(name, request)| (Rig::new(&golden(name), &options), request);
    decoder_cases().into_iter().map(case)
}

#[test]
fn every_decoder_draws_the_best_token_that_is_allowed() {
    for (mut rig, request) in decoders() {
        let answer = rig.run(Request { top_logprobs: 1024, ..request });
        let ids = answer.ids();
        assert_eq!((ids.len(), answer.finish.reason), (30, FinishReason::Stop));
        for (index, token) in answer.tokens.iter().enumerate() {
            let best = token.score.top.iter().find(|(id, _)| Sums::admits(&ids[..index], *id));
            assert_eq!(best, Some(&(token.score.id, token.score.logprob)));
        }
    }
}

#[test]
fn a_stop_token_waits_until_the_output_is_complete() {
    for (mut rig, mut request) in decoders() {
        request.stop_token_ids = vec![210];
        request.sampling.logit_bias = vec![(210, 500.0)];
        for (min_tokens, len) in [(0, 20), (25, 25)] {
            let answer = rig.run(Request { min_tokens, ..request.clone() });
            assert_eq!(
                (&answer.ids()[len..], answer.finish.reason),
                (&[210][..], FinishReason::Stop)
            );
        }
        for (max_tokens, reason) in [(29, FinishReason::Length), (30, FinishReason::Stop)] {
            let max_tokens = Some(max_tokens);
            let answer = rig.run(Request { max_tokens, stop_token_ids: vec![], ..request.clone() });
            assert_eq!(answer.finish.reason, reason);
        }
    }
}

#[test]
fn a_sequence_ends_where_nothing_can_follow() {
    for (mut rig, request) in decoders() {
        // The mask allows only ids beyond the vocabulary, which count for nothing.
        let tokens = [vec![0; 100], vec![!0]].concat();
        for (complete, reason) in [(true, FinishReason::Stop), (false, FinishReason::DeadEnd)] {
            let nothing = Arc::new(Always(Allowed { tokens: tokens.clone(), complete }));
            let answer = rig.run(Request { constraint: Some(nothing), ..request.clone() });
            assert_eq!((answer.ids(), answer.finish.reason), (vec![], reason));
        }
    }
}

#[test]
fn a_canvas_refuses_any_other_order() {
    let mut rig = Rig::new(&golden("llada"), &options(Dtype::F32));
    for (key, value, field) in [
        ("policy", json!("entropy"), "diffusion.policy"),
        ("threshold", json!(0.9), "diffusion.reveal"),
        ("order_noise", json!(1), "diffusion.order_noise"),
        ("eos", json!("last"), "diffusion.eos"),
        ("duel", json!(true), "diffusion.duel"),
        ("beams", json!(2), "diffusion.beams"),
    ] {
        let mut request = constrained(json!({}), json!({key: value}));
        request.sampling.temperature = 1.0;
        let Err(Refusal::Invalid { field: named, .. }) = rig.validator.prepare(request) else {
            panic!()
        };
        assert_eq!(named, field);
    }
    let steps = rig.run(constrained(json!({}), json!({"tokens_per_step": 4, "block": 40}))).steps();
    assert_eq!(steps, Vec::from_iter((0..30).map(|index| index / 4)));
}
