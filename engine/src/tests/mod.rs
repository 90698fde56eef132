//! The engine on tiny models, with the scheduler stepped by hand so that every run repeats.

mod admission;
mod constraints;
mod diffusion;
mod failures;
mod goldens;
mod health;
mod invariance;
mod latent;
mod mask_workers;
mod ops;
mod poll_time;
mod reuse;
mod scheduling;
mod short_requests;
mod simulation;
mod solver;
mod speculation;
mod unread_rows;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use gyre_models::op::{BatchKey, Executor, RowOutput};
use serde_json::Value;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::scheduler::{ScheduledRequest, Scheduler, SchedulerConfig};
use crate::validate::RequestValidator;
use crate::*;

/// An observer that counts preemptions.
#[derive(Default)]
struct Preemptions(AtomicUsize);

impl Observer for Preemptions {
    fn preempted(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// The folder of a tiny checkpoint.
fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/goldens").join(name)
}

/// Plain decoding: nothing is drafted, and no prompt is shared.
fn options(dtype: Dtype) -> Options {
    Options {
        dtype: Some(dtype),
        threads: Some(1),
        kv_cache_size: Some(64 << 20),
        prefix_cache_size: Some(0),
        speculate: Speculate::Off,
        ..Options::default()
    }
}

/// A greedy request for exactly `max_tokens`.
fn request(prompt: &[u32], max_tokens: usize, depth: Value) -> Request {
    Request {
        max_tokens: Some(max_tokens),
        ignore_eos: true,
        sampling: Sampling { temperature: 0.0, ..Sampling::default() },
        depth: serde_json::from_value(depth).unwrap(),
        ..Request::new(prompt.into())
    }
}

/// An engine without its thread, which a test steps by hand.
struct Rig {
    validator: RequestValidator,
    scheduler: Scheduler,
}

impl Rig {
    fn new(folder: &Path, options: &Options) -> Self {
        let (validator, executor) = Self::load_model(folder, options);
        Self::with_executor(validator, executor, options)
    }

    fn load_model(folder: &Path, options: &Options) -> (RequestValidator, Box<dyn Executor>) {
        // A `gyre.json` may name files outside its folder only if it is passed explicitly.
        let description = Some(folder.join("gyre.json")).filter(|path| path.exists());
        setup::load(Checkpoint::open(folder, description.as_deref()).unwrap(), options).unwrap()
    }

    fn with_executor(
        validator: RequestValidator,
        executor: Box<dyn Executor>,
        options: &Options,
    ) -> Self {
        let scheduler = Scheduler::new(executor, SchedulerConfig::new(&validator, options));
        Self { validator, scheduler }
    }

    /// The requests that wait, those that run, and the pages that they use.
    fn load(&self) -> (usize, usize, usize) {
        let Stats { waiting, running, pages_used, .. } = self.scheduler.stats();
        (waiting, running, pages_used)
    }

    fn submit(&mut self, request: Request) -> UnboundedReceiver<Event> {
        let (events, receiver) = unbounded_channel();
        let priority = request.priority;
        self.scheduler.enqueue(ScheduledRequest::new(
            self.validator.prepare(request).unwrap(),
            priority,
            events,
        ));
        receiver
    }

    fn step(&mut self) {
        self.scheduler.step(drop);
        self.scheduler.assert_rows_are_charged();
    }

    /// Steps until no request is left, and checks that all pages have come back.
    fn drain(&mut self) {
        for _ in 0..1_000_000 {
            if self.scheduler.is_idle() {
                return assert_eq!(self.load(), (0, 0, 0), "pages have leaked");
            }
            self.step();
        }
        panic!("the scheduler makes no progress");
    }

    /// Runs a request to its end, and checks that it stays within its stated cost.
    fn run(&mut self, request: Request) -> Answer {
        let max_passes = self.validator.prepare(request.clone()).unwrap().max_core_passes();
        let events = self.submit(request);
        self.drain();
        let answer = Answer::of(events);
        let spent = answer.finish.compute.core_passes;
        assert!(spent <= max_passes, "{spent} core passes, of at most {max_passes}");
        answer
    }
}

/// The events of a request that finished.
#[derive(Debug, PartialEq)]
struct Answer {
    prompt: Vec<Score>,
    tokens: Vec<Token>,
    /// Each run of thoughts, with the number of tokens that came before it.
    thoughts: Vec<(usize, Vec<Thought>)>,
    finish: Finish,
}

impl Answer {
    fn of(mut events: UnboundedReceiver<Event>) -> Self {
        assert_eq!(events.try_recv(), Ok(Event::Started));
        let mut prompt = Vec::new();
        let mut tokens = Vec::new();
        let mut thoughts = Vec::new();
        loop {
            match events.try_recv().unwrap() {
                Event::Prompt(scores) if prompt.is_empty() && tokens.is_empty() => prompt = scores,
                Event::Cached { .. } => {}
                Event::Thoughts(run) => thoughts.push((tokens.len(), run)),
                Event::Token(token) => tokens.push(token),
                Event::Finished(finish) if events.is_empty() => {
                    return Self { prompt, tokens, thoughts, finish };
                }
                event => panic!("unexpected {event:?}"),
            }
        }
    }

    fn ids(&self) -> Vec<u32> {
        self.tokens.iter().map(|token| token.score.id).collect()
    }

    fn loops(&self) -> Vec<u32> {
        self.tokens.iter().map(|token| token.loops).collect()
    }

    fn steps(&self) -> Vec<u32> {
        self.tokens.iter().map(|token| token.step).collect()
    }

    /// The prompt's log-probabilities, and then the output's.
    fn logprobs(&self) -> Vec<f32> {
        self.prompt
            .iter()
            .chain(self.tokens.iter().map(|token| &token.score))
            .map(|score| score.logprob)
            .collect()
    }
}

/// What a fake executor gives for a row that it knows nothing about.
fn blank_output(key: BatchKey) -> RowOutput {
    match key {
        BatchKey::Core { .. } => RowOutput::Exit(Default::default()),
        BatchKey::Logits => RowOutput::Sampled(Default::default()),
        _ => RowOutput::Nothing(()),
    }
}

/// The largest absolute difference between two lists of the same length.
fn gap(a: &[f32], b: &[f32]) -> f32 {
    assert_eq!(a.len(), b.len());
    a.iter().zip(b).map(|(a, b)| (a - b).abs()).max_by(f32::total_cmp).unwrap()
}
