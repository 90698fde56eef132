//! A batch that fails takes no innocent request with it, however much of it has run.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use gyre_kernels::{DeviceError, KvSlot};
use gyre_models::op::*;
use serde_json::json;

use super::*;

/// A prompt that begins with this token, or a search with this damping, makes the core fail.
const CULPRIT_TOKEN: u32 = 233;
const CULPRIT_DAMPING: f32 = 0.125;

/// How a batch fails.
#[derive(Clone, Copy, Debug, Default)]
enum Failure {
    #[default]
    ErrorBeforeRunning,
    /// The first half of the batch's passes run, and the others do not.
    PanicHalfway,
    /// A real kernel panics inside a layer, on a slot beyond the KV pool. A batch without attention
    /// runs to its end before it panics.
    PanicInKernel,
    ErrorAfterRunning,
}

const FAILURES: [Failure; 4] = [
    Failure::ErrorBeforeRunning,
    Failure::PanicHalfway,
    Failure::PanicInKernel,
    Failure::ErrorAfterRunning,
];

/// What the test and its executor share.
#[derive(Default)]
struct Script {
    failure: Failure,
    num_batches: usize,
    /// The number of a batch that fails whatever it holds.
    failing_batch: Option<usize>,
    /// The passes in each batch that has failed.
    failed_batch_sizes: Vec<usize>,
}

struct FaultyExecutor {
    network: Box<dyn Executor>,
    script: Arc<Mutex<Script>>,
    /// The states that hold [`CULPRIT_TOKEN`] at position 0.
    culprit_states: HashSet<StateId>,
}

impl FaultyExecutor {
    fn is_culprit(&mut self, chunk: &PassChunk) -> bool {
        match chunk.op {
            Op::Embed(embed) => {
                for EmbedRow { input, row } in &embed.rows[chunk.rows.clone()] {
                    if row.position == 0 && *input == RowInput::Token(CULPRIT_TOKEN) {
                        self.culprit_states.insert(row.state);
                    } else {
                        self.culprit_states.remove(&row.state);
                    }
                }
                false
            }
            Op::Layers(LayersOp::Core(core)) => {
                let rows = &core.rows[chunk.rows.clone()];
                rows.iter().any(|row| self.culprit_states.contains(&row.state))
            }
            Op::Solver(SolverOp::Cycle(cycle)) => cycle.damping == CULPRIT_DAMPING,
            _ => false,
        }
    }

    fn panic_in_kernel(&mut self, key: BatchKey, batch: &[PassChunk]) -> ! {
        let (last, others) = batch.split_last().unwrap();
        let mut op = last.op.clone();
        if let Op::Layers(LayersOp::Core(core)) = &mut op {
            core.rows[last.rows.start].write_slot = Some(KvSlot::new(1 << 21, 0));
        }
        let batch = [others, &[PassChunk { op: &op, rows: last.rows.clone() }]].concat();
        self.network.run(key, &batch).unwrap();
        panic!("an injected panic");
    }
}

impl Executor for FaultyExecutor {
    fn weights_read(&self, key: BatchKey) -> u64 {
        self.network.weights_read(key)
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>, DeviceError> {
        let num_culprits = batch.iter().filter(|chunk| self.is_culprit(chunk)).count();
        let mut script = self.script.lock().unwrap();
        script.num_batches += 1;
        if num_culprits == 0 && script.failing_batch != Some(script.num_batches) {
            return self.network.run(key, batch);
        }
        script.failed_batch_sizes.push(batch.len());
        let failure = script.failure;
        drop(script);
        match failure {
            Failure::ErrorBeforeRunning => {}
            Failure::PanicHalfway => {
                self.network.run(key, &batch[..batch.len().div_ceil(2)])?;
                panic!("an injected panic");
            }
            Failure::PanicInKernel => self.panic_in_kernel(key, batch),
            Failure::ErrorAfterRunning => drop(self.network.run(key, batch)?),
        }
        Err(DeviceError::Failed("an injected error".into()))
    }
}

/// Three innocent requests with the same controls, on an engine whose batches fail as scripted.
struct Scenario {
    rig: Rig,
    script: Arc<Mutex<Script>>,
    controls: Value,
    /// Counts the rounds. Each has a salt of its own, so that it finds no earlier round's prompts.
    round: usize,
}

impl Scenario {
    fn new(name: &str, controls: Value) -> Self {
        let options = Options {
            threads: Some(2),
            max_num_batched_tokens: Some(if controls["solver"].is_null() { 48 } else { 512 }),
            prefix_cache_size: None,
            speculate: Speculate::Auto,
            ..options(Dtype::F32)
        };
        let (validator, network) = Rig::load_model(&golden(name), &options);
        let script = Arc::<Mutex<Script>>::default();
        let executor =
            FaultyExecutor { network, script: script.clone(), culprit_states: HashSet::new() };
        let rig = Rig::with_executor(validator, Box::new(executor), &options);
        Self { rig, script, controls, round: 0 }
    }

    fn begin_round(&mut self, failing_batch: Option<usize>) {
        self.round += 1;
        let failure = FAILURES[self.round % FAILURES.len()];
        *self.script.lock().unwrap() = Script { failure, failing_batch, ..Script::default() };
    }

