//! Settings that must give the same answer, and some that must not.

use super::*;

const PROMPT: [u32; 7] = [13, 236, 12, 99, 4, 180, 57];

/// The tokens of a greedy reply to `PROMPT`, each with its step.
fn reveals(rig: &mut Rig, gen_len: usize, diffusion: Value) -> Vec<(Score, u32)> {
    rig.run(canvas_request(&PROMPT, gen_len, diffusion)).reveals()
}

#[test]
fn extreme_settings_equal_simpler_ones() {
    let rig = &mut golden_rig("llada", json!({}));
    for (a, b) in [
        (json!({"threshold": 1.5}), json!({"tokens_per_step": 1})),
        (json!({"reveal": "factor", "threshold": 0}), json!({"tokens_per_step": 1})),
        (json!({"reveal": "klass", "threshold": 1, "steps": 5}), json!({"steps": 5})),
        (json!({"threshold": 0, "block": 4}), json!({"steps": 3, "block": 4})),
        (json!({"block": 1}), json!({"policy": "left_to_right"})),
        (json!({"policy": "duel"}), json!({"policy": "confidence", "duel": true})),
    ] {
        assert_eq!(reveals(rig, 12, a.clone()), reveals(rig, 12, b), "{a}");
    }
}

#[test]
fn approximate_caches_are_exact_only_at_a_refresh() {
    let rig = &mut golden_rig("llada", json!({}));
    for (steps, same) in [(3, true), (12, false)] {
        let plain = json!({"block": 4, "steps": steps});
        let [none, prefix, dual] = ["none", "prefix", "dual"]
            .map(|cache| reveals(rig, 12, merged(&plain, json!({"cache": cache}))));
        assert_eq!([none == prefix, none == dual, prefix == dual], [same; 3]);
    }
}

#[test]
fn a_shifted_refresh_reveals_the_first_position_alone() {
    let rig = &mut golden_rig("dream", json!({}));
    for cache in ["prefix", "dual"] {
        let answer = rig.run(canvas_request(
            &PROMPT,
            8,
            json!({"block": 4, "threshold": 0, "cache": cache}),
        ));
        assert_eq!(answer.steps(), [0, 1, 1, 1, 2, 3, 3, 3]);
    }
}

#[test]
fn the_exact_cache_equals_recomputing() {
    let looped = json!({"start": 1, "len": 1, "default": 3});
    for (name, model, more) in [
        ("bd3lm", json!({}), json!({})),
        ("bd3lm", json!({"loop": looped}), json!({"guidance": 0.5})),
        ("a2d-qwen3", json!({"visibility": "block_causal", "block_size": 4}), json!({})),
        ("dream", json!({"visibility": "block_causal", "block_size": 3}), json!({})),
        ("mdlm", json!({"visibility": "eso"}), json!({"latent_tokens": 3, "candidates": 2})),
        ("bd3lm", json!({}), json!({"beams": 3, "steps": 6})),
    ] {
        // A small batch makes the prompt go in pieces.
        let options = Options { max_num_batched_tokens: Some(2), ..options(Dtype::F32) };
        let mut rig = Rig::new(golden_with_config(name, model).path(), &options);
        for len in [1, 4, 7, 21] {
            let [exact, none] = ["exact", "none"].map(|cache| {
                let diffusion = merged(&more, json!({"policy": "confidence", "cache": cache}));
                rig.run(seeded(canvas_request(&PROMPT.repeat(3)[..len], 11, diffusion), 5))
            });
            assert_eq!(exact.reveals(), none.reveals(), "{name} after {len}");
            assert!(exact.finish.compute.core_passes < none.finish.compute.core_passes);
        }
    }
}

#[test]
fn one_long_block_is_full_attention() {
    let diffusion = json!({"policy": "margin", "steps": 5});
    let full = reveals(&mut golden_rig("mdlm", json!({})), 10, diffusion.clone());
    let blocks = |size| json!({"visibility": "block_causal", "block_size": size});
    assert_eq!(reveals(&mut golden_rig("mdlm", blocks(17)), 10, diffusion.clone()), full);
    assert_ne!(reveals(&mut golden_rig("mdlm", blocks(16)), 10, diffusion), full);
}

