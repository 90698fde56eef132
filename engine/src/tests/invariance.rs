//! Whatever else is going on, a request gets exactly the answer that it gets alone.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestRunner};
use serde_json::json;

use super::constraints::Sums;
use super::speculation::{BOTTLENECKS, Bottleneck, Work, WorkMeter};
use super::*;
use crate::KvCacheDtype;

/// An engine's options and device, the [`arrivals`], and the pool's spare pages.
type Scenario = (Options, Bottleneck, Vec<(Request, usize, Option<usize>)>, usize);

/// Gives a request one of the controls under test.
type ApplyControl = dyn Fn(&mut Request, Value);

/// Half of the requests are biased towards these tokens, so that many of their drafts hold.
const FAVOURED_TOKENS: [u32; 3] = [10, 11, 12];

/// How a request draws its tokens. Without a seed, the stream fixes its random numbers.
fn samplings() -> impl Strategy<Value = Sampling> {
    let bias = select(&[0.0, 0.0, 6.0, 30.0][..]);
    (select(&[0.0, 1.0][..]), prop::option::of(0..2u64), 0..4u64, bias).prop_map(
        |(temperature, seed, stream, bias)| Sampling {
            temperature,
            top_p: 0.9,
            frequency_penalty: 0.2,
            logit_bias: FAVOURED_TOKENS.map(|token| (token, bias)).into(),
            seed,
            stream,
            ..Sampling::default()
        },
    )
}

/// A request, the batch before which it arrives, and the one before which its caller leaves.
fn arrivals(
    controls: Vec<Value>,
    apply: Arc<ApplyControl>,
) -> impl Strategy<Value = (Request, usize, Option<usize>)> {
    let settings = (select(controls), samplings(), prop::bool::weighted(0.3));
    // Prompts begin alike, so that they share cached blocks.
    let prompts = (0..66u32, prop::collection::vec(0..256u32, 1..20))
        .prop_map(|(shared, own)| (0..shared).chain(own).collect::<Vec<_>>());
    let outputs = (prompts, 0..45usize, prop::bool::weighted(0.3), prop::bool::weighted(0.2));
    (outputs, settings, 0..30usize, prop::option::weighted(0.1, 60..200usize)).prop_map(
        move |(
            (prompt, max_tokens, constrained, has_stop_token),
            (control, sampling, prompt_logprobs),
            arrival,
            departure,
        )| {
            let mut request = Request {
                sampling,
                constraint: constrained.then(|| Arc::new(Sums) as _),
                top_logprobs: 2,
                prompt_logprobs,
                ..request(&prompt, max_tokens, json!({}))
            };
            if has_stop_token {
                request.stop_token_ids = vec![FAVOURED_TOKENS[0]];
                request.min_tokens = max_tokens / 2;
            }
            apply(&mut request, control);
            (request, arrival, departure)
        },
    )
}

/// `auto` or `int8`, for `--kv-cache-dtype`.
pub(super) fn kv_cache_dtypes() -> impl Strategy<Value = KvCacheDtype> {
    select(&[KvCacheDtype::Auto, KvCacheDtype::Auto, KvCacheDtype::Int8][..])
}

fn engine_options() -> impl Strategy<Value = Options> {
    let batching = select(&[Batching::Depth, Batching::Depth, Batching::Lockstep][..]);
    let integers =
        prop::option::weighted(0.3, select(&[Quantization::Int8, Quantization::Int4][..]));
    let speculate =
        select(&[Speculate::Auto, Speculate::Auto, Speculate::Loops, Speculate::Ngram][..]);
    (
        select(&[Dtype::F32, Dtype::Bf16][..]),
        (integers, kv_cache_dtypes()),
        1..4usize,
        2..9usize,
        1..50usize,
        batching,
        speculate,
    )
        .prop_map(
            |(dtype, (quantize, kv_cache_dtype), threads, seqs, rows, batching, speculate)| {
                Options {
                    quantize,
                    kv_cache_dtype,
                    threads: Some(threads),
                    max_num_seqs: Some(seqs),
                    max_num_batched_tokens: Some(rows),
                    batching,
                    speculate,
                    prefix_cache_size: Some(seqs as u64 * 50_000),
                    ..options(dtype)
                }
            },
        )
}

