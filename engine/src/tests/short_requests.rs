//! The shortest requests on every kind of language model: prompts and replies of no or one token.
//! Each is refused by name or answered in full, and none makes its decoder fail.

use serde_json::json;

use super::diffusion::golden_with_gyre_json;
use super::latent::{hybridcot, pccot};
use super::*;

/// Runs each short request with these settings, and returns whether an empty prompt was accepted.
fn check_short_requests(rig: &mut Rig, settings: &Request) -> bool {
    let mut accepts_empty_prompt = false;
    for (prompt_len, max_tokens) in [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (2, 0)] {
        for (prompt_logprobs, is_forced) in [(false, false), (true, false), (false, true)] {
            let request = Request {
                prompt: vec![9; prompt_len],
                max_tokens: Some(max_tokens),
                prompt_logprobs,
                forced: vec![11; if is_forced { max_tokens } else { 0 }],
                ..settings.clone()
            };
            match rig.validator.prepare(request.clone()) {
                Ok(_) => {
                    accepts_empty_prompt |= prompt_len == 0;
                    let answer = rig.run(request);
                    assert_eq!(answer.tokens.len(), max_tokens);
                    let num_scores = if prompt_logprobs { prompt_len - 1 } else { 0 };
                    assert_eq!(answer.prompt.len(), num_scores);
                }
                Err(Refusal::Invalid { field: "prompt", .. }) if prompt_len == 0 => {}
                // A beam search cannot score a text.
                Err(Refusal::Invalid { field: "diffusion.beams", .. }) if is_forced => {}
                Err(refusal) => panic!("{refusal}, for {request:?}"),
            }
        }
    }
    accepts_empty_prompt
}

/// Both drafts and the prefix cache are on.
fn rig_on(folder: &Path) -> Rig {
    let options =
        Options { speculate: Speculate::Auto, prefix_cache_size: None, ..options(Dtype::F32) };
    Rig::new(folder, &options)
}

#[test]
fn left_to_right_models_need_a_prompt_of_one_token() {
    for (name, depth, latent) in [
        ("llama", json!({}), json!({})),
        ("llama", json!({"exit_layer": 1, "threshold": 0, "rollback": true}), json!({})),
        ("ouro", json!({}), json!({})),
        ("ouro", json!({"threshold": 0.3, "kv": "mean"}), json!({})),
        ("huginn", json!({"exit": "kl", "loops": 3, "warm_start": true}), json!({})),
        ("melt", json!({}), json!({})),
        ("mor-expert", json!({}), json!({})),
        ("mor-token", json!({}), json!({})),
        ("coconut", json!({}), json!({})),
        ("colar", json!({}), json!({"steps": 0})),
        ("mux", json!({}), json!({})),
        ("ponderlm2", json!({}), json!({})),
        ("ponderlm2", json!({}), json!({"prefill": "jacobi"})),
    ] {
        let latent = serde_json::from_value(latent).unwrap();
        let settings = Request { latent, ..request(&[], 0, depth) };
        assert!(!check_short_requests(&mut rig_on(&golden(name)), &settings), "{name}");
    }
    for folder in [hybridcot(), pccot()] {
        assert!(!check_short_requests(&mut rig_on(folder.path()), &request(&[], 0, json!({}))));
    }
}

/// A puzzle's first cell may be blank, so a denoiser of puzzles takes an empty prompt if it can.
#[test]
fn only_a_puzzle_denoiser_without_a_shift_takes_an_empty_prompt() {
    let with_beams = json!({"beams": 2, "reveal": "even", "guidance": 1});
    for (name, model, is_shifted, diffusion) in [
        ("llada", json!({}), false, json!({"cache": "dual"})),
        ("llada", json!({}), false, with_beams.clone()),
        ("llada", json!({"visibility": "sidm"}), false, json!({})),
        ("llada", json!({"visibility": "scdm"}), false, json!({})),
        ("llada", json!({"visibility": "eso"}), false, json!({})),
        ("sdar", json!({}), false, with_beams),
        ("sdar", json!({"shift": true, "bos_token_id": 5}), true, json!({})),
        ("bd3lm", json!({}), false, json!({})),
        ("dream", json!({"bos_token_id": 5}), true, json!({})),
        ("dream", json!({"bos_token_id": 5}), true, json!({"cache": "prefix"})),
    ] {
        let mut settings = request(&[], 0, json!({}));
        settings.diffusion = serde_json::from_value(diffusion).unwrap();
        settings.sampling = Sampling { seed: Some(0), ..Sampling::default() };
        for solves_puzzles in [false, true] {
            let mut gyre_json = json!({"diffusion": model});
            if solves_puzzles {
                gyre_json["solver"] = json!({"task": "sudoku", "digits": [1, 2, 3, 4]});
            }
            let mut rig = rig_on(golden_with_gyre_json(name, &gyre_json).path());
            let accepts_empty_prompt = check_short_requests(&mut rig, &settings);
            assert_eq!(accepts_empty_prompt, solves_puzzles && !is_shifted, "{name}: {gyre_json}");
        }
    }
}
