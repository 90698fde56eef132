//! The length of a reply, above all of one without `max_tokens`, and the bound on its cost.

use super::*;

const PROMPT: [u32; 7] = [13, 236, 12, 99, 4, 180, 57];

/// A request without `max_tokens`.
fn open_ended(prompt: &[u32], diffusion: Value) -> Request {
    Request { max_tokens: None, ..canvas_request(prompt, 0, diffusion) }
}

fn rig_with_context(name: &str, context: usize) -> Rig {
    let options = Options { max_model_len: Some(context), ..options(Dtype::F32) };
    Rig::new(golden_with_config(name, json!({})).path(), &options)
}

#[test]
fn a_reply_stops_where_the_context_does() {
    let mut rig = rig_with_context("llada", 30);
    let diffusion = json!({"canvas": 10, "steps": 1});
    let exact = rig.run(canvas_request(&PROMPT, 23, diffusion.clone()));
    assert_eq!(rig.run(canvas_request(&PROMPT, 4000, diffusion.clone())), exact);
    assert_eq!(rig.run(open_ended(&PROMPT, diffusion.clone())), exact);
    // The first canvas is cut to the room that is left too, as long as there is any.
    assert_eq!(rig.run(canvas_request(&[1; 21], 4000, diffusion.clone())).tokens.len(), 9);
    assert_eq!(refused_field(&rig, canvas_request(&[1; 30], 4000, diffusion)), "length");
    assert_eq!(refused_field(&rig, canvas_request(&PROMPT, 4000, json!({}))), "length");
}

#[test]
fn a_block_causal_reply_runs_to_its_end() {
    for name in ["sdar", "bd3lm"] {
        let mut rig = rig_with_context(name, 200);
        let request = seeded(open_ended(&PROMPT, json!({})), 1);
        let open = rig.run(request.clone());
        assert_eq!(open, rig.run(Request { max_tokens: Some(193), ..request }));
        // `steps` is the budget of each 128 tokens, as it is with `max_tokens: 128`.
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
    let short = rig.run(canvas_request(&PROMPT, 13, json!({})));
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
        let answer = golden_rig(name, json!({})).run(open_ended(&PROMPT, one_step.clone()));
        assert_eq!(answer.tokens.len(), len);
    }
    // Dream's canvas stays within the 2,048 tokens that it was trained on, if that leaves enough.
    let dream = golden_rig("dream", json!({}));
    for (prompt, rows) in [(1700, 2048), (2000, 2128)] {
        let request = open_ended(&vec![1; prompt], one_step.clone());
        assert_eq!(dream.validator.prepare(request).unwrap().max_core_passes(), rows);
    }
}

#[test]
fn a_prepared_request_states_its_first_canvas() {
    let capped = |max_tokens, diffusion| canvas_request(&PROMPT, max_tokens, diffusion);
    let llada = rig_with_context("llada", 200);
    assert!(llada.validator.denoises_whole_canvas());
    for (request, num_masks, may_continue) in [
        (open_ended(&PROMPT, json!({})), 128, false),
        (capped(20, json!({})), 20, false),
        (capped(4000, json!({"canvas": 32})), 32, true),
        (capped(20, json!({"canvas": 32})), 20, true),
        // The context has room for only a part of this canvas.
        (open_ended(&PROMPT, json!({"canvas": 500})), 200 - PROMPT.len(), false),
    ] {
        let first_canvas = llada.validator.prepare(request).unwrap().first_canvas();
        assert_eq!(first_canvas, Some(FirstCanvas { num_masks, may_continue }));
    }

    let sdar = golden_rig("sdar", json!({}));
    assert!(!sdar.validator.denoises_whole_canvas());
    assert_eq!(sdar.validator.prepare(capped(20, json!({}))).unwrap().first_canvas(), None);
}

#[test]
fn each_model_has_its_own_warning_past_the_trained_context() {
    let [mut past, mut within] = [(); 2].map(|()| golden_rig("dream", json!({})));
    past.run(canvas_request(&[5; 2048], 1, json!({})));
    within.run(canvas_request(&PROMPT, 1, json!({})));
    assert!(past.validator.trained_context_warning.is_completed());
    assert!(!within.validator.trained_context_warning.is_completed());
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
        let mut rig = golden_rig(name, json!({}));
        let request = canvas_request(&PROMPT, 22, merged(&diffusion, json!({"threshold": 2})));
        let cost = rig.validator.prepare(request.clone()).unwrap().max_core_passes();
        assert_eq!(rig.run(request).finish.compute.core_passes, cost, "{name} {diffusion}");
    }
}
