//! Replies that continue on further canvases.

use std::sync::Arc;

use super::*;
use crate::tests::constraints::Sums;

const PROMPT: [u32; 7] = [13, 236, 12, 99, 4, 180, 57];

/// Runs `whole` as a chain of single-canvas requests of these lengths, each of which continues the
/// text of those before it. Returns every token with its step, and the core passes of all requests.
fn run_as_chain(rig: &mut Rig, whole: &Request, lengths: &[usize]) -> (Vec<(Score, u32)>, u64) {
    let mut reveals = Vec::new();
    let mut steps = 0;
    let mut core_passes = 0;
    let mut prompt = whole.prompt.clone();
    for &len in lengths {
        let mut request =
            Request { prompt: prompt.clone(), max_tokens: Some(len), ..whole.clone() };
        request.diffusion.canvas = None;
        request.forced = whole.forced.iter().skip(reveals.len()).take(len).copied().collect();
        let answer = rig.run(request);
        reveals.extend(answer.reveals().into_iter().map(|(score, step)| (score, steps + step)));
        prompt.extend(answer.ids());
        steps += answer.finish.compute.steps.unwrap() as u32;
        core_passes += answer.finish.compute.core_passes;
    }
    (reveals, core_passes)
}

#[test]
fn a_longer_reply_is_a_chain_of_plain_requests() {
    let left_to_right = json!({"policy": "left_to_right", "latent_tokens": 2});
    for (name, model, diffusion) in [
        ("llada", json!({}), json!({})),
        ("llada", json!({}), json!({"steps": 3, "block": 3, "guidance": 1.5})),
        ("llada", json!({}), json!({"threshold": 0.2, "block": 4, "cache": "dual"})),
        ("llada", json!({}), json!({"reveal": "klass", "threshold": 0.2, "kl_threshold": 0.5})),
        ("llada", json!({"loop": {"len": 1, "default": 2}}), json!({"eos": "last"})),
        ("dream", json!({}), json!({})),
        ("dream", json!({}), json!({"block": 5, "cache": "prefix"})),
        ("mdlm", json!({"visibility": "eso"}), left_to_right),
    ] {
        let mut rig = golden_rig(name, model);
        for effort in [None, Some(Effort::Low)] {
            let request = Request {
                effort,
                ..canvas_request(&PROMPT, 21, merged(&diffusion, json!({"canvas": 8})))
            };
            let answer = rig.run(request.clone());
            assert_eq!(
                (answer.reveals(), answer.finish.compute.core_passes),
                run_as_chain(&mut rig, &request, &[8, 8, 5]),
                "{name} {diffusion}"
            );
            assert_eq!(answer.finish.reason, FinishReason::Length);
        }
    }
}

#[test]
fn a_canvas_that_holds_the_whole_reply_changes_nothing() {
    let mut rig = golden_rig("llada", json!({}));
    let mut run = |diffusion| rig.run(seeded(canvas_request(&PROMPT, 12, diffusion), 3));
    let plain = run(json!({"steps": 5}));
    assert_eq!(run(json!({"steps": 5, "canvas": 12})), plain);
    assert_eq!(run(json!({"steps": 5, "canvas": 500})), plain);
}

#[test]
fn a_likelihood_is_that_of_the_sampler_with_the_same_canvas() {
    let mut rig = golden_rig("llada", json!({}));
    let diffusion = json!({"canvas": 5, "steps": 3});
    let sample =
        rig.run(seeded(canvas_request(&PROMPT, 13, merged(&diffusion, json!({"duel": true}))), 1));
    let request = scoring_request(&PROMPT, &sample.ids(), diffusion);
    assert_eq!(rig.run(request.clone()).reveals(), sample.reveals());
    for method in [Method::Exact, Method::Oracle] {
        let request = Request { method, ..request.clone() };
        assert_eq!(
            rig.run(request.clone()).reveals(),
            run_as_chain(&mut rig, &request, &[5, 5, 3]).0
        );
    }
}

#[test]
fn each_canvas_draws_fresh_random_numbers() {
    // At this temperature a token depends on its random number alone.
    let mut rig = golden_rig("llada", json!({}));
    let mut request =
        seeded(canvas_request(&PROMPT, 24, json!({"canvas": 8, "policy": "random"})), 7);
    request.sampling.temperature = 1000.0;
    let answer = rig.run(request);
    let ids = answer.ids();
    let orders = Vec::from_iter(answer.steps().iter().map(|step| step % 8));
    // Each pair of canvases, by where they begin.
    for (a, b) in [(0, 8), (8, 16), (0, 16)] {
        let is_near = |index: &usize| ids[a + index].abs_diff(ids[b + index]) < 3;
        assert!((0..8).filter(is_near).count() < 3, "{ids:?}");
        assert_ne!(orders[a..a + 8], orders[b..b + 8]);
    }
}

