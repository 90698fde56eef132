//! Work that is not done twice: cached prompts. The tests in `invariance` show that this changes no
//! answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use serde_json::json;

use super::*;

#[derive(Default)]
struct WorkCounts {
    core_batches: AtomicUsize,
    core_rows: AtomicUsize,
}

impl Observer for WorkCounts {
    fn batch(&self, stage: &'static str, rows: usize, _: Duration) {
        if stage == "core" {
            self.core_batches.fetch_add(1, Relaxed);
            self.core_rows.fetch_add(rows, Relaxed);
        }
    }
}

fn observed_rig(model: &str, options: Options) -> (Rig, Arc<WorkCounts>) {
    let counts = Arc::new(WorkCounts::default());
    (Rig::new(&golden(model), &Options { observer: Some(counts.clone()), ..options }), counts)
}

fn caching(bytes: u64) -> Options {
    Options { prefix_cache_size: Some(bytes), ..options(Dtype::F32) }
}

fn prompt(first: u32, len: u32) -> Vec<u32> {
    (first..first + len).collect()
}

/// Prompt tokens that the request found in the cache, and its answer.
fn hit_and_answer(rig: &mut Rig, request: Request) -> (usize, Answer) {
    let mut events = rig.submit(request);
    rig.drain();
    let mut hit = 0;
    let (sender, others) = unbounded_channel();
    while let Ok(event) = events.try_recv() {
        match event {
            Event::Cached { tokens } => hit = tokens,
            event => sender.send(event).unwrap(),
        }
    }
    (hit, Answer::of(others))
}

fn cached_tokens(rig: &mut Rig, request: Request) -> usize {
    hit_and_answer(rig, request).0
}

#[test]
fn whole_blocks_are_reused_but_never_the_last_position() {
    let (mut rig, counts) = observed_rig("ouro", caching(1 << 20));
    for (len, hit) in [(48, 0), (48, 32), (49, 48), (33, 32), (16, 0), (70, 48)] {
        let before = counts.core_rows.load(Relaxed);
        assert_eq!(cached_tokens(&mut rig, request(&prompt(0, len), 1, json!({}))), hit);
        assert_eq!(counts.core_rows.load(Relaxed) - before, 4 * (len as usize - hit));
    }
}

#[test]
fn whatever_changes_the_entries_is_in_the_key() {
    let (mut rig, _) = observed_rig("huginn", caching(16 << 20));
    let ask = |depth| request(&prompt(0, 20), 2, depth);
    let base = ask(json!({"loops": 3}));
    let seeded = Sampling { seed: Some(5), ..Sampling::default() };
    let cases = [
        (base.clone(), 0),
        (ask(json!({"loops": 3, "threshold": 0.3, "kv": "skip"})), 16),
        (ask(json!({"loops": 3, "ring": 2})), 16),
        (ask(json!({"loops": 2})), 0),
        (ask(json!({"loops": 3, "kv": "recursive"})), 0),
        (ask(json!({"loops": 3, "init_scale": 0.5})), 0),
        (ask(json!({"loops": 3, "kv": "mean", "prompt_kv": "collapse"})), 0),
        (Request { sampling: seeded, ..base.clone() }, 0),
        (Request { cache_salt: "mine".into(), ..base.clone() }, 0),
        (Request { prompt_logprobs: true, ..base }, 0),
    ];
    for (request, hit) in cases {
        assert_eq!(cached_tokens(&mut rig, request.clone()), hit, "{request:?}");
    }
}

#[test]
fn samples_that_arrive_together_share_one_prompt() {
    let (mut rig, counts) = observed_rig("ouro", caching(1));
    let _streams: Vec<_> =
        (0..8).map(|_| rig.submit(request(&prompt(0, 65), 5, json!({})))).collect();
    for _ in 0..14 {
        rig.step();
    }
    assert_eq!(rig.load(), (0, 8, 4 * (4 + 8)));
    rig.drain();
    assert_eq!(counts.core_rows.load(Relaxed), 4 * (64 + 8 * 5));
}

