//! Which requests start, and how promptly they are served beside costly ones. The executor computes
//! nothing, so requests can have their real sizes.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use gyre_kernels::RngKey;
use serde_json::json;

use super::simulation::RandomExecutor;
use super::*;

/// An observer that records the rows of each batch through the core.
#[derive(Default)]
struct CoreRows(Mutex<Vec<usize>>);

impl Observer for CoreRows {
    fn batch(&self, stage: &'static str, rows: usize, _: Duration) {
        if stage == "core" {
            self.0.lock().unwrap().push(rows);
        }
    }
}

struct LargeEngine {
    rig: Rig,
    core_rows: Arc<CoreRows>,
}

impl LargeEngine {
    /// An engine with a context of 32,768 tokens.
    fn new(name: &str, options: Options) -> Self {
        let core_rows = Arc::new(CoreRows::default());
        let options = Options { observer: Some(core_rows.clone()), ..options };
        let (mut validator, network) = Rig::load_model(&golden(name), &options);
        validator.capacity.max_model_len = 1 << 15;
        let executor = RandomExecutor::with_weights_of(network, RngKey::new(0));
        Self { rig: Rig::with_executor(validator, Box::new(executor), &options), core_rows }
    }

    fn steps(&mut self, count: usize) {
        for _ in 0..count {
            self.rig.step();
        }
    }

    /// Runs a request to its end, and returns the rows that went through the core meanwhile.
    fn rows_until_served(&mut self, request: Request) -> usize {
        self.core_rows.0.lock().unwrap().clear();
        let mut events = self.rig.submit(request);
        for _ in 0..5000 {
            self.rig.step();
            while let Ok(event) = events.try_recv() {
                if let Event::Finished(_) = event {
                    return self.core_rows.0.lock().unwrap().iter().sum();
                }
            }
        }
        panic!("the request was not served");
    }
}

fn roomy() -> Options {
    Options { kv_cache_size: Some(1 << 30), ..options(Dtype::F32) }
}

fn prompt_request(prompt_len: usize, max_tokens: usize) -> Request {
    request(&vec![7; prompt_len], max_tokens, json!({}))
}

fn canvas(prompt_len: usize, gen_len: usize, diffusion: Value) -> Request {
    let diffusion = serde_json::from_value(diffusion).unwrap();
    let sampling = Sampling { seed: Some(0), ..Sampling::default() };
    Request { diffusion, sampling, ..prompt_request(prompt_len, gen_len) }
}

#[test]
fn long_prompts_do_not_hold_up_a_short_request_of_any_priority() {
    // With the second options the long prompts could take every place, and with the third the pool.
    let engines = [
        roomy(),
        Options { max_num_seqs: Some(2), ..roomy() },
        Options { kv_cache_size: Some(24 << 20), ..roomy() },
    ];
    for options in engines {
        let mut engine = LargeEngine::new("llama", options);
        let lengths = [20_000, 20_000, 3000, 12_000, 20_000, 900, 30_000, 5000, 20_000, 20_000];
        let _long = lengths.map(|length| engine.rig.submit(prompt_request(length, 1)));
        engine.steps(40);
        for priority in [-100, 0, 100] {
            let rows = engine.rows_until_served(Request { priority, ..prompt_request(5, 1) });
            assert!(rows <= 2 * 512, "{rows} rows ran first");
        }
        engine.rig.drain();
    }
}

#[test]
fn a_crowd_of_costly_canvases_does_not_hold_up_a_cheaper_one() {
    let elbo = canvas(8, 24, json!({"samples": 4096}));
    let crowds = [
        canvas(8, 120, json!({"beams": 16, "block": 8})),
        canvas(2000, 1000, json!({})),
        Request { method: Method::Elbo, forced: vec![9; 24], ..elbo },
    ];
    for costly in crowds {
        let mut engine = LargeEngine::new("llada", Options { max_num_seqs: Some(8), ..roomy() });
        let _crowd: Vec<_> = (0..20).map(|_| engine.rig.submit(costly.clone())).collect();
        engine.steps(40);
        // The first of these is in tier 0, and the second is costly too, but less so.
        for (prompt_len, gen_len) in [(4, 4), (32, 32)] {
            let own_rows = (prompt_len + gen_len) * gen_len;
            let rows = engine.rows_until_served(canvas(prompt_len, gen_len, json!({})));
            assert!(rows <= 4 * own_rows + 3000, "{rows} rows ran, for {own_rows} of its own");
        }
    }
}

#[test]
fn a_flood_of_short_requests_starves_no_long_prompt() {
    // The long prompt needs the whole pool, and the short requests never leave it empty.
    let page_bytes = LargeEngine::new("llama", roomy()).rig.validator.capacity.page_bytes;
    let mut engine =
        LargeEngine::new("llama", Options { kv_cache_size: Some(64 * page_bytes), ..roomy() });
    let mut short = vec![engine.rig.submit(prompt_request(5, 10))];
    engine.steps(1);
    let long = engine.rig.submit(prompt_request(64 * 16, 1));
    for step in (0..).take_while(|_| long.is_empty()) {
        if step % 8 == 0 {
            short.push(engine.rig.submit(prompt_request(5, 10)));
        }
        engine.steps(1);
        assert!(short.len() < 200);
    }
    // The first short request was there before the long one.
    assert_eq!(short.iter().filter(|events| !events.is_empty()).count(), 1 + 64);
}

