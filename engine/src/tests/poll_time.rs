//! No decoder keeps the scheduler's thread for long, whatever a request asks for.
//!
//! The executor here takes no time, so a step of the scheduler is little but its decoder's polls. A
//! poll may do work in proportion to the rows and positions that its request holds, which the
//! context and the KV pool bound. Its processor time is therefore compared with that of an ordinary
//! step on a canvas that fills the context, and no figure depends on the machine or on its load.

use std::collections::BTreeSet;
use std::fs;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use cpu_time::ThreadTime;
use gyre_kernels::{DeviceError, DistributionStats, LogitsRequest, SamplerOutput};
use gyre_models::op::{Executor, Op, PassChunk, SolverOp, SolverRowOutput};
use serde::Deserialize;
use serde_json::json;

use super::latent::{hybridcot, pccot};
use super::*;
use crate::scheduler::Decoder;

const CONTEXT: usize = 8192;
const POOL_PAGES: usize = 2048;
/// A step may take this many times as long as the longest of an ordinary request.
const ALLOWANCE: u32 = 50;
/// Each control is tried at the first of these values that is accepted.
const LARGE_VALUES: [u32; 9] = [u32::MAX, 1 << 16, 4096, 1024, 256, 64, 16, 4, 2];

/// For each decoder, models that use it, each with the controls that select one of its modes. Any
/// control that takes a number is tried in every mode, and need not be listed.
fn modes() -> Vec<(&'static str, &'static str, Value)> {
    let looped = |name, depth| ("LoopedDecoder", name, json!({"depth": depth}));
    let early_exit = |depth| ("EarlyExitDecoder", "llama", json!({"depth": depth}));
    let latent = |name, latent| ("LatentDecoder", name, json!({"latent": latent}));
    let diffusion = |name, diffusion| ("DiffusionDecoder", name, json!({"diffusion": diffusion}));
    let scoring = |method| ("DiffusionDecoder", "llada", json!({"method": method}));
    let solver = |solver| ("SolverDecoder", "eqr", json!({"solver": solver}));
    vec![
        looped("ouro", json!({})),
        looped("ouro", json!({"threshold": 0, "kv": "backfill"})),
        looped("ouro", json!({"threshold": 0, "kv": "mean"})),
        looped("huginn", json!({"exit": "kl", "loops": 3})),
        early_exit(json!({"exit_layer": 1, "threshold": 0, "rollback": true})),
        latent("coconut", json!({})),
        latent("colar", json!({})),
        latent("hybridcot", json!({})),
        latent("pccot", json!({})),
        latent("pccot", json!({"steps": 0})),
        latent("ponderlm2", json!({})),
        latent("ponderlm2", json!({"prefill": "jacobi"})),
        diffusion("llada", json!({})),
        diffusion("llada", json!({"reveal": "klass", "cache": "prefix"})),
        diffusion("llada", json!({"reveal": "factor", "cache": "dual", "eos": "last"})),
        diffusion("llada", json!({"reveal": "timestep", "canvas": 1})),
        diffusion("dream", json!({"reveal": "timestep", "eos": "never"})),
        diffusion("mdlm", json!({"reveal": "ancestral"})),
        diffusion("sdar", json!({"reveal": "timestep"})),
        scoring("exact"),
        scoring("elbo"),
        scoring("oracle"),
        solver(json!({"segments": 1, "verify": true})),
        solver(json!({"segments": 1, "particles": 2, "verify": true})),
    ]
}

/// Gives every row the same output, whose token is 7.
struct InstantExecutor;

fn fixed_prediction(request: &LogitsRequest) -> SamplerOutput {
    let stats = DistributionStats { sampled_prob: 0.6, top_probs: [0.6, 0.1], entropy: 1.0 };
    SamplerOutput {
        sampled: request.sampling.as_ref().map(|_| (7, -0.5)),
        token_logprob: request.score_token.map(|_| -0.5),
        top_logprobs: vec![(7, -0.5), (8, -2.3)],
        entropy: 1.0,
        divergence: request.divergence.map(|_| 0.0),
        stats: request.stats.as_ref().map(|_| stats),
        ..SamplerOutput::default()
    }
}

impl Executor for InstantExecutor {
    fn weights_read(&self, _: BatchKey) -> u64 {
        1
    }

    fn run(&mut self, key: BatchKey, batch: &[PassChunk]) -> Result<Vec<RowOutput>, DeviceError> {
        let output = |op: &Op, row: usize| match op {
            Op::Logits(logits) => RowOutput::Sampled(fixed_prediction(&logits.rows[row].request)),
            Op::Solver(SolverOp::Read(_)) => RowOutput::Solver(SolverRowOutput {
                prediction: fixed_prediction(&LogitsRequest::default()),
                change: 0.0,
                halt_logits: [0.0; 2],
            }),
            _ => blank_output(key),
        };
        let rows = batch.iter().flat_map(|chunk| chunk.rows.clone().map(|row| (chunk.op, row)));
        Ok(rows.map(|(op, row)| output(op, row)).collect())
    }
}

