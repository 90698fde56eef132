//! Every decoder against a device that answers at random and sometimes fails, on a tiny KV pool.

use std::collections::HashMap;
use std::sync::Arc;

use gyre_kernels::{
    DeviceError, DistributionStats, LogitsRequest, RngKey, RowChange, SamplerOutput,
};
use gyre_models::op::*;
use serde_json::json;
use tokio::sync::mpsc::error::TryRecvError;

use super::speculation::{BOTTLENECKS, Work, WorkMeter};
use super::*;

const SEEDS: u64 = 12;
const REQUESTS: u64 = 24;
const INJECTED_FAILURE: &str = "an injected failure";

/// An executor with random outputs. A row's output depends only on its position and its loop, so a
/// request that restarts after a preemption goes the same way.
pub(super) struct RandomExecutor {
    rng: RngKey,
    /// The share of batches that fail.
    failure_rate: f64,
    /// A tiny model, a thousand times whose weights this executor claims to read. Without one, it
    /// makes up their numbers.
    network: Option<Box<dyn Executor>>,
    batches: u64,
    /// The position of the token that each state holds.
    positions: HashMap<StateId, u32>,
    /// The loop that each state has run last.
    loop_indices: HashMap<StateId, u32>,
}

impl RandomExecutor {
    fn unreliable(rng: RngKey) -> Self {
        Self {
            rng,
            failure_rate: 0.002,
            network: None,
            batches: 0,
            positions: HashMap::new(),
            loop_indices: HashMap::new(),
        }
    }

    /// An executor that never fails, for a model like `network` but of a real size.
    pub(super) fn with_weights_of(network: Box<dyn Executor>, rng: RngKey) -> Self {
        Self { failure_rate: 0.0, network: Some(network), ..Self::unreliable(rng) }
    }

    fn random_outputs(
        &self,
        loop_index: u32,
        position: u32,
        request: Option<&LogitsRequest>,
    ) -> (ExitSignals, SamplerOutput) {
        let rng = self.rng.fork(position.into()).fork(loop_index.into());
        let [gate, confidence, token_choice] = [0, 1, 2].map(|index| rng.uniform(index) as f32);
        // Early loops mostly agree with late ones, so drafts both hold and fail. Those from
        // lookups do too, since the text mostly repeats.
        let token = 2 + (position + u32::from(token_choice < 0.2)) % 8;
        let best = [0.5 + confidence / 2.0, (1.0 - confidence) / 4.0];
        let logprob = best[0].ln();
        let entropy = 1.0 - confidence;
        let output = request.map(|request| SamplerOutput {
            sampled: request.sampling.as_ref().map(|_| (token, logprob)),
            margin: request.margin.then_some(confidence),
            token_logprob: request.score_token.map(|_| logprob),
            top_logprobs: (0..request.top_logprobs)
                .map(|rank| (token + rank as u32, best[rank.min(1)].ln()))
                .collect(),
            entropy,
            divergence: request.divergence.map(|_| gate),
            stats: request.stats.as_ref().map(|_| DistributionStats {
                sampled_prob: best[0],
                top_probs: best,
                entropy,
            }),
        });
        let change = RowChange { distance: gate, norm_before: 1.0, norm_after: 1.0 };
        let output = output.unwrap_or(SamplerOutput {
            top_logprobs: vec![(token, logprob)],
            ..SamplerOutput::default()
        });
        (ExitSignals { gate, change, routed_out: false }, output)
    }

