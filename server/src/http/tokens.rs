//! `/tokenize`, `/detokenize` and `/tokenizer_info`, so that a client needs no tokenizer.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::{ModelField, UnparsedBody};
use super::openapi::OperationDoc;
use super::{ApiError, HttpState};
use crate::service::{Conversation, LanguageModel, Prompt, RequestParams, ServiceError};
use crate::text::Detokenizer;

#[derive(Deserialize, JsonSchema)]
struct TokenizeFields {
    /// The text to tokenise. It is required unless `messages` is given.
    prompt: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct TokenizeResponse {
    count: usize,
    tokens: Vec<u32>,
    max_model_len: usize,
}

pub(super) fn tokenize_doc() -> OperationDoc {
    OperationDoc::new("Tokenise a text or a conversation")
        .accepts::<ModelField>()
        .accepts::<TokenizeFields>()
        .accepts::<Conversation>()
        .accepts_only::<RequestParams>(|name| {
            ["add_special_tokens", "reasoning_effort"].contains(&name)
        })
        .returns::<TokenizeResponse>()
}

pub(super) async fn tokenize(unparsed: UnparsedBody) -> Result<Response, ApiError> {
    let reply = unparsed.process(|body, model| {
        let TokenizeFields { prompt } = body.fields()?;
        let conversation: Conversation = body.fields()?;
        let prompt = match body.get("messages") {
            Some(_) => Prompt::Chat(conversation),
            None => {
                Prompt::Text(prompt.ok_or_else(|| ServiceError::invalid("prompt", "is required"))?)
            }
        };
        let tokens = model.tokenize(&prompt, &body.fields()?)?;
        let max_model_len = model.usable_context();
        Ok(Json(TokenizeResponse { count: tokens.len(), tokens, max_model_len }).into_response())
    });
    reply.await
}

#[derive(Deserialize, JsonSchema)]
struct DetokenizeFields {
    tokens: Vec<u32>,
}

#[derive(Serialize, JsonSchema)]
struct DetokenizeResponse {
    prompt: String,
}

pub(super) fn detokenize_doc() -> OperationDoc {
    OperationDoc::new("Turn token ids into text")
        .accepts::<ModelField>()
        .accepts::<DetokenizeFields>()
        .returns::<DetokenizeResponse>()
}

pub(super) async fn detokenize(unparsed: UnparsedBody) -> Result<Response, ApiError> {
    let reply = unparsed.process(|body, model| {
        let DetokenizeFields { tokens: ids } = body.fields()?;
        let vocab_size = model.engine.info().vocab_size;
        let is_known = |id| (id as usize) < vocab_size || model.tokenizer.contains(id);
        if let Some(id) = ids.iter().find(|&&id| !is_known(id)) {
            return Err(ServiceError::invalid("tokens", format!("{id} is not in the vocabulary")));
        }
        let (prompt, _) = Detokenizer::decode(&model.tokenizer, &ids);
        Ok(Json(DetokenizeResponse { prompt }).into_response())
    });
    reply.await
}

#[derive(Serialize, JsonSchema)]
struct TokenizerInfo<'a> {
    eos_token: Option<&'a str>,
    bos_token: Option<&'a str>,
    pad_token: Option<&'a str>,
    chat_template: Option<&'a str>,
}

pub(super) fn tokenizer_info_doc() -> OperationDoc {
    OperationDoc::new("Describe a tokenizer").query_parameter("model").returns::<TokenizerInfo>()
}

pub(super) async fn tokenizer_info(
    State(state): State<Arc<HttpState>>,
    query: Result<Query<ModelField>, QueryRejection>,
) -> Result<Response, ApiError> {
    let query = query.map_err(|rejection| ApiError::bad_request(rejection.body_text()))?;
    let model = state.host.find_model::<LanguageModel>(query.model.as_deref())?;
    let info = TokenizerInfo {
        eos_token: model.tokenizer.special_token("eos_token"),
        bos_token: model.tokenizer.special_token("bos_token"),
        pad_token: model.tokenizer.special_token("pad_token"),
        chat_template: model.chat_template(),
    };
    Ok(Json(info).into_response())
}
