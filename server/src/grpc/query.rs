//! From messages to the service's requests. Where vLLM's defaults differ from HTTP's, they hold.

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

const DEFAULT_MAX_TOKENS: u32 = 20;

/// An empty string names nothing.
pub(super) fn name(field: &str) -> Option<&str> {
    Some(field).filter(|name| !name.is_empty())
}

pub(super) fn text(text: Option<proto::Text>) -> Prompt {
    match text.and_then(|text| text.form) {
        Some(Form::Text(text)) => Prompt::Text(text),
        Some(Form::TokenIds(tokens)) => Prompt::Tokens(tokens.ids),
        None => Prompt::Text(String::new()),
    }
}

pub(super) fn suffix(suffix: Option<proto::Text>) -> Option<Infill> {
    match text(suffix) {
        Prompt::Text(text) if text.is_empty() => None,
        Prompt::Tokens(ids) if ids.is_empty() => None,
        suffix => Some(Infill::Suffix(suffix)),
    }
}

pub(super) fn prompt(request: &mut vllm::GenerateRequest) -> Result<Prompt, ServiceError> {
    match request.prompt.take().ok_or_else(|| ServiceError::invalid("prompt", "is required"))? {
        vllm::generate_request::Prompt::Text(text) => Ok(Prompt::Text(text)),
        vllm::generate_request::Prompt::TokenIds(tokens) => Ok(Prompt::Tokens(tokens.ids)),
    }
}

pub(super) fn params(controls: Option<Controls>) -> Result<RequestParams, ServiceError> {
    as_json(&controls.unwrap_or_default())
}

/// Reads a message as the JSON of the same names would be read.
pub(super) fn as_json<T: DeserializeOwned>(message: &impl Serialize) -> Result<T, ServiceError> {
    let json =
        serde_json::to_value(message).map_err(|error| ServiceError::Failed(error.to_string()))?;
    // An absent field is left out, so a null is a number that JSON cannot hold.
    if let Some(field) = first_null(&json) {
        return Err(ServiceError::invalid(field.trim_end_matches('.'), "must be finite"));
    }
    serde_path_to_error::deserialize(json)
        .map_err(|error| ServiceError::invalid(error.path().to_string(), error.inner()))
}

fn first_null(json: &Value) -> Option<String> {
    match json {
        Value::Null => Some(String::new()),
        Value::Object(fields) => {
            fields.iter().find_map(|(key, value)| Some(format!("{key}.{}", first_null(value)?)))
        }
        _ => None,
    }
}

/// `controls`, with what vLLM's message adds to them.
pub(super) fn sampling(
    request: vllm::GenerateRequest,
    controls: RequestParams,
    model: &LanguageModel,
) -> Result<RequestParams, ServiceError> {
    let (random, decoding) =
        (request.sampling.unwrap_or_default(), request.decoding.unwrap_or_default());
    let (stopping, kv) = (request.stopping.unwrap_or_default(), request.kv.unwrap_or_default());
    let unsupported = [
        ("truncate_prompt_tokens", request.truncate_prompt_tokens > 0),
        ("media", !request.media.is_empty()),
        ("lora_name", !request.lora_name.is_empty()),
        ("allowed_token_ids", !decoding.allowed_token_ids.is_empty()),
        ("bad_words_token_ids", !decoding.bad_words_token_ids.is_empty()),
        ("thinking_token_budget", stopping.thinking_token_budget.is_some_and(|most| most != -1)),
        ("kv_transfer_params", kv.kv_transfer_params.is_some_and(|some| !some.fields.is_empty())),
        ("ec_transfer_params", kv.ec_transfer_params.is_some_and(|some| !some.fields.is_empty())),
    ];
    if let Some((field, _)) = unsupported.into_iter().find(|&(_, set)| set) {
        return Err(ServiceError::invalid(field, "is not supported"));
    }
    let max_tokens = match stopping.max_new_tokens {
        0 => DEFAULT_MAX_TOKENS.max(stopping.min_new_tokens),
        most => most,
    };
    Ok(RequestParams {
        n: Some(random.num_sequences.max(1) as usize),
        max_tokens: Some(max_tokens as usize),
        min_tokens: stopping.min_new_tokens as usize,
        seed: random.seed.map(Into::into),
        temperature: request.temperature.or((!model.has_default_temperature()).then_some(0.0)),
        top_p: random.top_p,
        top_k: random.top_k.map(Into::into),
        min_p: random.min_p,
        repetition_penalty: Some(decoding.repetition_penalty).filter(|&penalty| penalty != 0.0),
        presence_penalty: decoding.presence_penalty,
        frequency_penalty: decoding.frequency_penalty,
        logit_bias: decoding.logit_bias.iter().map(|(id, &bias)| (id.to_string(), bias)).collect(),
        stop: stopping.stop_strings,
        stop_token_ids: stopping.stop_token_ids,
        ignore_eos: stopping.ignore_eos,
        include_stop_str_in_output: stopping.include_stop_strings,
        skip_special_tokens: request.response.and_then(|wants| wants.skip_special_tokens),
        // No cached prompt has a fresh salt.
        cache_salt: match kv.bypass_prefix_cache {
            true => format!("{:032x}", rand::random::<u128>()),
            false => kv.cache_salt,
        },
        structured_outputs: structured(decoding.structured_output),
        priority: request.priority.into(),
        ..controls
    })
}

fn structured(output: Option<StructuredOutput>) -> StructuredOutputs {
    let mut outputs = StructuredOutputs::default();
    match output {
        Some(StructuredOutput::Json(schema)) => outputs.json = Some(schema.into()),
        Some(StructuredOutput::JsonObject(wanted)) => outputs.json_object = Some(wanted),
        Some(StructuredOutput::Regex(regex)) => outputs.regex = Some(regex),
        Some(StructuredOutput::Choice(among)) => outputs.choice = Some(among.choices),
        Some(StructuredOutput::Grammar(grammar)) => outputs.grammar = Some(grammar),
        Some(StructuredOutput::StructuralTag(tag)) => outputs.structural_tag = Some(tag),
        None => {}
    }
    outputs
}

/// How many of the likeliest tokens to list beside each one; `None` if no scores are wanted.
pub(super) fn candidates(
    field: &str,
    scored: bool,
    candidates: Option<&vllm::CandidateTokens>,
) -> Result<Option<usize>, ServiceError> {
    let count = match candidates.and_then(|candidates| candidates.select.as_ref()) {
        _ if !scored => return Ok(None),
        None | Some(Select::All(false)) => 0,
        Some(Select::TopN(count)) => *count as usize,
        Some(_) => return Err(ServiceError::invalid(field, "only top_n is supported")),
    };
    check_range(field, count, 0..=MAX_LOGPROBS).map(Some)
}
