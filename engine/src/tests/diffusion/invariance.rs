//! Whatever policies share its batches, a canvas gets exactly the answer that it gets alone.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestRunner};

use super::*;
use crate::tests::constraints::Sums;

/// Requests with any policy, any reveal rule, one of the `extras` and one of the `depths`. Some
/// combinations have no meaning, and are refused.
fn requests(extras: Vec<Value>, depths: Vec<Value>) -> impl Strategy<Value = Request> {
    let policies =
        select(&["confidence", "margin", "entropy", "left_to_right", "random", "duel"][..]);
    let reveal_rules = select(vec![
        json!({"steps": 9}),
        json!({"tokens_per_step": 3}),
        json!({"reveal": "timestep", "steps": 12}),
        json!({"reveal": "ancestral", "steps": 7}),
        json!({"threshold": 0.3}),
        json!({"reveal": "factor", "threshold": 2.5}),
        json!({"reveal": "klass", "threshold": 0.2, "kl_threshold": 0.3, "steps": 10}),
    ]);
    // Prompts begin alike, so that they can share the prefix cache, and then part ways.
    let prompts = (0..45u32, prop::collection::vec(0..256u32, 1..8))
        .prop_map(|(common, own)| Vec::from_iter((0..common).chain(own)));
    let lengths = (prompts, 0..40usize);
    let kinds = (any::<u64>(), 0..6usize);
    (lengths, policies, reveal_rules, select(extras), select(depths), kinds).prop_map(
        |((prompt, gen_len), policy, reveal_rule, extra, depth, (seed, kind))| {
            let diffusion = merged(&merged(&reveal_rule, extra), json!({"policy": policy}));
            let mut request = seeded(canvas_request(&prompt, gen_len, diffusion), seed);
            request.depth = serde_json::from_value(depth).unwrap();
            request.top_logprobs = 2;
            match kind {
                0 => request.prompt_logprobs = true,
                1 => request.forced = prompt.iter().copied().cycle().take(gen_len).collect(),
                2 => request.report_steps = true,
                3 => {
                    request.sampling.top_p = 0.9;
                    request.sampling.frequency_penalty = 0.2;
                }
                4 if seed % 2 == 0 => {
                    request.constraint = Some(Arc::new(Sums));
                    request.diffusion.policy = None;
                }
                _ => {}
            }
            request
        },
    )
}

/// How often the runs of a check met what it is meant to cover.
struct CanvasCoverage {
    preemptions: usize,
    cache_hits: usize,
}

/// Runs random requests together in a tight pool, and compares the events of each with those that
/// it gets alone.
fn check_invariance(
    name: &str,
    model: Value,
    extras: Vec<Value>,
    depths: Vec<Value>,
) -> CanvasCoverage {
    let cache_hits = AtomicUsize::new(0);
    let folder = golden_with_config(name, model);
    let preemptions = Arc::new(Preemptions::default());
    let config = ProptestConfig {
        cases: 12,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..Default::default()
    };
    let engines = (
        select(&[Dtype::F32, Dtype::Bf16][..]),
        crate::tests::invariance::kv_cache_dtypes(),
        1..3usize,
        1..200usize,
        select(&[Batching::Depth, Batching::Lockstep][..]),
    );
    let arrivals = prop::collection::vec((requests(extras, depths), 0..30usize), 6..10);
    let outcome = TestRunner::new(config).run(
        &(engines, arrivals, 0..12usize),
        |((dtype, kv_cache_dtype, threads, rows, batching), mut arrivals, spare_pages)| {
            let mut alone = Rig::new(folder.path(), &Options { kv_cache_dtype, ..options(dtype) });
            let pages = |request: &Request| {
                Some(alone.validator.prepare(request.clone()).ok()?.pages_needed(40))
            };
            arrivals.retain(|(request, _)| pages(request).is_some());
            prop_assume!(arrivals.len() > 2);
            // A pool that only just holds the largest request.
            let pages = arrivals.iter().filter_map(|(request, _)| pages(request)).max().unwrap()
                + spare_pages;
            let settings = Options {
                threads: Some(threads),
                max_num_batched_tokens: Some(rows),
                kv_cache_size: Some(pages as u64 * alone.validator.capacity.page_bytes),
                prefix_cache_size: Some(u64::MAX),
                observer: Some(preemptions.clone()),
                batching,
                kv_cache_dtype,
                ..options(dtype)
            };
            let mut batched = Rig::new(folder.path(), &settings);
            let mut streams = Vec::new();
            for batch in 0..30 {
                for (request, _) in arrivals.iter().filter(|(_, arrival)| *arrival == batch) {
                    streams.push((request.clone(), batched.submit(request.clone())));
                }
                batched.step();
            }
            batched.drain();
            for (request, stream) in streams {
                let own = alone.submit(request);
                alone.drain();
                let own = received_events(own);
                prop_assert!(matches!(own.last(), Some(Event::Finished(_))), "{own:?}");
                let (hits, batched): (Vec<_>, Vec<_>) = received_events(stream)
                    .into_iter()
                    .partition(|event| matches!(event, Event::Cached { .. }));
                cache_hits.fetch_add(hits.len(), Relaxed);
                prop_assert_eq!(batched, own);
            }
            Ok(())
        },
    );
    outcome.unwrap();
    CanvasCoverage { preemptions: preemptions.0.load(Relaxed), cache_hits: cache_hits.into_inner() }
}

