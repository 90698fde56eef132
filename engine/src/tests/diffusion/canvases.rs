//! Replies that continue on further canvases, and the length of a reply without `max_tokens`.

use std::sync::Arc;

use super::*;
use crate::tests::constraints::Sums;

const PROMPT: [u32; 7] = [13, 236, 12, 99, 4, 180, 57];

/// What plain requests give when each continues the text of those before it: every token with its
/// step, and the core passes of them all.
fn chained(rig: &mut Rig, whole: &Request, lengths: &[usize]) -> (Vec<(Score, u32)>, u64) {
    let (mut reveals, mut steps, mut core_passes) = (Vec::new(), 0, 0);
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

fn open_ended(prompt: &[u32], diffusion: Value) -> Request {
    Request { max_tokens: None, ..canvas(prompt, 0, diffusion) }
}

fn with_context(name: &str, context: usize) -> Rig {
    let options = Options { max_model_len: Some(context), ..options(Dtype::F32) };
    Rig::new(described(name, json!({})).path(), &options)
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
        let mut rig = rig(name, model);
        for effort in [None, Some(Effort::Low)] {
            let request =
                Request { effort, ..canvas(&PROMPT, 21, with(&diffusion, json!({"canvas": 8}))) };
            let answer = rig.run(request.clone());
            assert_eq!(
                (answer.reveals(), answer.finish.compute.core_passes),
                chained(&mut rig, &request, &[8, 8, 5]),
                "{name} {diffusion}"
            );
            assert_eq!(answer.finish.reason, FinishReason::Length);
        }
    }
}

#[test]
fn a_canvas_that_holds_the_whole_reply_changes_nothing() {
    let mut rig = rig("llada", json!({}));
    let mut run = |diffusion| rig.run(seeded(canvas(&PROMPT, 12, diffusion), 3));
    let plain = run(json!({"steps": 5}));
    assert_eq!(run(json!({"steps": 5, "canvas": 12})), plain);
    assert_eq!(run(json!({"steps": 5, "canvas": 500})), plain);
}

#[test]
fn a_likelihood_is_that_of_the_sampler_with_the_same_canvas() {
    let mut rig = rig("llada", json!({}));
    let diffusion = json!({"canvas": 5, "steps": 3});
    let sample = rig.run(seeded(canvas(&PROMPT, 13, with(&diffusion, json!({"duel": true}))), 1));
    let request = scoring(&PROMPT, &sample.ids(), diffusion);
    assert_eq!(rig.run(request.clone()).reveals(), sample.reveals());
    for method in [Method::Exact, Method::Oracle] {
        let request = Request { method, ..request.clone() };
        assert_eq!(rig.run(request.clone()).reveals(), chained(&mut rig, &request, &[5, 5, 3]).0);
    }
}

#[test]
fn each_canvas_draws_fresh_random_numbers() {
    // At this temperature a token depends on its random number alone.
    let mut rig = rig("llada", json!({}));
    let mut request = seeded(canvas(&PROMPT, 24, json!({"canvas": 8, "policy": "random"})), 7);
    request.sampling.temperature = 1000.0;
    let answer = rig.run(request);
    let (ids, orders) = (answer.ids(), Vec::from_iter(answer.steps().iter().map(|step| step % 8)));
    for (a, b) in [(0, 8), (8, 16), (0, 16)] {
        assert!(
            (0..8).filter(|gap| ids[a + gap].abs_diff(ids[b + gap]) < 3).count() < 3,
            "{ids:?}"
        );
        assert_ne!(orders[a..a + 8], orders[b..b + 8]);
    }
}

