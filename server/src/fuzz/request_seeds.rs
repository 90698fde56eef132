//! Valid requests for every route, and for each feature whose fields must agree with each other.

use serde_json::{Value, json};

use super::edits::DocumentInput;

pub(super) const LANGUAGE_MODELS: [&str; 6] =
    ["ouro", "huginn", "llada", "sdar", "colar", "ponderlm2"];
pub(super) const SOLVER: &str = "eqr";

const GET_PATHS: [&str; 6] =
    ["/", "/health", "/metrics", "/v1/models", "/v1/models/ouro", "/tokenizer_info?model=ouro"];

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let get = |path| DocumentInput::seed(&format!("GET {path}"), &json!({}));
    let mut seeds = Vec::from(GET_PATHS.map(get));
    for model in LANGUAGE_MODELS {
        seeds.extend(plain_requests().map(|(path, body)| post(path, model, body)));
    }
    for (model, mut body) in generation_features() {
        body["prompt"] = json!("ab");
        body["max_tokens"] = json!(4);
        seeds.push(post("/generate", model, body));
    }
    seeds.extend(route_features().map(|(path, model, body)| post(path, model, body)));
    for mut body in searches() {
        body["puzzle"] = json!(format!("{:.<81}", "12.4"));
        body["segments"] = json!(1);
        seeds.push(post("/v1/solve", SOLVER, body));
    }
    seeds
}

fn post(path: &str, model: &str, mut body: Value) -> Vec<u8> {
    body["model"] = json!(model);
    body["seed"] = json!(0);
    DocumentInput::seed(&format!("POST {path}"), &body)
}

/// The paths and bodies that any language model takes.
fn plain_requests() -> impl Iterator<Item = (&'static str, Value)> {
    let messages = json!([{"role": "user", "content": "a"}]);
    [
        ("/v1/completions", json!({"prompt": "ab", "max_tokens": 3})),
        ("/v1/chat/completions", json!({"messages": messages, "max_tokens": 3, "stream": true})),
        ("/v1/generate", json!({"prompt": [5], "max_tokens": 3, "trace": true})),
        ("/v1/likelihood", json!({"prompt": "a", "completion": "bc"})),
        ("/tokenize", json!({"prompt": "a"})),
        ("/detokenize", json!({"tokens": [5]})),
    ]
    .into_iter()
}

/// Fields that all the generating routes share, each with a model that takes them.
fn generation_features() -> Vec<(&'static str, Value)> {
    let schema = json!({"type": "object", "required": ["a"], "$defs": {"n": {"type": "integer"}},
        "properties": {"a": {"type": "array", "items": {"$ref": "#/$defs/n"}, "maxItems": 2},
            "b": {"anyOf": [{"type": "string", "pattern": "a+"}, {"enum": [1, null]}]}}});
    vec![
        ("ouro", json!({"stop": ["a", "bc"], "stop_token_ids": [7], "min_tokens": 1})),
        ("ouro", json!({"top_k": 5, "top_p": 0.9, "min_p": 0.1, "logit_bias": {"5": 2}})),
        ("ouro", json!({"repetition_penalty": 1.2, "presence_penalty": 1, "cache_salt": "a"})),
        ("ouro", json!({"structured_outputs": {"regex": "[a-c]{2,3}(x|y)*"}})),
        ("ouro", json!({"structured_outputs": {"choice": ["yes", "no"]}})),
        ("ouro", json!({"structured_outputs": {"json": schema}})),
        ("ouro", json!({"depth": {"exit": "gate", "threshold": 0.5, "kv": "backfill"}})),
        ("ouro", json!({"depth": {"exit": "entropy", "threshold": 5, "kv": "state_copy"}})),
        ("huginn", json!({"depth": {"loops": 4, "exit": "kl", "kv": "last_exited", "ring": 2}})),
        ("huginn", json!({"depth": {"warm_start": true}, "reasoning_effort": "low"})),
        ("llada", json!({"diffusion": {"block": 2, "cache": "dual", "reveal": "threshold"}})),
        ("llada", json!({"diffusion": {"steps": 2, "beams": 2, "block": 2}, "temperature": 1})),
        ("llada", json!({"diffusion": {"canvas": 2, "guidance": 0.5, "policy": "margin"}})),
        ("llada", json!({"suffix": "c", "reveals": true, "stream": true})),
        ("sdar", json!({"structured_outputs": {"regex": "[0-9]+"}})),
        ("colar", json!({"latent": {"steps": 2, "noise": 0.5}, "trace": true})),
        ("ponderlm2", json!({"latent": {"prefill": "jacobi", "iterations": 2}})),
    ]
}

/// Requests with fields that only one route has, as a path, a model and a body.
fn route_features() -> impl Iterator<Item = (&'static str, &'static str, Value)> {
    let parameters = json!({"type": "object", "properties": {"s": {"type": "string"}}});
    let tools = json!([{"type": "function", "function": {"name": "f", "parameters": parameters}}]);
    let call = json!({"id": "1", "type": "function", "function": {"name": "f", "arguments": "{}"}});
    let messages = json!([
        {"role": "user", "content": [{"type": "text", "text": "a"}]},
        {"role": "assistant", "content": "b", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "1", "content": "c"},
    ]);
    let echo = json!({"prompt": ["a", "bc"], "max_tokens": 2, "n": 2, "echo": true, "logprobs": 2});
    let forced_call =
        json!({"messages": messages, "tools": tools, "tool_choice": "required", "max_tokens": 4});
    let json_chat = json!({"messages": messages, "response_format": {"type": "json_object"},
        "max_tokens": 4, "logprobs": true, "top_logprobs": 2});
    let elbo = json!({"prompt": "a", "completion": "bc", "method": "elbo", "samples": 2});
    [
        ("/v1/completions", "ouro", echo.clone()),
        ("/v1/completions", "llada", echo),
        ("/v1/completions", "colar", json!({"prompt": "a", "max_tokens": 2, "n": 2, "vote": true})),
        ("/v1/chat/completions", "ouro", forced_call),
        ("/v1/chat/completions", "ouro", json_chat),
        ("/generate", "llada", json!({"template": ["a", 2, [5], 1]})),
        ("/v1/likelihood", "llada", elbo),
        ("/v1/likelihood", "llada", json!({"prompt": "a", "completion": "b", "method": "oracle"})),
        ("/tokenize", "ouro", json!({"messages": messages, "tools": tools})),
    ]
    .into_iter()
}

/// A solver's search settings.
fn searches() -> [Value; 3] {
    [
        json!({"verify": true, "stream": true}),
        json!({"restarts": 2, "select": "vote", "halt": true, "trace": true}),
        json!({"particles": 2}),
    ]
}
