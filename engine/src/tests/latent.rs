//! Thoughts on the scheduler: sharing batches, surviving preemption, and giving memory back.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::json;
use tempfile::TempDir;

use super::*;

const START_MARKER: u32 = 200;
const MATH_TAGS: [u32; 2] = [201, 202];

/// A folder with nothing but a `gyre.json`, which has this `latent` object.
fn described(latent: Value) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("gyre.json"), json!({"latent": latent}).to_string()).unwrap();
    folder
}

/// A HybridCoT model: CoLaR's base model, with a projection that shifts and halves a vector.
pub(super) fn hybridcot() -> TempDir {
    let folder = described(json!({
        "method": "hybridcot", "base_model": golden("colar/base"), "checkpoint": "head",
        "steps": 3, "start_token_id": START_MARKER, "math_token_ids": MATH_TAGS,
    }));
    let tensor = json!({"dtype": "F32", "shape": [64, 64], "data_offsets": [0, 4 * 64 * 64]});
    let header = json!({"latent_proj.weight": tensor}).to_string();
    let values = (0..64 * 64).map(|at| if at % 65 == 1 { 0.5f32 } else { 0.0 });
    let bytes = (header.len() as u64).to_le_bytes().into_iter().chain(header.bytes());
    let bytes: Vec<_> = bytes.chain(values.flat_map(f32::to_le_bytes)).collect();
    std::fs::write(folder.path().join("head"), bytes).unwrap();
    folder
}

/// A PCCoT model, with Coconut's weights.
pub(super) fn pccot() -> TempDir {
    described(json!({
        "method": "pccot", "base_model": golden("coconut"), "steps": 24, "iterations": 3,
        "checkpoint": golden("coconut/checkpoint_33"),
        "start_token_id": 272, "end_token_id": 273, "latent_token_id": 274,
    }))
}

fn latent_request(prompt: &[u32], max_tokens: usize, latent: Value) -> Request {
    let latent = serde_json::from_value(latent).unwrap();
    Request { latent, ..request(prompt, max_tokens, json!({})) }
}

/// Runs the scenarios of [`invariance`]. Each request gets one of these `latent` controls, and
/// these logit biases.
fn check_invariance(folder: &Path, controls: Value, biases: &[(u32, f32)]) -> speculation::Work {
    let controls = controls.as_array().unwrap().clone();
    // What HybridCoT will take is not known in advance, and a pool that is full ends its reply.
    let slack = if biases.is_empty() { 0 } else { 12 };
    let biases = biases.to_vec();
    invariance::scenarios(folder, controls, slack, move |request, latent| {
        request.latent = serde_json::from_value(latent).unwrap();
        request.report_thoughts = request.prompt.len() % 3 > 0;
        request.sampling.logit_bias.extend(&biases);
    })
}

#[test]
fn a_fixed_chain_is_the_same_in_any_batch() {
    let work = check_invariance(&golden("mux"), json!([{}, {"steps": 0}, {"steps": 19}]), &[]);
    invariance::assert_both_verdicts(work.ngram_drafts);
}

#[test]
fn a_sampled_chain_is_the_same_in_any_batch() {
    check_invariance(
        &golden("colar"),
        json!([{"steps": 20}, {"steps": 9, "noise": 3}, {"noise": 0}]),
        &[],
    );
    let ltf = described(json!({
        "method": "ltf", "base_model": golden("colar/base"), "lora_alpha": 2, "end_token_id": 257,
        "checkpoint": golden("colar/checkpoints/colar_best.ckpt"), "latent_scale": 0.018,
    }));
    check_invariance(ltf.path(), json!([{}, {"steps": 5}]), &[]);
}

#[test]
fn parallel_thoughts_are_the_same_in_any_batch() {
    check_invariance(pccot().path(), json!([{}, {"steps": 2, "iterations": 0}]), &[]);
}

#[test]
fn pondering_is_the_same_in_any_batch() {
    let jacobi = json!({"prefill": "jacobi", "iterations": 1});
    check_invariance(&golden("ponderlm2"), json!([{}, {"steps": 0}, {"steps": 2}, jacobi]), &[]);
}

#[test]
fn evictions_are_the_same_in_any_batch() {
    let biases = [(START_MARKER, 6.0), (MATH_TAGS[0], 5.0), (MATH_TAGS[1], 5.0)];
    let work = check_invariance(hybridcot().path(), json!([{}, {"steps": 1}]), &biases);
    invariance::assert_both_verdicts(work.ngram_drafts);
}

