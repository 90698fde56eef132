//! Masked diffusion: its laws on toy denoisers, and its identities on tiny networks.

mod canvases;
mod identities;
mod invariance;
mod large;
mod laws;
mod lengths;
mod memory;
mod preset;
mod sharing;
mod toy_denoiser;

use std::fs;

use serde_json::json;
use tempfile::TempDir;

use super::*;

/// A greedy request for exactly `gen_len` tokens, with these `diffusion` keys.
fn canvas_request(prompt: &[u32], gen_len: usize, diffusion: Value) -> Request {
    Request {
        diffusion: serde_json::from_value(diffusion).unwrap(),
        ..request(prompt, gen_len, json!({}))
    }
}

/// A request for the likelihood of `text` after `prompt`.
fn scoring_request(prompt: &[u32], text: &[u32], diffusion: Value) -> Request {
    Request { forced: text.into(), ..canvas_request(prompt, text.len(), diffusion) }
}

/// The same request, sampled at temperature 1 with this seed.
fn seeded(mut request: Request, seed: u64) -> Request {
    request.sampling.temperature = 1.0;
    request.sampling.seed = Some(seed);
    request
}

/// The keys of both JSON objects. Where they share a key, `more` wins.
fn merged(object: &Value, more: Value) -> Value {
    let keys = |object: &Value| object.as_object().unwrap().clone();
    keys(object).into_iter().chain(keys(&more)).collect()
}

/// A copy of a golden checkpoint, with this `diffusion` object in its gyre.json.
fn golden_with_config(name: &str, diffusion: Value) -> TempDir {
    golden_with_gyre_json(name, &json!({"diffusion": diffusion}))
}

/// A copy of a golden checkpoint, with this gyre.json.
pub(super) fn golden_with_gyre_json(name: &str, gyre_json: &Value) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for file in fs::read_dir(golden(name)).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    fs::write(folder.path().join("gyre.json"), gyre_json.to_string()).unwrap();
    folder
}

/// An f32 engine on [`golden_with_config`].
fn golden_rig(name: &str, diffusion: Value) -> Rig {
    Rig::new(golden_with_config(name, diffusion).path(), &options(Dtype::F32))
}

impl Answer {
    /// The log-likelihood of the whole reply.
    fn total_logprob(&self) -> f64 {
        self.tokens.iter().map(|token| f64::from(token.score.logprob)).sum()
    }

    /// Each token's score and the step that revealed it, without what it cost.
    fn reveals(&self) -> Vec<(Score, u32)> {
        self.tokens.iter().map(|token| (token.score.clone(), token.step)).collect()
    }
}

/// The field that the engine names when it refuses this request.
fn refused_field(rig: &Rig, request: Request) -> &'static str {
    match rig.validator.prepare(request) {
        Err(Refusal::Invalid { field, .. }) => field,
        Err(Refusal::TooLong { .. }) => "length",
        Err(Refusal::TooManyRows { .. }) => "activations",
        Ok(_) => panic!("the request was accepted"),
    }
}

/// The events that a request has sent so far.
fn received_events(mut stream: UnboundedReceiver<Event>) -> Vec<Event> {
    std::iter::from_fn(|| stream.try_recv().ok()).collect()
}
