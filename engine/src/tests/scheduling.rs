//! What the scheduler runs when, on a model that only counts.

use std::pin::Pin;
use std::sync::{Arc, Mutex};

use gyre_kernels::{DeviceError, LogitsRequest};
use gyre_models::op::*;
use serde_json::json;

use super::*;
use crate::scheduler::{Decoder, DecoderContext, Outcome, Workload};

const CORE: BatchKey = BatchKey::WHOLE_LOOP;

type BatchLog = Arc<Mutex<Vec<(BatchKey, usize)>>>;

/// An executor that computes nothing, and records the key and the rows of each batch.
struct RecordingExecutor {
    head_cost: u64,
    batches: BatchLog,
}

impl Executor for RecordingExecutor {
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

/// A decoder that runs `rows` rows through each of `depths` loops in turn, with a readout after
/// each. A depth of 0 makes it panic.
struct ScriptedDecoder {
    rows: usize,
    depths: Vec<u32>,
    cohort: Option<u32>,
}

impl Decoder for ScriptedDecoder {
    fn pages_needed(&self, _: usize) -> usize {
        0
    }

    fn max_core_passes(&self) -> u64 {
        self.rows as u64 * u64::from(self.depths.iter().sum::<u32>())
    }

    fn workload(&self) -> Workload {
        Workload::default()
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move {
            for &depth in &self.depths {
                assert!(depth > 0);
                let row = TokenRow::without_attention(0, 0);
                let kv = KvView::causal(Vec::new());
                let rows = vec![EmbedRow { input: RowInput::Token(0), row }; self.rows];
                let embed = Embed { rows, kv: kv.clone(), loop_start: LoopStart::Keep };
                context.run(embed, self.cohort).await;
                for loop_index in 0..depth {
                    let span = LoopSpan::Whole { measure_change: false };
                    let rows = vec![row; self.rows];
                    let kv = kv.clone();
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

struct ScriptedEngine {
    rig: Rig,
    batches: BatchLog,
    streams: Vec<UnboundedReceiver<Event>>,
}

impl ScriptedEngine {
    fn new(batching: Batching, head_cost: u64, budget: usize) -> Self {
        let options =
            Options { batching, max_num_batched_tokens: Some(budget), ..options(Dtype::F32) };
        let Rig { validator, .. } = Rig::new(&golden("ouro"), &options);
        let batches = BatchLog::default();
        let executor = RecordingExecutor { head_cost, batches: batches.clone() };
        let rig = Rig::with_executor(validator, Box::new(executor), &options);
        Self { rig, batches, streams: Vec::new() }
    }

    fn add(&mut self, rows: usize, depths: &[u32], cohort: Option<u32>) {
        let (events, stream) = unbounded_channel();
        self.rig.scheduler.enqueue(ScheduledRequest::new(
            Arc::new(ScriptedDecoder { rows, depths: depths.into(), cohort }),
            0,
            events,
        ));
        self.streams.push(stream);
    }

    /// Runs all requests to their end, and returns the rows of each batch that had this `key`.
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
fn depth_batching_takes_fewer_core_batches_than_lockstep() {
    let exits = [[1, 3, 1, 1], [3, 1, 1, 2], [1, 1, 2, 1]];
    let full = [[3; 4]; 3];
    let cases = [
        (Batching::Depth, full, 12, 36),
        (Batching::Lockstep, exits, 10, 18),
        (Batching::Depth, exits, 7, 18),
    ];
    for (batching, requests, passes, rows) in cases {
        let mut engine = ScriptedEngine::new(batching, 1, 3);
        for depths in &requests {
            engine.add(1, depths, None);
        }
        let core = engine.rows(CORE);
        assert_eq!((core.len(), core.iter().sum::<usize>()), (passes, rows), "{batching:?}");
    }
}

#[test]
fn a_row_that_exits_makes_room_in_the_next_pass() {
    let mut engine = ScriptedEngine::new(Batching::Depth, 1000, 2);
    for depths in &[[1], [3], [2]] {
        engine.add(1, depths, None);
    }
    assert_eq!(engine.rows(CORE), [2, 2, 2]);
}

#[test]
fn a_prompt_joins_tokens_at_any_loop_and_is_cut_to_fit() {
    let mut engine = ScriptedEngine::new(Batching::Depth, 0, 8);
    engine.add(1, &[4], None);
    for _ in 0..2 {
        engine.rig.step();
    }
    engine.add(10, &[1], None);
    assert_eq!(engine.rows(CORE), [1, 8, 4, 1]);
}

#[test]
fn requests_of_one_depth_fall_into_step() {
    let mut engine = ScriptedEngine::new(Batching::Depth, 50, 8);
    engine.add(1, &[4; 10], Some(4));
    for _ in 0..3 {
        engine.rig.step();
    }
    engine.add(1, &[4; 10], Some(4));
    assert_eq!(engine.rows(BatchKey::Logits), [2; 10]);
}

#[test]
fn a_lone_request_is_not_starved_by_many_at_another_stage() {
    let mut engine = ScriptedEngine::new(Batching::Depth, 1000, 8);
    engine.add(1, &[1], None);
    for _ in 0..20 {
        engine.add(1, &[200], None);
    }
    for _ in 0..20 {
        engine.rig.step();
    }
    assert_eq!(engine.rig.scheduler.stats().running, 20);
}

#[test]
fn a_panic_fails_its_request_alone() {
    let mut engine = ScriptedEngine::new(Batching::Depth, 1, 8);
    engine.add(1, &[1, 0], None);
    engine.add(1, &[3, 3], None);
    engine.rig.drain();
    let last = |stream: &mut UnboundedReceiver<Event>| {
        std::iter::from_fn(|| stream.try_recv().ok()).last()
    };
    let ends: Vec<_> = engine.streams.iter_mut().filter_map(last).collect();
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
    // Each request could grow to 40 pages, and starts with 4.
    let mut rig = small_pool(40);
    let mut streams: Vec<_> =
        (0..10).map(|_| rig.submit(request(&[7; 10], 150, json!({})))).collect();
    for _ in 0..10 {
        rig.step();
    }
    assert_eq!(rig.load(), (2, 8, 32));
    streams.truncate(1);
    rig.scheduler.schedule();
    assert_eq!(rig.load(), (0, 1, 4));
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
    let patient = submit(1);
    let urgent: Vec<_> = (0..100).map(|_| submit(0)).collect();
    while patient.is_empty() {
        rig.step();
    }
    assert_eq!(urgent.iter().filter(|events| !events.is_empty()).count(), 64);
}

#[test]
fn a_replay_does_not_hold_up_requests_of_its_depth() {
    // The third request is preempted, and replays token by token once the second has finished.
    let page_bytes = Rig::new(&golden("melt"), &options(Dtype::F32)).validator.capacity.page_bytes;
    let mut rig = Rig::new(
        &golden("melt"),
        &Options { kv_cache_size: Some(24 * page_bytes), ..options(Dtype::F32) },
    );
    let streams = [190, 140, 150].map(|tokens| rig.submit(request(&[7], tokens, json!({}))));
    let mut preempted = false;
    let mut seen = 0;
    let mut silence = 0;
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
    let unforced = request(&[13, 236, 12], 20, json!({"threshold": 0.5, "kv": "skip"}));
    let drawn = rig.run(Request {
        sampling: Sampling { seed: Some(1), ..Sampling::default() },
        ..unforced.clone()
    });
    assert_eq!(rig.run(Request { forced: drawn.ids(), ..unforced }), drawn);
}

#[test]
fn dropping_the_engine_fails_its_unfinished_requests() {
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
