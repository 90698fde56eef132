//! Masked diffusion: its laws on toy denoisers, and its identities on tiny networks.

mod canvases;
mod identities;
mod invariance;
mod large;
mod laws;
mod memory;
mod preset;
mod sharing;

use std::fs;

use serde_json::json;
use tempfile::TempDir;

use super::*;

/// A greedy request for a canvas of `gaps`.
fn canvas(prompt: &[u32], gaps: usize, diffusion: Value) -> Request {
    Request {
        diffusion: serde_json::from_value(diffusion).unwrap(),
        ..request(prompt, gaps, json!({}))
    }
}

fn scoring(prompt: &[u32], text: &[u32], diffusion: Value) -> Request {
    Request { forced: text.into(), ..canvas(prompt, text.len(), diffusion) }
}

fn seeded(mut request: Request, seed: u64) -> Request {
    (request.sampling.temperature, request.sampling.seed) = (1.0, Some(seed));
    request
}

/// The keys of both objects.
fn with(object: &Value, more: Value) -> Value {
    let keys = |object: &Value| object.as_object().unwrap().clone();
    keys(object).into_iter().chain(keys(&more)).collect()
}

/// A golden checkpoint, described by this `diffusion` object.
fn described(name: &str, diffusion: Value) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for file in fs::read_dir(golden(name)).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    fs::write(folder.path().join("gyre.json"), json!({"diffusion": diffusion}).to_string())
        .unwrap();
    folder
}

fn rig(name: &str, diffusion: Value) -> Rig {
    Rig::new(described(name, diffusion).path(), &options(Dtype::F32))
}

impl Answer {
    fn total(&self) -> f64 {
        self.tokens.iter().map(|token| f64::from(token.score.logprob)).sum()
    }

    /// All that a caller reads of its tokens, whatever they cost.
    fn reveals(&self) -> Vec<(Score, u32)> {
        self.tokens.iter().map(|token| (token.score.clone(), token.step)).collect()
    }
}

/// The field that the engine names when it refuses this request.
fn refused_field(rig: &Rig, request: Request) -> &'static str {
    match rig.validator.prepare(request) {
        Err(Refusal::Invalid { field, .. }) => field,
        Err(Refusal::TooLong { .. }) => "length",
        Ok(_) => panic!("the request was accepted"),
    }
}

fn events(mut stream: UnboundedReceiver<Event>) -> Vec<Event> {
    std::iter::from_fn(|| stream.try_recv().ok()).collect()
}
