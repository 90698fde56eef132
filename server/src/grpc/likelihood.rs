//! The `Likelihood` method of `gyre.v1.Gyre`.

use gyre_engine::Method;
use serde::Deserialize;
use serde_json::Value;
use tonic::Request;

use super::GrpcState;
use super::proto::{LikelihoodRequest, LikelihoodResponse};
use super::receive::message_and_memory;
use super::request::{non_empty, parse_controls, to_infill, to_prompt};
use super::response::{compute_message, trace_message};
use crate::service::{Delivery, GenerationRequest, LanguageModel, ServiceError};

pub(super) async fn score_completion(
    state: &GrpcState,
    request: Request<LikelihoodRequest>,
) -> Result<LikelihoodResponse, ServiceError> {
    let (message, memory) = message_and_memory(request)?;
    let model = state.host.find_model::<LanguageModel>(non_empty(&message.model))?.clone();
    let method = match message.method.as_deref() {
        Some(name) => Method::deserialize(Value::from(name))
            .map_err(|error| ServiceError::invalid("method", error))?,
        None => Method::default(),
    };
    let mut params = parse_controls(message.controls)?;
    params.seed = message.seed.map(Into::into);
    let request = GenerationRequest {
        prompts: vec![to_prompt(message.prompt)],
        scored_completion: Some((to_prompt(message.completion), method)),
        infill: to_infill(message.suffix),
        params: params.for_scoring(),
        delivery: Delivery::OneMessage,
        parse_memory: Some(memory.parsing),
        ..GenerationRequest::default()
    };
    let mut reply = model.start(model.validate(request).await?)?;
    memory.reply.hold(reply.memory());

    let choice = reply.collect_choices().await?.pop().unwrap_or_default();
    let tokens = choice.tokens.iter().map(|token| &token.scored);
    let token_logprobs: Vec<_> = tokens.clone().filter_map(|token| token.logprob).collect();
    let logprob: f64 = token_logprobs.iter().copied().map(f64::from).sum();
    let mut trace = trace_message(&choice);
    // The ELBO averages over random maskings, so no one step reveals a token.
    if method == Method::Elbo {
        trace.steps.clear();
    }
    Ok(LikelihoodResponse {
        logprob,
        perplexity: (-logprob / token_logprobs.len() as f64).exp(),
        tokens: tokens.map(|token| token.id).collect(),
        token_logprobs,
        trace: Some(trace),
        compute: compute_message(reply.totals()),
    })
}