#[test]
fn samples_share_a_prompt_even_if_the_first_ends_at_once() {
    let (mut rig, counts) = observed_rig("ouro", caching(1));
    let _streams: Vec<_> =
        (0..8).map(|_| rig.submit(request(&prompt(0, 65), 1, json!({})))).collect();
    rig.drain();
    assert_eq!(counts.core_rows.load(Relaxed), 4 * (64 + 8));
}

/// Two turns of a chat: a prompt of 20 tokens with a reply of 46, and then both with 5 more.
/// Returns how many tokens the second finds cached, having checked that its answer is the uncached
/// one.
fn second_turn_hit(model: &str, first_depth: Value, second_depth: Value) -> usize {
    let speculating = Options { speculate: Speculate::Auto, ..caching(64 << 20) };
    let mut rig = Rig::new(&golden(model), &speculating);
    let reply = rig.run(request(&prompt(10, 20), 46, first_depth.clone())).ids();
    let second = request(&[prompt(10, 20), reply, prompt(90, 5)].concat(), 6, second_depth);
    let (hit, answer) = hit_and_answer(&mut rig, second.clone());
    let alone = Rig::new(&golden(model), &options(Dtype::F32)).run(second);
    assert_eq!(answer, alone, "{model} after {first_depth}");
    hit
}

#[test]
fn a_reply_is_cached_where_it_is_what_a_prompt_would_write() {
    const WITH_REPLY: usize = 64;
    const PROMPT_ONLY: usize = 16;
    let early_exit = |rollback| json!({"exit_layer": 1, "threshold": 0.1, "rollback": rollback});
    let cases = [
        ("qwen3", json!({}), WITH_REPLY),
        ("qwen3", early_exit(json!(false)), 48),
        ("qwen3", early_exit(json!(true)), WITH_REPLY),
        ("qwen3", early_exit(json!(3.0)), WITH_REPLY),
        ("nanbeige", json!({}), WITH_REPLY),
        ("ouro", json!({}), WITH_REPLY),
        ("ouro", json!({"exit": "weighted"}), WITH_REPLY),
        ("ouro", json!({"threshold": 0.3, "kv": "full"}), WITH_REPLY),
        ("ouro", json!({"threshold": 0.3, "kv": "backfill"}), WITH_REPLY),
        ("ouro", json!({"kv": "recursive"}), WITH_REPLY),
        ("ouro", json!({"threshold": 0.3}), PROMPT_ONLY),
        ("ouro", json!({"threshold": 0.3, "kv": "state_copy"}), PROMPT_ONLY),
        ("ouro", json!({"kv": "last"}), PROMPT_ONLY),
        ("ouro", json!({"ring": 2}), PROMPT_ONLY),
        ("huginn", json!({"loops": 4}), WITH_REPLY),
        ("huginn", json!({"loops": 6, "exit": "kl", "threshold": 0.1, "kv": "full"}), WITH_REPLY),
        ("huginn", json!({"loops": 6, "threshold": 0.3, "kv": "backfill"}), PROMPT_ONLY),
        ("huginn", json!({"loops": 4, "warm_start": true}), PROMPT_ONLY),
        ("melt", json!({}), WITH_REPLY),
        ("melt", json!({"threshold": 0.45}), PROMPT_ONLY),
        ("mor-expert", json!({}), WITH_REPLY),
        ("mor-token", json!({"kv": "recursive"}), WITH_REPLY),
        ("ponderlm2", json!({}), WITH_REPLY),
        ("mux", json!({}), PROMPT_ONLY),
    ];
    for (model, depth, expected) in cases {
        let hit = second_turn_hit(model, depth.clone(), depth.clone());
        // Tokens that an early exit leaves on its stack at the end never run the deep layers.
        let may_vary = expected == 48;
        assert!(hit == expected || (may_vary && hit > expected), "{model} with {depth}: {hit}");
    }
}

