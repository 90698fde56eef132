//! What the scheduler runs when, on a model that only counts.

use std::pin::Pin;
use std::sync::{Arc, Mutex};

use gyre_kernels::{DeviceError, LogitsRequest};
use gyre_models::op::*;
use serde_json::json;

use super::*;
use crate::scheduler::{Decoder, DecoderContext, Outcome};

const CORE: BatchKey = BatchKey::WHOLE_LOOP;

type Batches = Arc<Mutex<Vec<(BatchKey, usize)>>>;

struct Counter {
    head_cost: u64,
    batches: Batches,
}

impl Executor for Counter {
    fn weights_read(&self, key: BatchKey) -> u64 {
        match key {
            CORE => 100,
            BatchKey::Logits => self.head_cost,
            _ => 0,
        }
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>, DeviceError> {
        let rows = batch.iter().map(|chunk| chunk.rows.len()).sum();
        self.batches.lock().unwrap().push((key, rows));
        Ok(vec![blank_output(key); rows])
    }
}

/// Tokens of so many rows each, which run these numbers of loops. At 0 loops it panics.
struct Script {
    rows: usize,
    depths: Vec<u32>,
    cohort: Option<u32>,
}

impl Decoder for Script {
    fn pages_needed(&self, _: usize) -> usize {
        0
    }

    fn max_core_passes(&self) -> u64 {
        self.rows as u64 * u64::from(self.depths.iter().sum::<u32>())
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move {
            for &depth in &self.depths {
                assert!(depth > 0);
                let (row, kv) = (TokenRow::without_attention(0, 0), KvView::causal(Vec::new()));
                let rows = vec![EmbedRow { input: RowInput::Token(0), row }; self.rows];
                let embed = Embed { rows, kv: kv.clone(), loop_start: LoopStart::Keep };
                context.run(embed, self.cohort).await;
                for loop_index in 0..depth {
                    let span = LoopSpan::Whole { measure_change: false };
                    let (rows, kv) = (vec![row; self.rows], kv.clone());
                    context.run(CoreLayers { loop_index, span, rows, kv }, self.cohort).await;
                }
                let logits =
                    Logits::new(vec![0; self.rows], vec![LogitsRequest::default(); self.rows]);
                context.run(logits, self.cohort).await;
            }
            Err("the end".into())
        })
    }
}

struct Bench {
    rig: Rig,
    batches: Batches,
    streams: Vec<UnboundedReceiver<Event>>,
}

impl Bench {
    fn new(batching: Batching, head_cost: u64, budget: usize) -> Self {
        let options =
            Options { batching, max_num_batched_tokens: Some(budget), ..options(Dtype::F32) };
        let (mut rig, batches) = (Rig::new(&golden("ouro"), &options), Batches::default());
        let counter = Counter { head_cost, batches: batches.clone() };
        rig.scheduler = Scheduler::new(Box::new(counter), &rig.validator.capacity, &options);
        Self { rig, batches, streams: Vec::new() }
    }

    fn add(&mut self, rows: usize, depths: &[u32], cohort: Option<u32>) {
        let (events, stream) = unbounded_channel();
        self.rig.scheduler.enqueue(ScheduledRequest::new(
            Arc::new(Script { rows, depths: depths.into(), cohort }),
            0,
            events,
        ));
        self.streams.push(stream);
    }

    /// The rows in each batch through `key`, once all is done.
    fn rows(&mut self, key: BatchKey) -> Vec<usize> {
        self.rig.drain();
        self.batches
            .lock()
            .unwrap()
            .iter()
            .filter(|batch| batch.0 == key)
            .map(|batch| batch.1)
            .collect()
    }
}

#[test]
fn refill_takes_the_fewest_core_passes() {
    let (exits, full) = ([[1, 3, 1, 1], [3, 1, 1, 2], [1, 1, 2, 1]], [[3; 4]; 3]);
    let cases = [
        (Batching::Depth, full, 12, 36),
        (Batching::Lockstep, exits, 10, 18),
        (Batching::Depth, exits, 7, 18),
    ];
    for (batching, requests, passes, rows) in cases {
        let mut bench = Bench::new(batching, 1, 3);
        requests.iter().for_each(|depths| bench.add(1, depths, None));
        let core = bench.rows(CORE);
        assert_eq!((core.len(), core.iter().sum::<usize>()), (passes, rows), "{batching:?}");
    }
}

#[test]
fn a_row_that_exits_makes_room_in_the_next_pass() {
    let mut bench = Bench::new(Batching::Depth, 1000, 2);
    [[1], [3], [2]].iter().for_each(|depths| bench.add(1, depths, None));
    assert_eq!(bench.rows(CORE), [2, 2, 2]);
}

#[test]
fn a_prompt_joins_tokens_at_any_loop_and_is_cut_to_fit() {
    let mut bench = Bench::new(Batching::Depth, 0, 8);
    bench.add(1, &[4], None);
    (0..2).for_each(|_| bench.rig.step());
    bench.add(10, &[1], None);
    assert_eq!(bench.rows(CORE), [1, 8, 4, 1]);
}

#[test]
fn requests_of_one_depth_fall_into_step() {
    let mut bench = Bench::new(Batching::Depth, 50, 8);
    bench.add(1, &[4; 10], Some(4));
    (0..3).for_each(|_| bench.rig.step());
    bench.add(1, &[4; 10], Some(4));
    assert_eq!(bench.rows(BatchKey::Logits), [2; 10]);
}

