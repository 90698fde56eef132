//! Refuses the request fields that would change a reply but that gyre cannot honour. Other unknown
//! fields are ignored.

use serde_json::Value;

use super::body::JsonBody;
use crate::service::ServiceError;

/// Fields of OpenAI's API, of vLLM's and of our own that the generation routes do not implement.
const UNSUPPORTED_FIELDS: [&str; 19] = [
    "allowed_token_ids",
    "audio",
    "bad_words",
    "best_of",
    "chat_template",
    "function_call",
    "functions",
    "guided_grammar",
    "length_penalty",
    "logits_processors",
    "modalities",
    "prompt_embeds",
    "prompt_logprobs",
    "return_tokens_as_token_ids",
    "solver",
    "structural_tag",
    "truncate_prompt_tokens",
    "use_beam_search",
    "web_search_options",
];

pub(super) fn refuse_unsupported(body: &JsonBody) -> Result<(), ServiceError> {
    let num_samples = body.get("n").and_then(Value::as_u64).unwrap_or(1);
    for field in UNSUPPORTED_FIELDS {
        if body.get(field).is_some_and(|value| !has_no_effect(field, value, num_samples)) {
            return Err(ServiceError::invalid(field, "is not supported"));
        }
    }
    Ok(())
}

/// Whether `value` asks for what happens anyway. Some clients send such values with every request.
fn has_no_effect(field: &str, value: &Value, num_samples: u64) -> bool {
    match field {
        "best_of" => *value == 1 || *value == num_samples,
        "function_call" => *value == "none" || *value == "auto",
        "length_penalty" => *value == 1.0,
        "modalities" => *value == serde_json::json!(["text"]),
        _ => *value == false || *value == "" || value.as_array().is_some_and(Vec::is_empty),
    }
}