#[test]
fn early_exit_and_plain_decoding_share_their_entries() {
    let early_exit = json!({"exit_layer": 1, "threshold": 0.1, "rollback": true});
    assert_eq!(second_turn_hit("qwen3", early_exit.clone(), json!({})), 64);
    assert_eq!(second_turn_hit("qwen3", json!({}), early_exit), 64);
}

/// A request that scores a context of 70 tokens and one of several endings, as evaluators send.
fn scoring(ending: u32, depth: &Value) -> Request {
    let tokens = [prompt(0, 70), prompt(100 + ending, 3)].concat();
    Request { prompt_logprobs: true, top_logprobs: 2, ..request(&tokens, 1, depth.clone()) }
}

#[test]
fn scores_are_cached_with_their_blocks() {
    for (model, depth) in [
        ("qwen3", json!({})),
        ("qwen3", json!({"exit_layer": 1})),
        ("ouro", json!({"threshold": 0.4})),
        ("huginn", json!({"loops": 5, "exit": "kl", "threshold": 0.1})),
        ("ponderlm2", json!({})),
        ("mux", json!({})),
    ] {
        let mut rig = Rig::new(&golden(model), &caching(64 << 20));
        let mut alone = Rig::new(&golden(model), &options(Dtype::F32));
        // Entries without scores are of no use to a request that scores.
        rig.run(Request { prompt_logprobs: false, ..scoring(0, &depth) });
        for (ending, hit) in [(1, 0), (2, 48), (2, 48)] {
            let request = scoring(ending, &depth);
            let expected = (hit, alone.run(request.clone()));
            assert_eq!(hit_and_answer(&mut rig, request), expected, "{model} with {depth}");
        }
    }
}

#[test]
fn scores_are_shared_only_under_the_same_readout() {
    let (mut rig, _) = observed_rig("ouro", caching(64 << 20));
    let base = scoring(0, &json!({"threshold": 0.4}));
    for other in [
        scoring(0, &json!({})),
        scoring(0, &json!({"threshold": 0.6})),
        scoring(0, &json!({"threshold": 0.4, "min_loops": 2})),
        scoring(0, &json!({"exit": "margin", "threshold": 0.4})),
        Request { top_logprobs: 3, ..base.clone() },
    ] {
        rig.run(base.clone());
        assert_eq!(cached_tokens(&mut rig, other.clone()), 0, "{other:?}");
    }
}

#[test]
fn endings_that_arrive_together_score_their_context_once() {
    let (mut rig, counts) = observed_rig("ouro", caching(64 << 20));
    let _streams: Vec<_> = (0..4).map(|ending| rig.submit(scoring(ending, &json!({})))).collect();
    rig.drain();
    assert_eq!(counts.core_rows.load(Relaxed), 4 * (73 + 3 * (73 - 48)));
}

#[test]
fn by_default_finished_sequences_may_fill_the_pool() {
    let defaults = Options { kv_cache_size: None, prefix_cache_size: None, ..options(Dtype::F32) };
    let capacity = Rig::new(&golden("ouro"), &defaults).validator.capacity;
    assert_eq!(capacity.prefix_cache_pages, Some(capacity.pages));
}

#[test]
fn the_least_recently_used_prompt_goes_first() {
    // Room for two prompts of one block in four planes.
    let page_bytes = Rig::new(&golden("ouro"), &options(Dtype::F32)).validator.capacity.page_bytes;
    let (mut rig, _) = observed_rig("ouro", caching(8 * page_bytes));
    let hits = [0, 50, 0, 100, 0, 50]
        .map(|first| cached_tokens(&mut rig, request(&prompt(first, 17), 1, json!({}))));
    assert_eq!(hits, [0, 0, 16, 0, 16, 0]);
}