    fn output(&mut self, op: &Op, index: usize) -> RowOutput {
        match op {
            Op::Embed(embed) => {
                let row = embed.rows[index].row;
                self.positions.insert(row.state, row.position);
                RowOutput::Nothing(())
            }
            Op::Layers(LayersOp::Core(core)) => {
                let row = core.rows[index];
                self.loop_indices.insert(row.state, core.loop_index);
                RowOutput::Exit(self.random_outputs(core.loop_index, row.position, None).0)
            }
            Op::Logits(logits) => {
                let LogitsRow { state, request, .. } = &logits.rows[index];
                let (loop_index, position) = (self.loop_indices[state], self.positions[state]);
                RowOutput::Sampled(self.random_outputs(loop_index, position, Some(request)).1)
            }
            Op::Solver(SolverOp::Read(_)) => {
                let (ExitSignals { gate, .. }, prediction) =
                    self.random_outputs(0, index as u32, None);
                let halt_logits = [gate - 0.7, 0.0];
                RowOutput::Solver(SolverRowOutput { prediction, change: gate, halt_logits })
            }
            _ => RowOutput::Nothing(()),
        }
    }
}

impl Executor for RandomExecutor {
    fn weights_read(&self, key: BatchKey) -> u64 {
        let made_up = key.stage_name().len() as u64;
        self.network.as_ref().map_or(made_up, |network| 1000 * network.weights_read(key))
    }

