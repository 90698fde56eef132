//! The one handler behind every route that runs a language model. The routes differ only in their
//! JSON, which each describes by implementing [`GenerationRoute`].

use std::io::Write;
use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use axum::response::sse::Event;
use futures_util::stream::{self, Stream, StreamExt};

use super::body::{JsonBody, ModelField, ParsedBody, UnparsedBody};
use super::json_reply::json_reply;
use super::openapi::OperationDoc;
use super::sse::{StreamField, json_event, sse_response};
use super::unsupported::refuse_unsupported;
use super::{ApiError, HttpState};
use crate::service::{
    ChoiceDelta, Delivery, GenerationRequest, LanguageModel, MAX_LOGPROBS, ReplyStream,
    ReplyTotals, RequestParams, ServiceError, check_range,
};

/// How one route parses its requests and writes its replies. A value of the type lives as long as
/// one request, and holds what that request said about the form of its reply.
pub(super) trait GenerationRoute: Sized + Send + 'static {
    fn parse(
        body: &JsonBody,
        model: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError>;

    /// Writes the response to a request that is not streamed. Each of `choices` is a whole choice.
    fn write_response(
        &self,
        choices: &[ChoiceDelta],
        totals: &ReplyTotals,
        out: &mut dyn Write,
    ) -> serde_json::Result<()>;

    /// The events that stream one delta, which `totals` already counts.
    fn stream_events(&self, delta: &ChoiceDelta, totals: &ReplyTotals) -> Vec<Event>;
}

/// Documents the fields that all routes that generate text accept.
pub(super) fn generation_doc(summary: &'static str) -> OperationDoc {
    OperationDoc::new(summary)
        .accepts::<ModelField>()
        .accepts::<StreamField>()
        .accepts::<RequestParams>()
}

/// Validates and submits a request before any header is sent, so that a refusal has its own status
/// even in a stream. When a client hangs up, this future or its stream is dropped, which cancels
/// the generation.
pub(super) async fn handle_generation<R: GenerationRoute>(
    State(state): State<Arc<HttpState>>,
    unparsed: UnparsedBody,
) -> Result<Response, ApiError> {
    let parsing = unparsed.parse(|body, model| {
        refuse_unsupported(body)?;
        let StreamField { stream: is_streamed } = body.fields()?;
        Ok((R::parse(body, model)?, is_streamed))
    });
    let ParsedBody { fields: ((mut request, route), is_streamed), model, memory } = parsing.await?;
    request.parse_memory = Some(memory);
    request.delivery = if is_streamed { Delivery::Stream } else { Delivery::Whole };
    let logprobs_per_token = request.logprobs.map_or(0, |num_top| num_top + 1);
    let mut reply = model.start(model.validate(request).await?)?;
    if is_streamed {
        return Ok(sse_response(&state, reply_events(reply, route)));
    }

    let choices = reply.collect_choices().await?;
    let num_tokens: usize =
        choices.iter().map(|choice| choice.prompt_tokens.len() + choice.tokens.len()).sum();
    let (totals, memory) = (reply.totals().clone(), reply.memory());
    let write = move |out: &mut dyn Write| {
        let _memory = &memory;
        route.write_response(&choices, &totals, out)
    };
    Ok(json_reply(num_tokens * (1 + logprobs_per_token) * size_of::<(u32, f32)>(), write).await?)
}

fn reply_events(reply: ReplyStream, route: impl GenerationRoute) -> impl Stream<Item = Event> {
    let batches = stream::unfold((reply, route), |(mut reply, route)| async move {
        let events = match reply.next().await? {
            Ok(delta) => route.stream_events(&delta, reply.totals()),
            Err(error) => vec![json_event(&ApiError::from(error))],
        };
        Some((stream::iter(events), (reply, route)))
    });
    batches.flatten()
}

/// Checks the range of a field that says how many of the likeliest tokens to report.
pub(super) fn check_logprobs_count(
    field: &str,
    count: Option<usize>,
) -> Result<Option<usize>, ServiceError> {
    count.map(|count| check_range(field, count, 0..=MAX_LOGPROBS)).transpose()
}