#[test]
fn long_prompts_take_every_place_once_they_are_in_their_replies() {
    let mut engine = LargeEngine::new("llama", Options { max_num_seqs: Some(8), ..roomy() });
    let _all: Vec<_> = (0..8).map(|_| engine.rig.submit(prompt_request(1000, 1000))).collect();
    engine.steps(2000);
    assert_eq!(engine.rig.scheduler.stats().running, 8);
    assert_eq!(engine.core_rows.0.lock().unwrap().last(), Some(&8));
}

/// The time of the core's batches since the last call, on a device that takes as long to read the
/// weights as to compute 12 rows.
fn take_core_time(engine: &LargeEngine) -> f64 {
    let batches = std::mem::take(&mut *engine.core_rows.0.lock().unwrap());
    batches.into_iter().map(|rows| (rows as f64 / 12.0).max(1.0)).sum()
}

#[test]
fn a_stream_stays_smooth_beside_a_long_prompt_which_is_hardly_slower() {
    for name in ["ouro", "llama", "huginn", "sdar"] {
        let mut engine = LargeEngine::new(name, roomy());
        let prompt = prompt_request(2048, 1);
        engine.rows_until_served(prompt.clone());
        assert_eq!(engine.core_rows.0.lock().unwrap()[0], 512, "{name}");
        let prompt_alone = take_core_time(&engine);

        let stream = engine.rig.submit(prompt_request(8, 4000));
        let next_gap = |engine: &mut LargeEngine| {
            let num_events = stream.len();
            while stream.len() == num_events {
                engine.steps(1);
            }
            take_core_time(engine)
        };
        let gaps_alone: Vec<_> = (0..12).map(|_| next_gap(&mut engine)).collect();
        let longest_alone = gaps_alone[2..].iter().copied().fold(0.0, f64::max);

        let prompt_events = engine.rig.submit(prompt);
        let mut prompt_beside = 0.0;
        // The prompt's first event is `Started`.
        while prompt_events.len() < 2 {
            let gap = next_gap(&mut engine);
            assert!(gap <= 8.0 * longest_alone, "{name}: {gap}, against {longest_alone} alone");
            prompt_beside += gap;
        }
        assert!(
            prompt_beside <= prompt_alone * 4.0 / 3.0,
            "{name}: {prompt_beside}, {prompt_alone}"
        );
    }
}

/// The bytes of activations that a request is charged when it runs alone.
fn charge_of(name: &str, request: &Request) -> u64 {
    let mut engine = LargeEngine::new(name, roomy());
    let _events = engine.rig.submit(request.clone());
    engine.rig.scheduler.schedule();
    engine.rig.scheduler.stats().activation_bytes
}

#[test]
fn requests_wait_for_activation_memory_and_what_can_never_fit_is_refused() {
    let cases = [
        ("llada", canvas(8, 8, json!({"steps": 2})), canvas(8, 8, json!({"guidance": 1}))),
        ("sdar", canvas(8, 8, json!({})), canvas(8, 8, json!({"beams": 2}))),
        ("ouro", prompt_request(100, 2), prompt_request(200, 2)),
    ];
    for (name, fitting, too_large) in cases {
        let limit = charge_of(name, &fitting);
        let mut engine =
            LargeEngine::new(name, Options { activation_memory: Some(limit), ..roomy() });
        let refusal = engine.rig.validator.prepare(too_large).err().unwrap();
        assert!(refusal.to_string().contains("limit on activation memory"), "{refusal}");

        let receivers = [(); 3].map(|()| engine.rig.submit(fitting.clone()));
        engine.steps(1);
        assert_eq!(engine.rig.scheduler.stats().running, 1);
        while !engine.rig.scheduler.is_idle() {
            assert!(engine.rig.scheduler.stats().activation_bytes <= limit);
            engine.steps(1);
        }
        assert_eq!(engine.rig.scheduler.stats().activation_bytes, 0);
        for receiver in receivers {
            assert_eq!(Some(Answer::of(receiver).tokens.len()), fitting.max_tokens);
        }
    }
}

#[test]
fn an_open_ended_reply_stops_where_it_leaves_room_for_another() {
    let capped = canvas(8, 40, json!({"canvas": 16}));
    let limit = charge_of("llada", &capped);
    let mut engine =
        LargeEngine::new("llada", Options { activation_memory: Some(limit), ..roomy() });
    let open_ended = engine.rig.submit(Request { max_tokens: None, ..capped });
    let _small = engine.rig.submit(canvas(4, 4, json!({})));
    engine.rig.scheduler.schedule();
    assert_eq!(engine.rig.scheduler.stats().running, 2);
    while !engine.rig.scheduler.is_idle() {
        engine.steps(1);
    }
    assert!((16..40).contains(&Answer::of(open_ended).tokens.len()));
}

#[test]
fn replies_that_have_grown_over_many_canvases_do_not_close_admission() {
    let mut engine = LargeEngine::new("llada", roomy());
    let long_reply = canvas(5, 4000, json!({"canvas": 8, "steps": 1}));
    let replies = [(); 4].map(|()| engine.rig.submit(long_reply.clone()));
    while replies.iter().any(|events| events.len() < 1000) {
        engine.steps(1);
    }
    let rows = engine.rows_until_served(canvas(4, 4, json!({"steps": 1})));
    assert!(rows < 8000, "{rows} rows went first");
}
