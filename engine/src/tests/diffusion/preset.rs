//! The `fast` preset gives what its settings give when they are written out.

use std::sync::Arc;

use super::*;
use crate::tests::constraints::Sums;

const PROMPT: [u32; 5] = [13, 236, 12, 99, 4];

/// An engine with `--preset fast`.
fn fast(name: &str, diffusion: Value) -> Rig {
    let options = Options { preset: Some(Preset::Fast), ..options(Dtype::F32) };
    Rig::new(golden_with_config(name, diffusion).path(), &options)
}

/// The settings of "Fast-dLLM".
fn published() -> Value {
    json!({"cache": "dual", "threshold": 0.9, "block": 32, "canvas": 128})
}

#[test]
fn the_preset_is_fast_dllm_on_llada_and_dream() {
    for name in ["llada", "dream"] {
        let answer = fast(name, json!({})).run(canvas_request(&PROMPT, 134, json!({})));
        assert_eq!(
            answer,
            golden_rig(name, json!({})).run(canvas_request(&PROMPT, 134, published()))
        );
    }
}

#[test]
fn other_families_keep_their_defaults() {
    let full = json!({"visibility": "full"});
    for (name, model) in [("sdar", json!({})), ("mdlm", json!({})), ("a2d-qwen3", full)] {
        let request = seeded(canvas_request(&PROMPT, 9, json!({})), 1);
        assert_eq!(
            fast(name, model.clone()).run(request.clone()),
            golden_rig(name, model).run(request)
        );
    }
}

#[test]
fn a_request_and_gyre_json_override_the_preset_without_conflict() {
    for name in ["llada", "dream"] {
        let (mut preset, mut plain) = (fast(name, json!({})), golden_rig(name, json!({})));
        // A request's own keys, and the keys of the preset that those turn off.
        for (own, without) in [
            (json!({"steps": 4}), json!({"threshold": null})),
            (json!({"reveal": "timestep"}), json!({"threshold": null})),
            (json!({"tokens_per_step": 3}), json!({"threshold": null})),
            (json!({"beams": 2}), json!({"threshold": null})),
            (json!({"policy": "random"}), json!({"threshold": null})),
            (json!({"policy": "margin", "threshold": 0.2}), json!({})),
            (json!({"cache": "none", "block": 4, "canvas": 6}), json!({})),
            (json!({"latent_tokens": (name == "llada").then_some(2)}), json!({})),
        ] {
            let mut written_out = merged(&merged(&published(), without), own.clone());
            if !written_out["latent_tokens"].is_null() {
                written_out["cache"] = Value::Null;
            }
            let request = |diffusion| seeded(canvas_request(&PROMPT, 10, diffusion), 1);
            let expected = plain.run(request(written_out));
            assert_eq!(preset.run(request(own.clone())), expected, "{name} {own}");
            assert_eq!(fast(name, own.clone()).run(request(json!({}))), expected, "{name} {own}");
        }
    }
}

#[test]
fn effort_a_constraint_infilling_and_an_adaptive_depth_go_with_the_preset() {
    let looped = json!({"loop": {"len": 1, "max": 3}});
    let (mut preset, mut plain) = (fast("llada", looped.clone()), golden_rig("llada", looped));
    let base = canvas_request(&PROMPT, 12, json!({}));
    let adaptive = serde_json::from_value(json!({"threshold": 0.3})).unwrap();
    let infill = Request { known: vec![(130, vec![9])], max_tokens: Some(130), ..base.clone() };
    for (request, without) in [
        (Request { effort: Some(Effort::Low), ..base.clone() }, "threshold"),
        (Request { constraint: Some(Arc::new(Sums)), ..base.clone() }, "threshold"),
        (Request { depth: adaptive, ..base }, "cache"),
        (infill, "canvas"),
    ] {
        let diffusion =
            serde_json::from_value(merged(&published(), json!({without: null}))).unwrap();
        assert_eq!(preset.run(request.clone()), plain.run(Request { diffusion, ..request }));
    }
}

#[test]
fn the_preset_changes_no_likelihood() {
    for name in ["llada", "dream"] {
        let (mut preset, mut plain) = (fast(name, json!({})), golden_rig(name, json!({})));
        let text = [5, 9, 200, 31, 7, 7];
        let scored = |method| Request { method, ..scoring_request(&PROMPT, &text, json!({})) };
        let duel = seeded(canvas_request(&PROMPT, 6, json!({"duel": true})), 1);
        for request in [scored(Method::Exact), scored(Method::Elbo), scored(Method::Oracle), duel] {
            assert_eq!(preset.run(request.clone()), plain.run(request));
        }
        let echo =
            Request { prompt_logprobs: true, ..canvas_request(&PROMPT.repeat(8), 2, json!({})) };
        assert_eq!(preset.run(echo.clone()).prompt, plain.run(echo).prompt);
    }
}
