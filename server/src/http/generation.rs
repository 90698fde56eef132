//! The one handler behind every route that runs a language model. The routes differ only in their
//! JSON, which each describes by implementing [`GenerationRoute`].

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use axum::response::sse::Event;
use futures_util::stream::{self, Stream, StreamExt};

use super::body::{JsonBody, ModelField, UnparsedBody};
use super::openapi::OperationDoc;
use super::sse::{StreamField, json_event, sse_response};
use super::unsupported::refuse_unsupported;
use super::{ApiError, HttpState};
use crate::service::{
    ChoiceDelta, GenerationRequest, LanguageModel, MAX_LOGPROBS, ReplyStream, ReplyTotals,
    RequestParams, ServiceError, check_range,
};

/// How one route parses its requests and writes its replies. A value of the type lives as long as
/// one request, and holds what that request said about the form of its reply.
pub(super) trait GenerationRoute: Sized + Send + 'static {
    fn parse(
        body: &JsonBody,
        model: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError>;

    /// The response to a request that is not streamed. Each of `choices` is a whole choice.
    fn full_response(&self, choices: &[ChoiceDelta], totals: &ReplyTotals) -> Response;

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
    let (mut reply, route, is_streamed) = unparsed
        .process(|body, model| {
            refuse_unsupported(body)?;
            let StreamField { stream: is_streamed } = body.fields()?;
            let (request, route) = R::parse(body, model)?;
            let reply = model.start(model.validate(&request)?)?;
            Ok((reply, route, is_streamed))
        })
        .await?;
    if is_streamed {
        return Ok(sse_response(&state, reply_events(reply, route)));
    }
    let choices = reply.collect_choices().await?;
    // With logprobs and echo, serialising a reply on an async thread would hold up other clients.
    let serialising =
        tokio::task::spawn_blocking(move || route.full_response(&choices, reply.totals()));
    Ok(serialising.await.map_err(|error| ServiceError::Failed(error.to_string()))?)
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