    /// Submits an innocent request that depends on `seed`, or the culprit if there is no seed.
    fn submit(&mut self, seed: Option<u32>) -> UnboundedReceiver<Event> {
        let group = |name| self.controls.get(name).cloned().unwrap_or(json!({}));
        let number = seed.unwrap_or(0);
        if self.controls.get("solver").is_some() {
            let mut search: Search = serde_json::from_value(group("solver")).unwrap();
            search.damping = seed.is_none().then_some(CULPRIT_DAMPING);
            let puzzle = Solve::new(vec![1; 81]);
            let solve = Solve { search, seed: number.into(), report_segments: true, ..puzzle };
            return self.rig.submit_solve(solve);
        }
        // Two of the innocent prompts share a block of the prefix cache.
        let mut prompt = vec![7; [2, 17, 19][number as usize]];
        prompt[0] = if seed.is_some() { 5 } else { CULPRIT_TOKEN };
        let info = &self.rig.validator.info;
        self.rig.submit(Request {
            diffusion: serde_json::from_value(group("diffusion")).unwrap(),
            latent: serde_json::from_value(group("latent")).unwrap(),
            sampling: Sampling { seed: Some(number.into()), ..Sampling::default() },
            report_steps: info.diffusion.is_some() && group("diffusion")["beams"].is_null(),
            report_thoughts: info.latent.is_some(),
            cache_salt: self.round.to_string(),
            ..request(&prompt, 4, group("depth"))
        })
    }

    fn submit_innocents(&mut self) -> [UnboundedReceiver<Event>; 3] {
        [0, 1, 2].map(|seed| self.submit(Some(seed)))
    }
}

/// All of a request's events, but for the one that depends on what else has run.
fn events_of(mut receiver: UnboundedReceiver<Event>) -> Vec<Event> {
    let events = std::iter::from_fn(|| receiver.try_recv().ok());
    events.filter(|event| !matches!(event, Event::Cached { .. })).collect()
}

fn has_failed(events: &[Event]) -> bool {
    matches!(events.last(), Some(Event::Failed { .. }))
}

fn check(name: &str, controls: Value) {
    let mut scenario = Scenario::new(name, controls);
    let solo_events = [0, 1, 2].map(|seed| {
        scenario.begin_round(None);
        let receiver = scenario.submit(Some(seed));
        scenario.rig.drain();
        events_of(receiver)
    });
    assert!(!solo_events.iter().any(|events| has_failed(events)));
    scenario.begin_round(None);
    let _together = scenario.submit_innocents();
    scenario.rig.drain();
    let num_batches = scenario.script.lock().unwrap().num_batches;

    // Each batch fails once, through nobody's fault. Only a request that had it to itself fails.
    let mut num_survived = 0;
    for failing_batch in 1..=num_batches {
        scenario.begin_round(Some(failing_batch));
        let receivers = scenario.submit_innocents();
        scenario.rig.drain();
        let mut num_failed = 0;
        for (events, solo) in receivers.map(events_of).iter().zip(&solo_events) {
            if has_failed(events) {
                num_failed += 1;
                assert!(solo.starts_with(&events[..events.len() - 1]));
            } else {
                assert_eq!(events, solo, "{name}, after batch {failing_batch} failed");
            }
        }
        assert!(num_failed <= 1, "{name}: batch {failing_batch} took {num_failed} requests");
        num_survived += usize::from(num_failed == 0);
    }
    assert!(num_survived > 0, "{name}: no batch that failed was shared");

    // A culprit arrives at any point in the lives of the others.
    let mut num_shared = 0;
    for arrival in (0..num_batches).step_by(3) {
        scenario.begin_round(None);
        let receivers = scenario.submit_innocents();
        for _ in 0..arrival {
            scenario.rig.step();
        }
        let culprit = scenario.submit(None);
        scenario.rig.drain();
        assert!(has_failed(&events_of(culprit)));
        assert_eq!(receivers.map(events_of), solo_events, "{name}, from batch {arrival}");
        let failed_batch_sizes = &scenario.script.lock().unwrap().failed_batch_sizes;
        assert!(failed_batch_sizes.len() <= 2, "{name}: the culprit was not isolated");
        num_shared += failed_batch_sizes.len() - 1;
    }
    assert!(num_shared > 0, "{name}: the culprit never shared a batch");
}

#[test]
fn looped_requests_survive_a_failed_batch() {
    check("ouro", json!({}));
    check("ouro", json!({"depth": {"threshold": 0.5, "kv": "backfill"}}));
    check("ouro", json!({"depth": {"loops": 2, "kv": "mean"}}));
    check("melt", json!({"depth": {"loops": 2}}));
}

#[test]
fn early_exits_survive_a_failed_batch() {
    check("llama", json!({"depth": {"exit_layer": 1, "threshold": 0.01, "rollback": true}}));
}

#[test]
fn canvases_survive_a_failed_batch() {
    check("llada", json!({"diffusion": {"steps": 2}}));
    check("llada", json!({"diffusion": {"steps": 2, "block": 2, "beams": 2}}));
    check("sdar", json!({"diffusion": {"guidance": 1}}));
}

#[test]
fn thoughts_survive_a_failed_batch() {
    check("colar", json!({"latent": {"steps": 2}}));
}

#[test]
fn searches_survive_a_failed_batch() {
    check("eqr", json!({"solver": {"segments": 2}}));
    check("trm", json!({"solver": {"segments": 2, "particles": 2}}));
}

#[test]
fn suspects_share_batches_again_once_they_are_cleared() {
    let mut scenario = Scenario::new("llama", json!({}));
    let submit = |token| request(&[token], 50, json!({}));
    // A token takes four batches, and the sixth is the core's in the second token.
    scenario.begin_round(Some(6));
    let _receivers = [5, 6, 7].map(|token| scenario.rig.submit(submit(token)));
    scenario.rig.drain();
    let script = scenario.script.lock().unwrap();
    assert_eq!(script.failed_batch_sizes, [3]);
    assert!(script.num_batches < 4 * 60, "{} batches", script.num_batches);
}