/// The lengths of a request, and how many of the scheduler's steps are watched.
#[derive(Clone, Copy, Debug)]
struct Shape {
    prompt_len: usize,
    max_tokens: usize,
    scores_prompt: bool,
    num_steps: usize,
}

const SHORT: Shape = Shape { prompt_len: 3, max_tokens: 1, scores_prompt: false, num_steps: 24 };
const LONG: Shape =
    Shape { prompt_len: CONTEXT / 2, max_tokens: CONTEXT / 4, scores_prompt: false, num_steps: 12 };

/// An engine on this model, with a long context and the [`InstantExecutor`].
fn instant_rig(name: &str) -> Rig {
    // All of a request's passes share a batch, so that a few steps take it to its first tokens.
    instant_rig_with_batches_of(1 << 20, name)
}

fn instant_rig_with_batches_of(max_rows: usize, name: &str) -> Rig {
    let options = Options { speculate: Speculate::Auto, ..options(Dtype::F32) };
    let Rig { mut validator, .. } = match name {
        "hybridcot" => Rig::new(hybridcot().path(), &options),
        "pccot" => Rig::new(pccot().path(), &options),
        _ => Rig::new(&golden(name), &options),
    };
    let capacity = &mut validator.capacity;
    capacity.max_model_len = CONTEXT;
    capacity.max_num_batched_tokens = max_rows;
    // A solver's pool only counts its states, and must not limit the number of particles.
    capacity.pages = if validator.info.solver.is_some() { 1 << 24 } else { POOL_PAGES };
    capacity.prefix_cache_pages = Some(POOL_PAGES);
    capacity.activation_memory = u64::MAX;
    Rig::with_executor(validator, Box::new(InstantExecutor), &options)
}

/// The decoder of a request with these controls, every penalty and long lists, unless it is refused.
fn decoder(rig: &Rig, controls: &Value, shape: Shape) -> Option<Arc<dyn Decoder>> {
    fn group<T: serde::de::DeserializeOwned>(controls: &Value, name: &str) -> Option<T> {
        serde_json::from_value(controls.get(name).cloned().unwrap_or(json!({}))).ok()
    }
    if controls.get("solver").is_some() {
        let solve = Solve { search: group(controls, "solver")?, ..Solve::new(vec![1; 81]) };
        return rig.validator.prepare_solve(solve).ok();
    }
    let tokens = |len: usize| Vec::from_iter((10..250).cycle().take(len));
    let method = controls.get("method").map(|method| Method::deserialize(method).unwrap());
    let request = Request {
        max_tokens: Some(shape.max_tokens),
        stop_token_ids: tokens(1024),
        sampling: Sampling {
            repetition_penalty: 1.1,
            frequency_penalty: 0.1,
            logit_bias: tokens(1024).into_iter().map(|token| (token, 0.0)).collect(),
            seed: Some(0),
            ..Sampling::default()
        },
        prompt_logprobs: shape.scores_prompt,
        forced: method.map_or(Vec::new(), |_| tokens(shape.max_tokens)),
        method: method.unwrap_or_default(),
        depth: group(controls, "depth")?,
        diffusion: group(controls, "diffusion")?,
        latent: group(controls, "latent")?,
        ..Request::new(tokens(shape.prompt_len))
    };
    rig.validator.prepare(request).ok()
}

/// The processor time of the longest step among a request's first.
fn longest_step(rig: &mut Rig, decoder: Arc<dyn Decoder>, shape: Shape) -> Duration {
    let (sender, mut events) = unbounded_channel();
    rig.scheduler.enqueue(ScheduledRequest::new(decoder, 0, sender));
    let mut longest = Duration::ZERO;
    for _ in 0..shape.num_steps {
        let began = ThreadTime::now();
        rig.step();
        longest = longest.max(began.elapsed());
        if rig.scheduler.is_idle() {
            break;
        }
    }
    while let Ok(event) = events.try_recv() {
        assert!(!matches!(event, Event::Failed { .. }), "{event:?}");
    }
    drop(events);
    rig.drain();
    longest
}

/// The longest step of a greedy request whose one block of masks fills the context.
static ORDINARY_STEP: LazyLock<Duration> = LazyLock::new(|| {
    let mut rig = instant_rig("llada");
    let mut request = request(&[7], CONTEXT - 1, json!({}));
    request.diffusion.block = Some(u32::MAX);
    let decoder = rig.validator.prepare(request).unwrap();
    (0..3).map(|_| longest_step(&mut rig, decoder.clone(), LONG)).min().unwrap()
});

fn check_steps(rig: &mut Rig, controls: &Value, shape: Shape) {
    let mut multiple = 0.0;
    // A page fault or a busy neighbour may slow one run, but a fault in the code slows them all.
    for _ in 0..3 {
        let decoder =
            decoder(rig, controls, shape).unwrap_or_else(|| panic!("{controls} is refused"));
        multiple = longest_step(rig, decoder, shape).div_duration_f64(*ORDINARY_STEP);
        if multiple <= ALLOWANCE.into() {
            return;
        }
    }
    panic!("a step took {multiple:.0} times an ordinary one, with {controls} and {shape:?}");
}