#[test]
fn the_cap_changes_no_canvas_before_the_last() {
    let mut rig = rig("llada", json!({}));
    for diffusion in [json!({"canvas": 6}), json!({"canvas": 6, "block": 3, "beams": 2})] {
        let mut run = |cap| rig.run(seeded(canvas(&PROMPT, cap, diffusion.clone()), 2)).reveals();
        assert_eq!(run(20)[..12], run(12));
    }
    let request = seeded(canvas(&PROMPT, 18, json!({"canvas": 6})), 2);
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
    let mut rig = rig("llada", json!({}));
    let base = canvas(&PROMPT, 40, json!({"canvas": 4, "policy": "left_to_right"}));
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
fn reported_steps_and_indices_count_on() {
    let mut rig = rig("llada", json!({}));
    let request = canvas(&PROMPT, 10, json!({"canvas": 4, "steps": 2}));
    let answer = rig.run(request.clone());
    let stream = rig.submit(Request { report_steps: true, ..request });
    rig.drain();
    let mut reveals = Vec::new();
    for event in events(stream) {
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
    let infill = |diffusion| Request { known: vec![(9, vec![5])], ..canvas(&PROMPT, 9, diffusion) };
    let mut llada = rig("llada", json!({}));
    assert_eq!(refused_field(&llada, infill(json!({"canvas": 8}))), "diffusion.canvas");
    assert_eq!(refused_field(&llada, canvas(&PROMPT, 9, json!({"canvas": 0}))), "diffusion.canvas");
    let plain = llada.run(infill(json!({})));
    assert_eq!(llada.run(infill(json!({"canvas": 9}))), plain);
    assert_eq!(rig("llada", json!({"canvas": 4})).run(infill(json!({}))), plain);

    let mut sdar = rig("sdar", json!({}));
    assert_eq!(refused_field(&sdar, canvas(&PROMPT, 9, json!({"canvas": 3}))), "diffusion.canvas");
    let plain = sdar.run(canvas(&PROMPT, 13, json!({})));
    assert_eq!(sdar.run(canvas(&PROMPT, 13, json!({"canvas": 5}))), plain);
}

#[test]
fn a_reply_stops_where_the_context_does() {
    let mut rig = with_context("llada", 30);
    let diffusion = json!({"canvas": 10, "steps": 1});
    let exact = rig.run(canvas(&PROMPT, 23, diffusion.clone()));
    assert_eq!(rig.run(canvas(&PROMPT, 4000, diffusion.clone())), exact);
    assert_eq!(rig.run(open_ended(&PROMPT, diffusion.clone())), exact);
    assert_eq!(refused_field(&rig, canvas(&[1; 21], 4000, diffusion)), "length");
    assert_eq!(refused_field(&rig, canvas(&PROMPT, 4000, json!({}))), "length");
}

#[test]
fn a_block_causal_reply_runs_to_its_end() {
    for name in ["sdar", "bd3lm"] {
        let mut rig = with_context(name, 200);
        let request = seeded(open_ended(&PROMPT, json!({})), 1);
        let open = rig.run(request.clone());
        assert_eq!(open, rig.run(Request { max_tokens: Some(193), ..request }));
        // `steps` are for each 128 tokens, as they are with `max_tokens: 128`.
        let request = seeded(open_ended(&PROMPT, json!({"steps": 64})), 1);
        let open = rig.run(request.clone());
        let usual = rig.run(Request { max_tokens: Some(128), ..request });
        assert_eq!(open.tokens[..110], usual.tokens[..110]);
        assert_eq!(rig.run(open_ended(&PROMPT, json!({"eos": "never"}))).tokens.len(), 128);
    }
}

#[test]
fn an_open_ended_reply_takes_only_what_it_writes() {
    let options = Options { kv_cache_size: Some(1 << 30), ..options(Dtype::F32) };
    let mut rig = Rig::new(&golden("sdar"), &options);
    let short = rig.run(canvas(&PROMPT, 13, json!({})));
    let request =
        Request { stop_token_ids: vec![short.ids()[12]], ..open_ended(&PROMPT, json!({})) };
    assert_eq!(rig.validator.prepare(request.clone()).unwrap().pages_needed(0), 1);
    let open = rig.run(request);
    assert_eq!(open.tokens, short.tokens[..open.tokens.len()]);

    // The server's default limit is 100 million core passes.
    for diffusion in [json!({}), json!({"cache": "none"}), json!({"beams": 16, "steps": 128})] {
        let cost = rig
            .validator
            .prepare(seeded(open_ended(&PROMPT, diffusion), 1))
            .unwrap()
            .max_core_passes();
        assert!(cost < 100_000_000, "{cost}");
    }
}

#[test]
fn each_family_has_its_authors_canvas() {
    let one_step = json!({"steps": 1, "block": 512});
    for (name, len) in [("llada", 128), ("dream", 512)] {
        let answer = rig(name, json!({})).run(open_ended(&PROMPT, one_step.clone()));
        assert_eq!(answer.tokens.len(), len);
    }
    // Dream's stays within the 2,048 tokens that it was trained on, if that leaves enough.
    let dream = rig("dream", json!({}));
    for (prompt, rows) in [(1700, 2048), (2000, 2128)] {
        let request = open_ended(&vec![1; prompt], one_step.clone());
        assert_eq!(dream.validator.prepare(request).unwrap().max_core_passes(), rows);
    }
}

#[test]
fn the_cost_bound_is_met_when_every_step_reveals_one_token() {
    for (name, diffusion) in [
        ("llada", json!({"canvas": 8})),
        ("llada", json!({"canvas": 8, "block": 4, "cache": "dual", "guidance": 1})),
        ("llada", json!({"canvas": 8, "block": 3, "cache": "prefix"})),
        ("dream", json!({"block": 4, "cache": "dual"})),
        ("sdar", json!({})),
    ] {
        let mut rig = rig(name, json!({}));
        let request = canvas(&PROMPT, 22, with(&diffusion, json!({"threshold": 2})));
        let cost = rig.validator.prepare(request.clone()).unwrap().max_core_passes();
        assert_eq!(rig.run(request).finish.compute.core_passes, cost, "{name} {diffusion}");
    }
}
