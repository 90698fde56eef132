//! The engine on tiny models, with the scheduler stepped by hand so that every run repeats.

mod constraints;
mod diffusion;
mod goldens;
mod health;
mod invariance;
mod latent;
mod ops;
mod reuse;
mod scheduling;
mod simulation;
mod solver;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use gyre_models::op::{BatchKey, RowOutput};
use serde_json::Value;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::scheduler::{ScheduledRequest, Scheduler};
use crate::validate::RequestValidator;
use crate::*;

#[derive(Default)]
struct Preemptions(AtomicUsize);

impl Observer for Preemptions {
    fn preempted(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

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

/// An engine without its thread.
struct Rig {
    validator: RequestValidator,
    scheduler: Scheduler,
}

impl Rig {
    fn new(folder: &Path, options: &Options) -> Self {
        // As an operator's own, a description may lead to the goldens.
        let description = Some(folder.join("gyre.json")).filter(|path| path.exists());
        let checkpoint = Checkpoint::open(folder, description.as_deref()).unwrap();
        let (validator, executor) = setup::load(checkpoint, options).unwrap();
        Self { scheduler: Scheduler::new(executor, &validator.capacity, options), validator }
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
    }

    fn drain(&mut self) {
        for _ in 0..1_000_000 {
            if self.scheduler.is_idle() {
                return assert_eq!(self.scheduler.stats(), Stats::default(), "pages have leaked");
            }
            self.step();
        }
        panic!("the scheduler makes no progress");
    }

    fn run(&mut self, request: Request) -> Answer {
        let most = self.validator.prepare(request.clone()).unwrap().max_core_passes();
        let events = self.submit(request);
        self.drain();
        let answer = Answer::of(events);
        let spent = answer.finish.compute.core_passes;
        assert!(spent <= most, "{spent} core passes, of at most {most}");
        answer
    }
}

/// The events of a request that finished.
#[derive(Debug, PartialEq)]
struct Answer {
    prompt: Vec<Score>,
    tokens: Vec<Token>,
    /// Each after so many tokens.
    thoughts: Vec<(usize, Vec<Thought>)>,
    finish: Finish,
}

impl Answer {
    fn of(mut events: UnboundedReceiver<Event>) -> Self {
        assert_eq!(events.try_recv(), Ok(Event::Started));
        let (mut prompt, mut tokens, mut thoughts) = (Vec::new(), Vec::new(), Vec::new());
        loop {
            match events.try_recv().unwrap() {
                Event::Prompt(scores) if prompt.is_empty() && tokens.is_empty() => prompt = scores,
                Event::Cached { .. } => {}
                Event::Thoughts(those) => thoughts.push((tokens.len(), those)),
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

    /// The prompt's, then the output's.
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

fn gap(a: &[f32], b: &[f32]) -> f32 {
    assert_eq!(a.len(), b.len());
    a.iter().zip(b).map(|(a, b)| (a - b).abs()).max_by(f32::total_cmp).unwrap()
}