/// Further `diffusion` keys for a model with full attention.
fn bidirectional_extras() -> Vec<Value> {
    vec![
        json!({"order_noise": 0.2, "eos": "last"}),
        json!({"block": 7, "guidance": 1.5}),
        json!({"block": 8, "cache": "prefix"}),
        json!({"block": 5, "cache": "dual", "guidance": 0.5}),
        json!({"block": 10, "beams": 2}),
        json!({"block": 10, "beams": 2, "cache": "dual"}),
        json!({"latent_tokens": 3}),
    ]
}

fn depths() -> Vec<Value> {
    vec![json!({}), json!({"loops": 3}), json!({"threshold": 0.3})]
}

#[test]
fn full_attention() {
    check_invariance("dream", json!({}), bidirectional_extras(), vec![json!({})]);
    check_invariance(
        "llada",
        json!({"loop": {"start": 1, "len": 1, "max": 5}}),
        bidirectional_extras(),
        depths(),
    );
}

#[test]
fn further_canvases_under_preemption() {
    let extras = vec![
        json!({"canvas": 9}),
        json!({"canvas": 6, "cache": "dual"}),
        json!({"canvas": 12, "block": 5, "cache": "dual", "guidance": 0.5}),
        json!({"canvas": 8, "block": 4, "beams": 2, "cache": "prefix"}),
    ];
    for name in ["llada", "dream"] {
        let coverage = check_invariance(name, json!({}), extras.clone(), vec![json!({})]);
        assert!(coverage.preemptions > 0, "{name}");
        assert_eq!(coverage.cache_hits, 0, "{name}");
    }
}

#[test]
fn block_causal_attention_under_preemption() {
    let extras = vec![
        json!({}),
        json!({}),
        json!({"guidance": 1}),
        json!({"beams": 2}),
        json!({"cache": "none"}),
    ];
    let blocks = |size| json!({"visibility": "block_causal", "block_size": size});
    let looped = merged(&blocks(6), json!({"loop": {"len": 1, "max": 4}}));
    for (name, model, depths) in [
        ("bd3lm", json!({}), vec![json!({})]),
        ("a2d-qwen3", looped, depths()),
        ("dream", blocks(5), vec![json!({})]),
    ] {
        let CanvasCoverage { preemptions, cache_hits } =
            check_invariance(name, model, extras.clone(), depths);
        assert!(preemptions > 0 && cache_hits > 0, "{name}: {preemptions}, {cache_hits}");
    }
}

#[test]
fn latent_tokens() {
    for visibility in ["sidm", "scdm", "eso"] {
        let extras =
            vec![json!({}), json!({"candidates": 3, "block": 9}), json!({"latent_tokens": 4})];
        check_invariance("mdlm", json!({"visibility": visibility}), extras, vec![json!({})]);
    }
}

#[test]
fn canvases_at_different_loops_share_a_batch_if_they_fit_whole() {
    /// Records the rows of each batch through the core.
    #[derive(Default)]
    struct CoreBatchRows(Mutex<Vec<usize>>);

    impl Observer for CoreBatchRows {
        fn batch(&self, stage: &'static str, rows: usize, _: Duration) {
            if stage == "core" {
                self.0.lock().unwrap().push(rows);
            }
        }
    }

    let folder = golden_with_config("llada", json!({"loop": {"start": 0, "default": 3}}));
    // The canvases have 7 and 9 rows. Under a budget of 8, the larger waits for the smaller, and
    // then runs each loop in two parts.
    for (budget, batches) in [(16, vec![7, 16, 16, 9]), (8, vec![7, 7, 7, 9, 9, 9, 9, 9, 9])] {
        let core_batches = Arc::new(CoreBatchRows::default());
        let settings = Options {
            max_num_batched_tokens: Some(budget),
            observer: Some(core_batches.clone()),
            ..options(Dtype::F32)
        };
        let mut rig = Rig::new(folder.path(), &settings);
        let _first = rig.submit(canvas_request(&[1, 2], 5, json!({"steps": 1})));
        while core_batches.0.lock().unwrap().is_empty() {
            rig.step();
        }
        rig.run(canvas_request(&[3], 8, json!({"steps": 1, "policy": "margin"})));
        assert_eq!(*core_batches.0.lock().unwrap(), batches);
    }
}
