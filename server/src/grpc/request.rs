//! Converts gRPC request messages to the service's request types. Where the defaults of vLLM's gRPC
//! API differ from those of our HTTP routes, as for `max_tokens`, vLLM's apply.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use vllm_proto as vllm;
use vllm_proto::candidate_tokens::Select;
use vllm_proto::decoding_parameters::StructuredOutput;

use super::proto::{self, Controls, text::Form};
use crate::service::{
    Infill, LanguageModel, MAX_LOGPROBS, Prompt, RequestParams, ServiceError, StructuredOutputs,
    check_range,
};

/// vLLM's default for a `max_new_tokens` of 0.
const DEFAULT_MAX_TOKENS: u32 = 20;

/// `None` for an empty string, which is how proto3 represents a string that was not set.
pub(super) fn non_empty(field: &str) -> Option<&str> {
    Some(field).filter(|text| !text.is_empty())
}

pub(super) fn to_prompt(text: Option<proto::Text>) -> Prompt {
    match text.and_then(|text| text.form) {
        Some(Form::Text(text)) => Prompt::Text(text),
        Some(Form::TokenIds(tokens)) => Prompt::Tokens(tokens.ids),
        None => Prompt::Text(String::new()),
    }
}

/// An empty suffix counts as none, as it does over HTTP.
pub(super) fn to_infill(suffix: Option<proto::Text>) -> Option<Infill> {
    match to_prompt(suffix) {
        Prompt::Text(text) if text.is_empty() => None,
        Prompt::Tokens(ids) if ids.is_empty() => None,
        suffix => Some(Infill::Suffix(suffix)),
    }
}

pub(super) fn take_prompt(request: &mut vllm::GenerateRequest) -> Result<Prompt, ServiceError> {
    match request.prompt.take().ok_or_else(|| ServiceError::invalid("prompt", "is required"))? {
        vllm::generate_request::Prompt::Text(text) => Ok(Prompt::Text(text)),
        vllm::generate_request::Prompt::TokenIds(tokens) => Ok(Prompt::Tokens(tokens.ids)),
    }
}

pub(super) fn parse_controls(controls: Option<Controls>) -> Result<RequestParams, ServiceError> {
    parse_as_json(&controls.unwrap_or_default())
}

/// Parses a message by way of JSON, so that its fields are read exactly as they are over HTTP.
pub(super) fn parse_as_json<T: DeserializeOwned>(
    message: &impl Serialize,
) -> Result<T, ServiceError> {
    let json =
        serde_json::to_value(message).map_err(|error| ServiceError::Failed(error.to_string()))?;
    // Unset fields are not serialised, so a null can only stand for an infinity or a NaN.
    if let Some(field) = first_null_path(&json) {
        return Err(ServiceError::invalid(field.trim_end_matches('.'), "must be finite"));
    }
    serde_path_to_error::deserialize(json)
        .map_err(|error| ServiceError::invalid(error.path().to_string(), error.inner()))
}

/// The path of the first null in `json`, with a dot after each key, as in `depth.threshold.`.
fn first_null_path(json: &Value) -> Option<String> {
    match json {
        Value::Null => Some(String::new()),
        Value::Object(fields) => fields
            .iter()
            .find_map(|(key, value)| Some(format!("{key}.{}", first_null_path(value)?))),
        _ => None,
    }
}