#[test]
fn an_eviction_gives_pages_back_to_the_pool() {
    let folder = hybridcot();
    let page_bytes = Rig::new(folder.path(), &options(Dtype::F32)).validator.capacity.page_bytes;
    let small = Options { kv_cache_size: Some(6 * page_bytes), ..options(Dtype::F32) };
    let mut rig = Rig::new(folder.path(), &small);
    // Five blocks, each of 43 temporary tokens and 2 of maths, would take 16 pages with no
    // evictions.
    let block = [&[7; 40][..], &[MATH_TAGS[0], 8, 9, MATH_TAGS[1], START_MARKER]].concat();
    let forced = [block.repeat(5), vec![7, 7]].concat();
    let request =
        Request { forced: forced.clone(), ..latent_request(&[1; 16], forced.len(), json!({})) };
    let mut events = rig.submit(request);
    // The pages in use as each token is sent.
    let mut held = Vec::new();
    while !rig.scheduler.is_idle() {
        rig.step();
        while let Ok(event) = events.try_recv() {
            held.extend(matches!(event, Event::Token(_)).then(|| rig.scheduler.stats().pages_used));
        }
    }
    assert_eq!(held.len(), forced.len());
    for blocks in 1..=5 {
        // A token has its slot by the time it is seen here. Look at a block's last word, when its
        // temporary text takes 3 pages, and at the next block's first word, after the eviction.
        let kept = |blocks: usize| (16 + blocks * (2 + 3)).div_ceil(16);
        assert_eq!(held[blocks * block.len() - 6], kept(blocks - 1) + 3);
        assert_eq!(held[blocks * block.len()], kept(blocks) + 1);
    }

    // Without a start marker nothing is evicted, so the reply ends when the pool is full.
    let scored = |len| Request { forced: vec![7; len], ..latent_request(&[1; 16], len, json!({})) };
    assert!(
        rig.validator.prepare(scored(65)).is_ok() && rig.validator.prepare(scored(66)).is_err()
    );
    let mut endless = latent_request(&[1; 16], 200, json!({}));
    endless.sampling.logit_bias = vec![(7, 100.0)];
    let answer = rig.run(endless);
    assert_eq!((answer.finish.reason, answer.tokens.len()), (FinishReason::Length, 65));
}

#[derive(Default)]
struct CoreRows(Mutex<Vec<usize>>);

impl Observer for CoreRows {
    fn batch(&self, stage: &'static str, rows: usize, _: Duration) {
        self.0.lock().unwrap().extend((stage == "core").then_some(rows));
    }
}

#[test]
fn thoughts_prompts_and_text_share_a_batch() {
    let rows = Arc::new(CoreRows::default());
    let observed = Options { observer: Some(rows.clone()), ..options(Dtype::F32) };
    let mut rig = Rig::new(&golden("mux"), &observed);
    let writer = rig.submit(latent_request(&[1], 100, json!({"steps": 0})));
    let thinker = rig.submit(latent_request(&[2], 1, json!({"steps": 100})));
    for _ in 0..60 {
        rig.step();
    }
    assert!(writer.len() > 3 && thinker.len() == 1, "one is writing, and the other still thinks");
    let _reader = rig.submit(latent_request(&[3; 30], 0, json!({})));
    rig.drain();
    assert!(rows.0.lock().unwrap().contains(&32), "{:?}", rows.0);
}

#[test]
fn thoughts_count_in_admission_and_can_be_cancelled() {
    let page_bytes = Rig::new(&golden("mux"), &options(Dtype::F32)).validator.capacity.page_bytes;
    let small = Options { kv_cache_size: Some(10 * page_bytes), ..options(Dtype::F32) };
    let mut rig = Rig::new(&golden("mux"), &small);
    let with = |steps: u32| latent_request(&[1; 8], 1, json!({"steps": steps}));
    assert!(matches!(rig.validator.prepare(with(151)), Err(Refusal::TooLong { .. })));

    let (first, second) = (rig.submit(with(150)), rig.submit(with(0)));
    for _ in 0..40 {
        rig.step();
    }
    assert_eq!(rig.load(), (1, 1, 10));
    drop(first);
    rig.step();
    assert_eq!(rig.load(), (0, 1, 1));
    rig.drain();
    assert_eq!(Answer::of(second).finish.compute.latent_steps, Some(0));
}