    fn run(&mut self, _: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>, DeviceError> {
        self.batches += 1;
        if self.rng.uniform(self.batches) < self.failure_rate {
            return Err(DeviceError::Failed(INJECTED_FAILURE.into()));
        }
        let rows = batch.iter().flat_map(|chunk| chunk.rows.clone().map(|row| (chunk.op, row)));
        Ok(rows.map(|(op, row)| self.output(op, row)).collect())
    }
}

/// A request with these controls, whose lengths `pick` draws.
fn random_request(
    validator: &RequestValidator,
    controls: &Value,
    pick: &mut impl FnMut(u64) -> u64,
) -> (ScheduledRequest, UnboundedReceiver<Event>) {
    fn control_group<T: serde::de::DeserializeOwned>(controls: &Value, name: &str) -> T {
        serde_json::from_value(controls.get(name).cloned().unwrap_or(json!({}))).unwrap()
    }
    let decoder = if controls.get("solver").is_some() {
        validator.prepare_solve(Solve {
            search: control_group(controls, "solver"),
            ..Solve::new(vec![1; 81])
        })
    } else {
        let prompt = Vec::from_iter(0..1 + pick(40) as u32);
        validator.prepare(Request {
            diffusion: control_group(controls, "diffusion"),
            latent: control_group(controls, "latent"),
            ..request(&prompt, 1 + pick(40) as usize, control_group(controls, "depth"))
        })
    };
    let (events, receiver) = unbounded_channel();
    (ScheduledRequest::new(decoder.unwrap(), pick(3) as i64, events), receiver)
}

/// Runs requests with these `controls` on a pool of `pages`, and cancels some. Each of the others
/// must start once and end once. Returns the engine's work.
fn simulate(name: &str, pages: usize, controls: &[Value]) -> Work {
    let meter = Arc::new(WorkMeter::default());
    let mut num_finished = 0;
    let options = Options { speculate: Speculate::Auto, ..options(Dtype::F32) };
    let mut rig = Rig::new(&golden(name), &options);
    let economics = rig.validator.economics;
    for seed in 0..SEEDS {
        let rng = RngKey::new(seed);
        let mut draws = 0..;
        let mut pick = |count: u64| (rng.uniform(draws.next().unwrap()) * count as f64) as u64;
        let capacity = &mut rig.validator.capacity;
        capacity.pages = pages;
        capacity.prefix_cache_pages = (pick(2) > 0).then_some(pages / 2);
        capacity.max_num_seqs = 2 + pick(12) as usize;
        capacity.max_num_batched_tokens = 1 + pick(200) as usize;
        let batching = if pick(4) == 0 { Batching::Lockstep } else { Batching::Depth };
        let executor = Box::new(RandomExecutor::unreliable(rng.fork(1)));
        rig.validator.economics = economics;
        let bottleneck = BOTTLENECKS[seed as usize % BOTTLENECKS.len()];
        rig = Rig::metered(
            (rig.validator, executor),
            &Options { batching, ..options.clone() },
            bottleneck,
            &meter,
        );

        let mut callers = Vec::new();
        for _ in 0..REQUESTS {
            let controls = &controls[pick(controls.len() as u64) as usize];
            let (request, events) = random_request(&rig.validator, controls, &mut pick);
            rig.scheduler.enqueue(request);
            callers.push(events);
            for _ in 0..pick(20) {
                rig.step();
            }
            if pick(6) == 0 {
                callers.swap_remove(pick(callers.len() as u64) as usize);
            }
        }
        rig.drain();

        for mut caller in callers {
            let events = Vec::from_iter(std::iter::from_fn(|| caller.try_recv().ok()));
            assert_eq!(caller.try_recv(), Err(TryRecvError::Disconnected));
            let starts_and_ends = |event: &&Event| {
                matches!(event, Event::Started | Event::Finished(_) | Event::Failed { .. })
            };
            match Vec::from_iter(events.iter().filter(starts_and_ends))[..] {
                [Event::Started, end @ Event::Finished(_)] if Some(end) == events.last() => {
                    num_finished += 1;
                }
                [Event::Started, Event::Failed { reason }] if reason == INJECTED_FAILURE => {}
                ref starts_and_ends => panic!("{name} with seed {seed} gave {starts_and_ends:?}"),
            }
        }
    }
    assert!(num_finished > SEEDS * REQUESTS / 3, "{name}");
    meter.take()
}

/// Fails unless requests were preempted, and lookups were both rejected and accepted.
fn assert_preempted_and_looked_up(work: Work) {
    assert!(work.preemptions > 0);
    invariance::assert_both_verdicts(work.ngram_drafts);
}

#[test]
fn looped_requests_end_once_and_leak_nothing() {
    let rules = ["last_exited", "skip", "backfill", "state_copy", "mean"];
    let mut depths = Vec::from(rules.map(|kv| json!({"depth": {"threshold": 0.6, "kv": kv}})));
    depths.push(json!({}));
    assert_preempted_and_looked_up(simulate("ouro", 30, &depths));
}

#[test]
fn drafts_from_early_loops_end_once_and_leak_nothing() {
    let work = simulate("huginn", 90, &[4, 5, 8].map(|loops| json!({"depth": {"loops": loops}})));
    assert!(work.preemptions > 0);
    invariance::assert_both_verdicts(work.loop_drafts);
}

#[test]
fn early_exits_end_once_and_leak_nothing() {
    let early_exit =
        |rollback| json!({"depth": {"exit_layer": 1, "threshold": 0.7, "rollback": rollback}});
    assert_preempted_and_looked_up(simulate(
        "llama",
        12,
        &[json!({}), early_exit(false), early_exit(true)],
    ));
}

#[test]
fn canvases_end_once_and_leak_nothing() {
    let policies =
        [json!({}), json!({"threshold": 0.8}), json!({"policy": "margin", "tokens_per_step": 2})];
    let policies = policies.map(|diffusion| json!({"diffusion": diffusion}));
    simulate("llada", 12, &policies);
    assert!(simulate("sdar", 12, &policies).preemptions > 0);
}

#[test]
fn thoughts_end_once_and_leak_nothing() {
    let budgets = [json!({"latent": {"steps": 20}}), json!({"latent": {"steps": 0}})];
    assert_preempted_and_looked_up(simulate("colar", 12, &budgets));
    assert!(
        simulate("ponderlm2", 16, &[json!({}), json!({"latent": {"prefill": "jacobi"}})])
            .preemptions
            > 0
    );
}

#[test]
fn searches_end_once_and_leak_nothing() {
    let searches = [
        json!({"segments": 2}),
        json!({"segments": 3, "restarts": 5, "wave": 2, "halt": true}),
        json!({"segments": 1, "particles": 3}),
    ];
    simulate("eqr", 48, &searches.map(|solver| json!({"solver": solver})));
}