/// Adds the sampling, decoding and stopping parameters of vLLM's message to gyre's own `controls`.
pub(super) fn merge_params(
    request: vllm::GenerateRequest,
    controls: RequestParams,
    model: &LanguageModel,
) -> Result<RequestParams, ServiceError> {
    let sampling = request.sampling.unwrap_or_default();
    let decoding = request.decoding.unwrap_or_default();
    let stopping = request.stopping.unwrap_or_default();
    let kv = request.kv.unwrap_or_default();
    let unsupported = [
        ("truncate_prompt_tokens", request.truncate_prompt_tokens > 0),
        ("media", !request.media.is_empty()),
        ("lora_name", !request.lora_name.is_empty()),
        ("allowed_token_ids", !decoding.allowed_token_ids.is_empty()),
        ("bad_words_token_ids", !decoding.bad_words_token_ids.is_empty()),
        (
            "thinking_token_budget",
            stopping.thinking_token_budget.is_some_and(|budget| budget != -1),
        ),
        (
            "kv_transfer_params",
            kv.kv_transfer_params.is_some_and(|params| !params.fields.is_empty()),
        ),
        (
            "ec_transfer_params",
            kv.ec_transfer_params.is_some_and(|params| !params.fields.is_empty()),
        ),
    ];
    if let Some((field, _)) = unsupported.into_iter().find(|&(_, set)| set) {
        return Err(ServiceError::invalid(field, "is not supported"));
    }
    let max_tokens = match stopping.max_new_tokens {
        0 => DEFAULT_MAX_TOKENS.max(stopping.min_new_tokens),
        limit => limit,
    };
    Ok(RequestParams {
        n: Some(sampling.num_sequences.max(1) as usize),
        max_tokens: Some(max_tokens as usize),
        min_tokens: stopping.min_new_tokens as usize,
        seed: sampling.seed.map(Into::into),
        // As in vLLM's gRPC API, a request is greedy unless it or the model sets a temperature.
        temperature: request.temperature.or((!model.has_default_temperature()).then_some(0.0)),
        top_p: sampling.top_p,
        top_k: sampling.top_k.map(Into::into),
        min_p: sampling.min_p,
        repetition_penalty: Some(decoding.repetition_penalty).filter(|&penalty| penalty != 0.0),
        presence_penalty: decoding.presence_penalty,
        frequency_penalty: decoding.frequency_penalty,
        logit_bias: decoding.logit_bias.iter().map(|(id, &bias)| (id.to_string(), bias)).collect(),
        stop: stopping.stop_strings,
        stop_token_ids: stopping.stop_token_ids,
        ignore_eos: stopping.ignore_eos,
        include_stop_str_in_output: stopping.include_stop_strings,
        skip_special_tokens: request.response.and_then(|options| options.skip_special_tokens),
        // A random salt bypasses the prefix cache, because no cached prompt can have that salt.
        cache_salt: match kv.bypass_prefix_cache {
            true => format!("{:032x}", rand::random::<u128>()),
            false => kv.cache_salt,
        },
        structured_outputs: structured_outputs(decoding.structured_output),
        priority: request.priority.into(),
        ..controls
    })
}

fn structured_outputs(output: Option<StructuredOutput>) -> StructuredOutputs {
    let mut outputs = StructuredOutputs::default();
    match output {
        Some(StructuredOutput::Json(schema)) => outputs.json = Some(schema.into()),
        Some(StructuredOutput::JsonObject(wanted)) => outputs.json_object = Some(wanted),
        Some(StructuredOutput::Regex(regex)) => outputs.regex = Some(regex),
        Some(StructuredOutput::Choice(list)) => outputs.choice = Some(list.choices),
        Some(StructuredOutput::Grammar(grammar)) => outputs.grammar = Some(grammar),
        Some(StructuredOutput::StructuralTag(tag)) => outputs.structural_tag = Some(tag),
        None => {}
    }
    outputs
}

/// How many of the likeliest tokens to list at each position. `None` if no logprobs are wanted.
pub(super) fn num_candidates(
    field: &str,
    wants_logprobs: bool,
    candidates: Option<&vllm::CandidateTokens>,
) -> Result<Option<usize>, ServiceError> {
    let count = match candidates.and_then(|candidates| candidates.select.as_ref()) {
        _ if !wants_logprobs => return Ok(None),
        None | Some(Select::All(false)) => 0,
        Some(Select::TopN(count)) => *count as usize,
        Some(_) => return Err(ServiceError::invalid(field, "only top_n is supported")),
    };
    check_range(field, count, 0..=MAX_LOGPROBS).map(Some)
}