#[test]
fn scoring_a_duel_sample_replays_it() {
    for (name, model, diffusion) in [
        ("llada", json!({}), json!({"block": 5, "steps": 7})),
        (
            "llada",
            json!({}),
            json!({"policy": "margin", "block": 4, "cache": "dual", "guidance": 1}),
        ),
        (
            "llada",
            json!({}),
            json!({"reveal": "klass", "threshold": 0.2, "kl_threshold": 0.5, "block": 6}),
        ),
        ("dream", json!({}), json!({})),
        ("dream", json!({}), json!({"threshold": 0.3, "block": 6, "cache": "prefix"})),
        ("mdlm", json!({}), json!({})),
        ("mdlm", json!({"visibility": "scdm"}), json!({"latent_tokens": 2, "candidates": 3})),
        ("bd3lm", json!({}), json!({"reveal": "factor", "threshold": 2})),
    ] {
        let mut rig = golden_rig(name, model);
        for seed in 0..4 {
            let sample = rig.run(seeded(
                canvas_request(&PROMPT, 12, merged(&diffusion, json!({"duel": true}))),
                seed,
            ));
            let scored = rig.run(scoring_request(&PROMPT, &sample.ids(), diffusion.clone()));
            assert_eq!(scored.reveals(), sample.reveals(), "{name} {diffusion}");
        }
    }
}

#[test]
fn a_prompt_is_scored_from_left_to_right() {
    for name in ["llada", "dream", "bd3lm"] {
        let mut rig = golden_rig(name, json!({}));
        let echoed = rig.run(Request {
            prompt_logprobs: true,
            ..canvas_request(&PROMPT, 2, json!({"policy": "random"}))
        });
        let scored = rig.run(scoring_request(
            &PROMPT[..1],
            &PROMPT[1..],
            json!({"policy": "left_to_right", "tokens_per_step": 1}),
        ));
        assert_eq!(echoed.logprobs()[..6], scored.logprobs());
    }
}

#[test]
fn stopping_early_gives_the_same_text() {
    let mut rig = golden_rig("llada", json!({}));
    let request = seeded(canvas_request(&PROMPT, 24, json!({"block": 6})), 1);
    let whole = rig.run(request.clone());
    let stopped = rig.run(Request { stop_token_ids: vec![whole.ids()[8]], ..request });
    assert_eq!(stopped.tokens, whole.tokens[..stopped.tokens.len()]);
    assert_eq!(stopped.finish.reason, FinishReason::Stop);
    assert!(stopped.finish.compute.forward_passes <= 12);
}

#[test]
fn a_mask_in_the_prompt_is_inert_and_none_is_generated() {
    let mut rig = golden_rig("llada", json!({}));
    let mask = rig.validator.info.diffusion.unwrap().mask;
    let mut request = canvas_request(&[5, mask, 9, mask], 6, json!({}));
    request.sampling.logit_bias = vec![(mask, 100.0)];
    let answer = rig.run(request);
    assert_eq!((answer.tokens.len(), answer.finish.compute.forward_passes), (6, 6));
    assert!(!answer.ids().contains(&mask));
}

#[test]
fn known_tokens_are_as_if_revealed() {
    let mut rig = golden_rig("dream", json!({}));
    let diffusion = json!({"policy": "margin", "tokens_per_step": 1});
    let whole = rig.run(canvas_request(&PROMPT, 9, diffusion.clone()));
    let (early, late): (Vec<_>, Vec<_>) =
        whole.tokens.iter().enumerate().partition(|(_, token)| token.step < 4);
    // A known token's place is the number of masks before it.
    let known = early
        .iter()
        .enumerate()
        .map(|(known_before, (index, token))| (index - known_before, vec![token.score.id]));
    let filled =
        rig.run(Request { known: known.collect(), ..canvas_request(&PROMPT, 5, diffusion) });
    assert_eq!(
        filled.reveals(),
        Vec::from_iter(late.iter().map(|(_, token)| (token.score.clone(), token.step - 4)))
    );
}

