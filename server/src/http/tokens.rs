//! `/tokenize`, `/detokenize` and `/tokenizer_info`, so that a client needs no tokenizer.

use std::io::Write;
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::{ModelField, ParsedBody, UnparsedBody};
use super::json_reply::json_reply;
use super::openapi::OperationDoc;
use super::{ApiError, HttpState};
use crate::budget::{MemoryUse, Reservation};
use crate::service::{
    Conversation, GenerationRequest, LanguageModel, Overlong, Prompt, RequestParams, ServiceError,
    run_blocking,
};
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
    let parsing = unparsed.parse(|body, _| {
        let TokenizeFields { prompt } = body.fields()?;
        let conversation: Conversation = body.fields()?;
        let prompt = match body.get("messages") {
            Some(_) => Prompt::Chat(conversation.into()),
            None => {
                Prompt::Text(prompt.ok_or_else(|| ServiceError::invalid("prompt", "is required"))?)
            }
        };
        let params = body.fields()?;
        Ok(GenerationRequest { prompts: vec![prompt], params, ..GenerationRequest::default() })
    });
    let ParsedBody { fields: mut request, model, memory } = parsing.await?;
    request.parse_memory = Some(memory.clone());
    let tokens = model.tokenize(request, Overlong::Encode).await?;
    let reply_bytes = tokens.capacity() * size_of::<u32>();
    let reply_memory = reserve_reply(&model, reply_bytes).await?;
    drop(memory);
    let max_model_len = model.usable_context();
    let response = TokenizeResponse { count: tokens.len(), tokens, max_model_len };
    send(response, reply_memory).await
}

async fn reserve_reply(model: &LanguageModel, bytes: usize) -> Result<Reservation, ServiceError> {
    Ok(model.budget.reserve(MemoryUse::Replies, bytes).await?)
}

/// Responds with `reply`, and keeps the `memory` that pays for it until it has been sent.
async fn send(
    reply: impl Serialize + Send + 'static,
    memory: Reservation,
) -> Result<Response, ApiError> {
    let data_bytes = memory.bytes();
    let write = move |out: &mut dyn Write| {
        let _memory = &memory;
        serde_json::to_writer(out, &reply)
    };
    Ok(json_reply(data_bytes, write).await?)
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
    let parsing = unparsed.parse(|body, model| {
        let DetokenizeFields { tokens: ids } = body.fields()?;
        let vocab_size = model.engine.info().vocab_size;
        let is_known = |id| (id as usize) < vocab_size || model.tokenizer.contains(id);
        if let Some(id) = ids.iter().find(|&&id| !is_known(id)) {
            return Err(ServiceError::invalid("tokens", format!("{id} is not in the vocabulary")));
        }
        Ok((model.tokenizer.max_text_bytes(&ids), ids))
    });
    let ParsedBody { fields: (text_bytes, ids), model, memory } = parsing.await?;
    let reply_memory = reserve_reply(&model, text_bytes).await?;
    let decoding = run_blocking(text_bytes, move || {
        let _memory = memory;
        let prompt = Detokenizer::decode_text(&model.tokenizer, &ids, text_bytes);
        Ok::<_, ServiceError>((prompt, reply_memory))
    });
    let (prompt, reply_memory) = decoding.await?;
    send(DetokenizeResponse { prompt }, reply_memory).await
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