/// Fails unless drafts were both rejected and accepted.
pub(super) fn assert_both_verdicts(drafts: [usize; 2]) {
    assert!(!drafts.contains(&0), "{drafts:?} drafts were rejected and accepted");
}

fn check_depths(model: &str, depths: Vec<Value>) -> Work {
    let apply =
        |request: &mut Request, depth| request.depth = serde_json::from_value(depth).unwrap();
    scenarios(&golden(model), depths, 0, apply)
}

/// Runs random mixes of requests on random engine options, and compares each answer with that of
/// the request alone. Each request gets one of `controls` through `apply`. The KV pool has `slack`
/// more pages than the largest request needs, or a few more, so that requests are preempted.
/// Returns the work of the engines that ran the mixes.
pub(super) fn scenarios(
    folder: &Path,
    controls: Vec<Value>,
    slack: usize,
    apply: impl Fn(&mut Request, Value) + 'static,
) -> Work {
    let meter = Arc::new(WorkMeter::default());
    let requests = prop::collection::vec(arrivals(controls, Arc::new(apply)), 2..9);
    let scenarios = (engine_options(), select(&BOTTLENECKS[..]), requests, slack..slack + 8);
    let check = |(mut settings, bottleneck, mut requests, spare_pages): Scenario| {
        let mut alone = Rig::new(
            folder,
            &Options {
                quantize: settings.quantize,
                kv_cache_dtype: settings.kv_cache_dtype,
                ..options(settings.dtype.unwrap())
            },
        );
        // One more request is the next turn of the first: it repeats that prompt and its reply,
        // under the last one's settings.
        let (first, last) = (&requests[0].0, &requests[requests.len() - 1].0);
        let mut prompt = [&first.prompt[..], &alone.run(first.clone()).ids(), &[7]].concat();
        prompt.truncate(84);
        requests.push((Request { prompt, ..last.clone() }, 199, None));
        // A pool that only just holds the largest request.
        let pages = |request: &Request| {
            alone
                .validator
                .prepare(request.clone())
                .unwrap()
                .pages_needed(request.max_tokens.unwrap())
        };
        let pages =
            requests.iter().map(|(request, ..)| pages(request)).max().unwrap() + spare_pages;
        settings.kv_cache_size = Some(pages as u64 * alone.validator.capacity.page_bytes);

        let model = Rig::load_model(folder, &settings);
        let mut batched = Rig::metered(model, &settings, bottleneck, &meter);
        let mut streams: Vec<_> = requests.iter().map(|_| None).collect();
        for batch in 0..200 {
            for ((request, arrival, departure), stream) in requests.iter().zip(&mut streams) {
                if *arrival == batch {
                    *stream = Some(batched.submit(request.clone()));
                } else if *departure == Some(batch) {
                    *stream = None;
                }
            }
            batched.step();
        }
        batched.drain();
        for ((request, ..), stream) in requests.into_iter().zip(streams) {
            if let Some(stream) = stream {
                prop_assert_eq!(Answer::of(stream), alone.run(request));
            }
        }
        Ok(())
    };
    // Pages seldom run out if there is much slack, so more scenarios run until they have.
    for seed in 2..10 {
        let config = ProptestConfig {
            cases: 24,
            rng_seed: RngSeed::Fixed(seed),
            failure_persistence: None,
            ..Default::default()
        };
        TestRunner::new(config).run(&scenarios, check).unwrap();
        let work = meter.take();
        if work.preemptions > 0 {
            return work;
        }
    }
    panic!("no scenario ran out of pages");
}

/// Every pairing of an exit rule with a KV rule.
fn product(exits: Value, kv_settings: Value) -> Vec<Value> {
    let objects =
        |list: Value| serde_json::from_value::<Vec<serde_json::Map<String, Value>>>(list).unwrap();
    let kv_settings = objects(kv_settings);
    let merge = |exit: serde_json::Map<_, _>| {
        kv_settings
            .iter()
            .map(move |kv_setting| exit.clone().into_iter().chain(kv_setting.clone()).collect())
    };
    objects(exits).into_iter().flat_map(merge).collect()
}