#[test]
fn a_search_costs_what_its_formula_says_and_is_admitted_whole() {
    let mut rig = golden_rig("llada", json!({}));
    let request = |more| {
        seeded(canvas_request(&PROMPT, 12, merged(&json!({"block": 4, "steps": 6}), more)), 3)
    };
    assert_eq!(rig.run(request(json!({"beams": 1}))), rig.run(request(json!({}))));
    // Each of 3 beams takes 6 steps, and probes 3 children in each of 3 blocks.
    assert_eq!(
        rig.run(request(json!({"beams": 3}))).finish.compute.forward_passes,
        6 * 3 + 3 * 3 * 3
    );
    let pages = |more| rig.validator.prepare(request(more)).unwrap().pages_needed(0);
    assert_eq!(pages(json!({"beams": 3, "guidance": 1})), 6 * pages(json!({})));
}

#[test]
fn an_adaptive_depth_is_the_fixed_one_at_which_it_stops() {
    let plain = reveals(&mut golden_rig("llada", json!({})), 6, json!({"steps": 1}));
    let mut rig = golden_rig("llada", json!({"loop": {"start": 1, "len": 1, "max": 9}}));
    let mut run = |depth| {
        let answer = rig.run(Request {
            depth: serde_json::from_value(depth).unwrap(),
            ..canvas_request(&PROMPT, 6, json!({"steps": 1}))
        });
        (answer.loops()[0], answer.reveals())
    };
    assert_eq!(run(json!({})), (1, plain.clone()));
    assert_eq!(run(json!({"threshold": 1e9})), (1, plain));
    assert_eq!(run(json!({"threshold": 0})), run(json!({"loops": 9})));
    assert_eq!(run(json!({"threshold": 1e9, "min_loops": 3})), run(json!({"loops": 3})));
    let (loops, reveals) = run(json!({"threshold": 0.25}));
    assert!((2..9).contains(&loops), "{loops}");
    assert_eq!((loops, reveals), run(json!({"loops": loops})));
}

#[test]
fn latent_tokens_span_from_independent_masks_to_full_attention() {
    let run = |visibility, diffusion| {
        golden_rig("mdlm", json!({"visibility": visibility}))
            .run(seeded(canvas_request(&PROMPT, 9, diffusion), 2))
    };
    let fixed = json!({"policy": "random", "tokens_per_step": 1});
    let independent = run("sidm", fixed.clone()).reveals();
    assert_eq!(run("scdm", fixed.clone()).reveals(), independent);
    assert_ne!(run("scdm", merged(&fixed, json!({"latent_tokens": 2}))).reveals(), independent);

    // With every mask in the window, only the order of the rows differs.
    let plain = json!({"policy": "left_to_right"});
    let whole = run("full", plain.clone());
    let windowed = run("full", merged(&plain, json!({"latent_tokens": 8})));
    assert_eq!(whole.ids(), windowed.ids());
    assert!(gap(&whole.logprobs(), &windowed.logprobs()) < 1e-4);
}

#[test]
fn independent_masks_take_about_half_the_rows() {
    const GEN_LEN: u64 = 64;
    let mut rig = golden_rig("mdlm", json!({"visibility": "sidm"}));
    // The rows of generated positions. Each of the passes also has one row of prompt.
    let mut rows = |policy| {
        rig.run(canvas_request(&[1], GEN_LEN as usize, json!({"policy": policy})))
            .finish
            .compute
            .core_passes
            - GEN_LEN
    };
    // A pass has the revealed tokens, and one mask or up to 8 candidates.
    assert_eq!(rows("random"), GEN_LEN * (GEN_LEN + 1) / 2);
    assert_eq!(rows("confidence"), GEN_LEN * (GEN_LEN - 1) / 2 + 8 * GEN_LEN - 28);
}