#[test]
fn the_cap_changes_no_canvas_before_the_last() {
    let mut rig = golden_rig("llada", json!({}));
    for diffusion in [json!({"canvas": 6}), json!({"canvas": 6, "block": 3, "beams": 2})] {
        let mut run =
            |cap| rig.run(seeded(canvas_request(&PROMPT, cap, diffusion.clone()), 2)).reveals();
        assert_eq!(run(20)[..12], run(12));
    }
    let request = seeded(canvas_request(&PROMPT, 18, json!({"canvas": 6})), 2);
    let whole = rig.run(request.clone());
    // The cap is far beyond the context, and the reply ends on its second canvas.
    let stop_token_ids = vec![whole.ids()[8]];
    let stopped = rig.run(Request { max_tokens: Some(usize::MAX), stop_token_ids, ..request });
    assert_eq!(
        (&stopped.tokens[..], stopped.finish.reason),
        (&whole.tokens[..9], FinishReason::Stop)
    );
}

#[test]
fn min_tokens_penalties_and_constraints_span_the_canvases() {
    let mut rig = golden_rig("llada", json!({}));
    let base = canvas_request(&PROMPT, 40, json!({"canvas": 4, "policy": "left_to_right"}));
    let mut request = Request { min_tokens: 10, stop_token_ids: vec![42], ..base.clone() };
    request.sampling.logit_bias = vec![(42, 100.0)];
    assert_eq!(rig.run(request).tokens.len(), 11);

    let mut request = base.clone();
    request.sampling.logit_bias = vec![(42, 100.0)];
    request.sampling.presence_penalty = 500.0;
    assert_eq!(rig.run(request).ids().iter().filter(|&&id| id == 42).count(), 1);

    let answer = rig.run(Request { constraint: Some(Arc::new(Sums)), ..base });
    let mut sum = 0;
    for (index, id) in (0..).zip(answer.ids()) {
        sum += id;
        assert_eq!((sum + index) % 5, 0);
    }
    assert_eq!((answer.tokens.len(), answer.finish.reason), (30, FinishReason::Stop));
}

#[test]
fn reported_steps_and_indices_continue_across_canvases() {
    let mut rig = golden_rig("llada", json!({}));
    let request = canvas_request(&PROMPT, 10, json!({"canvas": 4, "steps": 2}));
    let answer = rig.run(request.clone());
    let stream = rig.submit(Request { report_steps: true, ..request });
    rig.drain();
    let mut reveals = Vec::new();
    for event in received_events(stream) {
        if let Event::Step(Step { index: step, revealed }) = event {
            reveals.extend(revealed.into_iter().map(|(index, id)| (index, id, step)));
        }
    }
    reveals.sort_unstable();
    let tokens = answer.tokens.iter().enumerate();
    assert_eq!(reveals, Vec::from_iter(tokens.map(|(i, token)| (i, token.score.id, token.step))));
}

#[test]
fn what_a_canvas_cannot_honour_is_refused() {
    let infill =
        |diffusion| Request { known: vec![(9, vec![5])], ..canvas_request(&PROMPT, 9, diffusion) };
    let mut llada = golden_rig("llada", json!({}));
    assert_eq!(refused_field(&llada, infill(json!({"canvas": 8}))), "diffusion.canvas");
    assert_eq!(
        refused_field(&llada, canvas_request(&PROMPT, 9, json!({"canvas": 0}))),
        "diffusion.canvas"
    );
    let plain = llada.run(infill(json!({})));
    assert_eq!(llada.run(infill(json!({"canvas": 9}))), plain);
    assert_eq!(golden_rig("llada", json!({"canvas": 4})).run(infill(json!({}))), plain);

    let mut sdar = golden_rig("sdar", json!({}));
    assert_eq!(
        refused_field(&sdar, canvas_request(&PROMPT, 9, json!({"canvas": 3}))),
        "diffusion.canvas"
    );
    let plain = sdar.run(canvas_request(&PROMPT, 13, json!({})));
    assert_eq!(sdar.run(canvas_request(&PROMPT, 13, json!({"canvas": 5}))), plain);
}