/// Every control, as the names of its group and of its key.
fn all_controls() -> Vec<(&'static str, String)> {
    let groups = [
        ("depth", json!(Depth::default())),
        ("diffusion", json!(Diffusion::default())),
        ("latent", json!(Latent::default())),
        ("solver", json!(Search::default())),
    ];
    let mut controls = Vec::new();
    for (group, defaults) in groups {
        let keys = defaults.as_object().unwrap().keys();
        assert!(keys.len() > 0, "`{group}` no longer serialises its absent keys");
        controls.extend(keys.map(|key| (group, key.clone())));
    }
    controls
}

/// `controls`, with one more at the largest value that is accepted. `None` if there is none.
fn with_largest(
    rig: &Rig,
    controls: &Value,
    control: &(&str, String),
    shape: Shape,
) -> Option<Value> {
    let (group, key) = control;
    let with_value = |value: u32| {
        let mut controls = controls.clone();
        controls[group][key] = value.into();
        controls
    };
    let is_accepted = |controls: &Value| decoder(rig, controls, shape).is_some();
    LARGE_VALUES.into_iter().map(with_value).find(is_accepted)
}

#[test]
fn no_control_makes_a_poll_long() {
    for (_, name, mode) in modes() {
        let rig = &mut instant_rig(name);
        let is_solver = mode.get("solver").is_some();
        for shape in [SHORT, LONG].into_iter().take(if is_solver { 1 } else { 2 }) {
            check_steps(rig, &mode, shape);
            // Each control alone, and then with all before it. The last has all at their largest.
            let mut combined = mode.clone();
            let applies = |(group, _): &(&str, String)| (*group == "solver") == is_solver;
            for control in all_controls().into_iter().filter(applies) {
                if let Some(alone) = with_largest(rig, &mode, &control, shape) {
                    check_steps(rig, &alone, shape);
                }
                if let Some(more) = with_largest(rig, &combined, &control, shape) {
                    combined = more;
                    check_steps(rig, &combined, shape);
                }
            }
        }
    }
}

#[test]
fn a_hit_in_the_prefix_cache_makes_no_poll_long() {
    for name in ["ouro", "ponderlm2", "sdar"] {
        for scores_prompt in [false, true] {
            // Short chunks give a hit the most of them to skip.
            let rig = &mut instant_rig_with_batches_of(4, name);
            let shape = Shape { prompt_len: 2048, scores_prompt, num_steps: usize::MAX, ..SHORT };
            for _miss_then_hit in 0..2 {
                check_steps(rig, &json!({}), shape);
            }
        }
    }
}

#[test]
fn others_are_served_among_steps_that_reveal_nothing() {
    for reveal in ["timestep", "ancestral"] {
        let mut rig = instant_rig("llada");
        let mut idle = Request { report_steps: true, ..request(&[7], 1, json!({})) };
        idle.sampling.seed = Some(1);
        idle.diffusion = Diffusion::deserialize(json!({"reveal": reveal, "steps": 65536})).unwrap();
        let decoder = rig.validator.prepare(idle.clone()).unwrap();
        let cost = decoder.max_core_passes().min(decoder.workload().bulk_core_passes);
        let mut idle = rig.submit(idle);
        let small = rig.submit(request(&[7], 1, json!({})));
        while !small.is_closed() {
            rig.step();
        }
        assert!(!idle.is_closed(), "{reveal}");

        // Every step is still reported, and only the last reveals the token.
        rig.drain();
        let steps: Vec<_> = std::iter::from_fn(|| idle.try_recv().ok())
            .filter_map(|event| if let Event::Step(step) = event { Some(step) } else { None })
            .collect();
        assert!((0..).zip(&steps).all(|(index, step)| step.index == index));
        let first_reveal = steps.iter().position(|step| !step.revealed.is_empty());
        assert_eq!(first_reveal, Some(steps.len() - 1));
        assert!(cost >= steps.len() as u64, "{cost}");
    }
}

/// The types that implement [`Decoder`] in the Rust files under `folder`.
fn decoder_names(folder: &Path) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            names.extend(decoder_names(&path));
        } else {
            let source = fs::read_to_string(path).unwrap();
            let headers = source.lines().filter(|line| line.starts_with("impl"));
            let types = headers.filter_map(|line| line.split_once(" Decoder for "));
            names.extend(types.map(|(_, name)| name.trim_end_matches(" {").to_owned()));
        }
    }
    names
}

#[test]
fn every_decoder_has_its_modes_listed() {
    let listed = modes().into_iter().map(|(decoder, ..)| decoder.to_owned()).collect();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/decoders");
    assert_eq!(decoder_names(&folder), listed);
}