fn every_kv_setting() -> Value {
    let rules = [
        "full",
        "last_exited",
        "skip",
        "backfill",
        "state_copy",
        "last",
        "first",
        "mean",
        "recursive",
        "hybrid",
    ];
    let collapsed = ["last", "first", "mean"].map(|kv| json!({"kv": kv, "prompt_kv": "collapse"}));
    let rings = [
        json!({"ring": 2}),
        json!({"ring": 3, "kv": "skip", "prompt_kv": "keep"}),
        json!({"anchor": 1}),
    ];
    rules.map(|kv| json!({"kv": kv})).into_iter().chain(collapsed).chain(rings).collect()
}

#[test]
fn ouro_by_its_gate() {
    let exits = json!([{}, {"loops": 2}, {"threshold": 0.3}, {"threshold": 0.6, "min_loops": 2}]);
    let work = check_depths("ouro", product(exits, json!([{"kv": "full"}, {"kv": "last_exited"}])));
    assert_both_verdicts(work.loop_drafts);
    assert_both_verdicts(work.ngram_drafts);
}

#[test]
fn ouro_under_every_rule() {
    let exits = json!([
        {"threshold": 0.5},
        {"threshold": 0.7},
        {"exit": "weighted"},
        {"exit": "entropy", "threshold": 2.8},
        {"exit": "margin", "threshold": 0.15},
        {"exit": "delta", "threshold": 8.0},
    ]);
    check_depths("ouro", product(exits, every_kv_setting()));
}

#[test]
fn lookups_under_the_rules_that_leave_work_after_an_exit() {
    let exits = json!([{"threshold": 0.5}, {"exit": "margin", "threshold": 0.15}]);
    let rules = json!([{"kv": "backfill"}, {"kv": "state_copy"}, {"kv": "skip"}]);
    assert_both_verdicts(check_depths("ouro", product(exits, rules)).ngram_drafts);
}

#[test]
fn huginn_under_every_rule() {
    let exits = json!([
        {"loops": 3},
        {"loops": 6, "threshold": 0.3},
        {"loops": 6, "exit": "cosine", "threshold": 0.05},
        {"loops": 6, "exit": "entropy_diff", "threshold": 0.05},
        {"loops": 6, "exit": "kl", "threshold": 0.1},
        {"loops": 6, "exit": "minp_kl", "threshold": 0.1, "min_loops": 3},
        {"loops": 6, "exit": "argmax_stability", "threshold": 1},
    ]);
    let mut depths = product(exits.clone(), every_kv_setting());
    depths.extend(product(
        exits,
        json!([{"warm_start": true}, {"warm_start": true, "kv": "full"}, {"kv": "backfill"}]),
    ));
    check_depths("huginn", depths);
}

#[test]
fn melt() {
    check_depths("melt", vec![json!({}), json!({"loops": 2}), json!({"threshold": 0.45})]);
}

#[test]
fn mixture_of_recursions() {
    for model in ["mor-expert", "mor-token"] {
        let kv_settings = json!([{}, {"kv": "recursive"}, {"kv": "hybrid"}, {"kv": "last_exited"}]);
        let exits = json!([{}, {}, {"loops": 2}]);
        assert_both_verdicts(check_depths(model, product(exits, kv_settings)).ngram_drafts);
    }
}

#[test]
fn drafts_through_a_coda() {
    let work = check_depths(
        "huginn",
        vec![json!({"loops": 8}), json!({"loops": 5, "init_scale": 0}), json!({"loops": 12})],
    );
    assert_both_verdicts(work.loop_drafts);
    assert_both_verdicts(work.ngram_drafts);
}

#[test]
fn looped_moe() {
    check_depths(
        "looped-moe",
        product(
            json!([{}, {"threshold": 2.2}]),
            json!([{}, {"kv": "backfill"}, {"kv": "state_copy"}]),
        ),
    );
}

#[test]
fn plain_and_early_exit() {
    let exits = json!([{"exit_layer": 1, "threshold": 0.1}, {"exit_layer": 1, "threshold": -1}]);
    let mut depths = product(exits, json!([{}, {"rollback": true}, {"rollback": 3.0}]));
    depths.extend([json!({}), json!({})]);
    assert_both_verdicts(check_depths("qwen3", depths).ngram_drafts);
}
