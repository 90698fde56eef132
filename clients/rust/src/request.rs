//! Builds requests. The server checks every field, so the client need not know them all.

use std::marker::PhantomData;

use serde_json::{Value, json};

use crate::{Completion, Likelihood, Solution};

/// A route and a JSON body, whose reply is read as `R`.
#[derive(Clone, Debug)]
#[must_use]
pub struct Request<R> {
    pub(crate) route: String,
    /// The JSON body, which is always an object.
    pub(crate) body: Value,
    reply: PhantomData<fn() -> R>,
}

impl Request<Completion> {
    /// Continues `prompt`: a text, a list of token ids, or a list of either.
    pub fn completion(prompt: impl Into<Value>) -> Self {
        Self::new("/v1/completions").set("prompt", prompt)
    }

    /// Answers a conversation, given as pairs of a role and its words.
    pub fn chat(
        messages: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Self {
        let messages = (messages.into_iter())
            .map(|(role, content)| json!({"role": role.into(), "content": content.into()}));
        Self::new("/v1/chat/completions").set("messages", Value::from_iter(messages))
    }
}

impl Request<Likelihood> {
    /// Scores `completion` after `prompt`. Each is a text or a list of token ids.
    pub fn likelihood(prompt: impl Into<Value>, completion: impl Into<Value>) -> Self {
        Self::new("/v1/likelihood").set("prompt", prompt).set("completion", completion)
    }
}

impl Request<Solution> {
    /// Solves a puzzle, written as text. [`set`](Self::set) takes `segments`, `restarts` and so on.
    pub fn solve(puzzle: &str) -> Self {
        Self::new("/v1/solve").set("puzzle", puzzle)
    }
}

impl<R> Request<R> {
    /// An empty request to any route that takes a POST, such as `/generate`.
    pub fn new(route: &str) -> Self {
        Self { route: route.into(), body: json!({}), reply: PhantomData }
    }

    /// Reads the reply as another type: one of your own, or [`Value`] for all of it.
    pub fn read_as<T>(self) -> Request<T> {
        Request { route: self.route, body: self.body, reply: PhantomData }
    }

    /// Sets any field of the body.
    pub fn set(mut self, field: &str, value: impl Into<Value>) -> Self {
        self.body[field] = value.into();
        self
    }

    /// Names the model. A gyre server that has only one model does not need the name.
    pub fn model(self, name: &str) -> Self {
        self.set("model", name)
    }

    /// Sets the most tokens to generate. On a full-attention diffusion model this is also the
    /// length of the canvas, unless `diffusion.canvas` is smaller.
    pub fn max_tokens(self, count: u32) -> Self {
        self.set("max_tokens", count)
    }

    /// Sets the sampling temperature, from 0, which is greedy, to 2.
    pub fn temperature(self, temperature: f64) -> Self {
        self.set("temperature", temperature)
    }

    /// Makes the reply repeatable.
    pub fn seed(self, seed: u64) -> Self {
        self.set("seed", seed)
    }

    /// Asks for each token's depth and step, in [`Choice::trace`](crate::Choice::trace).
    pub fn trace(self) -> Self {
        self.set("trace", true)
    }

    /// Sets a key of `depth`, such as `loops` or `threshold`.
    pub fn depth(self, key: &str, value: impl Into<Value>) -> Self {
        self.control("depth", key, value.into())
    }

    /// Sets a key of `diffusion`, such as `policy`, `steps` or `canvas`.
    pub fn diffusion(self, key: &str, value: impl Into<Value>) -> Self {
        self.control("diffusion", key, value.into())
    }

    /// Sets a key of `latent`, such as `steps`.
    pub fn latent(self, key: &str, value: impl Into<Value>) -> Self {
        self.control("latent", key, value.into())
    }

    fn control(mut self, object: &str, key: &str, value: Value) -> Self {
        match &mut self.body[object] {
            Value::Object(keys) => drop(keys.insert(key.into(), value)),
            other => *other = json!({key: value}),
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_gather_in_their_object_whatever_was_there() {
        let request = Request::completion(vec![1, 2]).set("depth", 3);
        let request = request.depth("loops", 2).diffusion("steps", 4).depth("kv", "skip");
        assert_eq!(
            request.body,
            json!({"prompt": [1, 2], "depth": {"loops": 2, "kv": "skip"}, "diffusion": {"steps": 4}})
        );
    }
}