#[test]
fn a_lone_request_is_not_starved_by_a_crowd() {
    let mut bench = Bench::new(Batching::Depth, 1000, 8);
    bench.add(1, &[1], None);
    (0..20).for_each(|_| bench.add(1, &[200], None));
    (0..20).for_each(|_| bench.rig.step());
    assert_eq!(bench.rig.scheduler.stats().running, 20);
}

#[test]
fn a_panic_fails_its_request_alone() {
    let mut bench = Bench::new(Batching::Depth, 1, 8);
    bench.add(1, &[1, 0], None);
    bench.add(1, &[3, 3], None);
    bench.rig.drain();
    let last = |stream: &mut UnboundedReceiver<Event>| {
        std::iter::from_fn(|| stream.try_recv().ok()).last()
    };
    let ends: Vec<_> = bench.streams.iter_mut().filter_map(last).collect();
    assert_eq!(
        ends,
        ["the request's decoder panicked", "the end"]
            .map(|cause| Event::Failed { reason: cause.into() })
    );
}

/// An Ouro engine with this many KV pages.
fn small_pool(pages: u64) -> Rig {
    let page_bytes = Rig::new(&golden("ouro"), &options(Dtype::F32)).validator.capacity.page_bytes;
    Rig::new(
        &golden("ouro"),
        &Options { kv_cache_size: Some(pages * page_bytes), ..options(Dtype::F32) },
    )
}

#[test]
fn admission_counts_the_memory_needed_now_and_cancelling_frees_it_at_once() {
    // Each could grow to 40 pages, and starts with 4.
    let mut rig = small_pool(40);
    let mut streams: Vec<_> =
        (0..10).map(|_| rig.submit(request(&[7; 10], 150, json!({})))).collect();
    (0..10).for_each(|_| rig.step());
    assert_eq!(rig.scheduler.stats(), Stats { waiting: 2, running: 8, pages_used: 32 });
    streams.truncate(1);
    rig.scheduler.schedule();
    assert_eq!(rig.scheduler.stats(), Stats { waiting: 0, running: 1, pages_used: 4 });
}

#[test]
fn what_can_never_fit_is_refused_and_an_open_end_stops_at_the_pool() {
    let mut rig = small_pool(8);
    assert_eq!(rig.run(request(&[7; 10], 23, json!({}))).tokens.len(), 23);
    assert!(matches!(
        rig.validator.prepare(request(&[7; 10], 24, json!({}))),
        Err(Refusal::TooLong { .. })
    ));
    assert_eq!(
        rig.run(Request { max_tokens: None, ..request(&[7; 10], 0, json!({})) }).tokens.len(),
        23
    );
    assert_eq!(rig.run(request(&[7; 10], 55, json!({"loops": 2}))).tokens.len(), 55);
}

#[test]
fn priority_orders_the_queue_and_starves_nobody() {
    let mut rig =
        Rig::new(&golden("ouro"), &Options { max_num_seqs: Some(1), ..options(Dtype::F32) });
    let mut submit = |priority| rig.submit(Request { priority, ..request(&[7], 1, json!({})) });
    let (patient, urgent): (_, Vec<_>) = (submit(1), (0..100).map(|_| submit(0)).collect());
    while patient.is_empty() {
        rig.step();
    }
    assert_eq!(urgent.iter().filter(|events| !events.is_empty()).count(), 64);
}

#[test]
fn a_replay_does_not_hold_up_requests_of_its_depth() {
    // The third is preempted, and replays token by token once the second has left.
    let page_bytes = Rig::new(&golden("melt"), &options(Dtype::F32)).validator.capacity.page_bytes;
    let mut rig = Rig::new(
        &golden("melt"),
        &Options { kv_cache_size: Some(24 * page_bytes), ..options(Dtype::F32) },
    );
    let streams = [190, 140, 150].map(|tokens| rig.submit(request(&[7], tokens, json!({}))));
    let (mut preempted, mut seen, mut silence) = (false, 0, 0);
    while streams[0].len() < 190 {
        rig.step();
        preempted |= rig.scheduler.stats().waiting > 0;
        silence = if streams[0].len() > seen { 0 } else { silence + 1 };
        seen = streams[0].len();
        assert!(silence < 40, "no token after {seen} for {silence} batches");
    }
    assert!(preempted);
}

#[test]
fn forced_tokens_score_as_they_did_when_they_were_drawn() {
    let mut rig = small_pool(40);
    let free = request(&[13, 236, 12], 20, json!({"threshold": 0.5, "kv": "skip"}));
    let drawn = rig.run(Request {
        sampling: Sampling { seed: Some(1), ..Sampling::default() },
        ..free.clone()
    });
    assert_eq!(rig.run(Request { forced: drawn.ids(), ..free }), drawn);
}

#[test]
fn dropping_the_engine_answers_those_who_wait() {
    let options = Options { kv_cache_size: Some(256 << 20), ..options(Dtype::F32) };
    let engine = Engine::load(Checkpoint::open(&golden("ouro"), None).unwrap(), options).unwrap();
    let submit =
        |_| engine.submit(engine.prepare(request(&[7], 500, json!({"loops": 64}))).unwrap());
    let generations: Vec<_> = (0..4).map(submit).collect();
    assert!(engine.is_healthy());
    drop(engine);
    let mut generation = generations.into_iter().last().unwrap();
    let last = std::iter::from_fn(|| generation.blocking_recv()).last();
    assert_eq!(last, Some(Event::Failed { reason: "the engine has stopped".into() }));
}
