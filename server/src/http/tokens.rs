//! `/tokenize`, `/detokenize` and `/tokenizer_info`, so that a client needs no tokenizer.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::{Received, Target};
use super::openapi::Operation;
use super::{ApiError, HttpState};
use crate::service::{Conversation, LanguageModel, Prompt, RequestParams, ServiceError};
use crate::text::Detokenizer;

#[derive(Deserialize, JsonSchema)]
struct Given {
    /// Required, unless there are messages.
    prompt: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Tokens {
    count: usize,
    tokens: Vec<u32>,
    max_model_len: usize,
}

pub(super) fn tokenizing() -> Operation {
    let tokenize = Operation::new("Tokenise a text or a conversation").takes::<Target>();
    let tokenize = tokenize.takes::<Given>().takes::<Conversation>();
    let read = ["add_special_tokens", "reasoning_effort"];
    tokenize.takes_only::<RequestParams>(|name| read.contains(&name)).gives::<Tokens>()
}

pub(super) async fn tokenize(received: Received) -> Result<Response, ApiError> {
    let reply = received.process(|body, model| {
        let (Given { prompt }, conversation) = (body.fields()?, body.fields()?);
        let prompt = match body.get("messages") {
            Some(_) => Prompt::Chat(conversation),
            None => {
                Prompt::Text(prompt.ok_or_else(|| ServiceError::invalid("prompt", "is required"))?)
            }
        };
        let tokens = model.tokenize(&prompt, &body.fields()?)?;
        let max_model_len = model.usable_context();
        Ok(Json(Tokens { count: tokens.len(), tokens, max_model_len }).into_response())
    });
    reply.await
}

#[derive(Deserialize, JsonSchema)]
struct Ids {
    tokens: Vec<u32>,
}

#[derive(Serialize, JsonSchema)]
struct Text {
    prompt: String,
}

pub(super) fn detokenizing() -> Operation {
    Operation::new("Turn token ids into text").takes::<Target>().takes::<Ids>().gives::<Text>()
}

pub(super) async fn detokenize(received: Received) -> Result<Response, ApiError> {
    let reply = received.process(|body, model| {
        let Ids { tokens: ids } = body.fields()?;
        let vocab_size = model.engine.info().vocab_size;
        let known = |id| (id as usize) < vocab_size || model.tokenizer.contains(id);
        if let Some(id) = ids.iter().find(|&&id| !known(id)) {
            return Err(ServiceError::invalid("tokens", format!("{id} is not in the vocabulary")));
        }
        let (prompt, _) = Detokenizer::decode(&model.tokenizer, &ids);
        Ok(Json(Text { prompt }).into_response())
    });
    reply.await
}

#[derive(Serialize, JsonSchema)]
struct Info<'a> {
    eos_token: Option<&'a str>,
    bos_token: Option<&'a str>,
    pad_token: Option<&'a str>,
    chat_template: Option<&'a str>,
}

pub(super) fn describing() -> Operation {
    Operation::new("Describe a tokenizer").parameter("query", "model").gives::<Info>()
}

pub(super) async fn info(
    State(app): State<Arc<HttpState>>,
    which: Result<Query<Target>, QueryRejection>,
) -> Result<Response, ApiError> {
    let which = which.map_err(|rejection| ApiError::bad_request(rejection.body_text()))?;
    let model = app.host.find_model::<LanguageModel>(which.model.as_deref())?;
    let info = Info {
        eos_token: model.tokenizer.special_token("eos_token"),
        bos_token: model.tokenizer.special_token("bos_token"),
        pad_token: model.tokenizer.special_token("pad_token"),
        chat_template: model.chat_template(),
    };
    Ok(Json(info).into_response())
}
