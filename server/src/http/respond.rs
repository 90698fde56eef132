//! The one handler behind every route that generates.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::State;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::stream::{self, Stream, StreamExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::body::{Body, Received, Target};
use super::openapi::Operation;
use super::{ApiError, HttpState};
use crate::service::{
    ChoiceDelta, GenerationRequest, LanguageModel, MAX_LOGPROBS, ReplyStream, ReplyTotals,
    RequestParams, ServiceError, check_range,
};

#[derive(Deserialize, JsonSchema)]
pub(super) struct Delivery {
    /// Reply with server-sent events, which end with `[DONE]`.
    #[serde(default)]
    pub(super) stream: bool,
}

/// What the routes that generate have in common.
pub(super) fn generating(summary: &'static str) -> Operation {
    Operation::new(summary).takes::<Target>().takes::<Delivery>().takes::<RequestParams>()
}

/// How one route's requests and replies are spelled.
pub(super) trait Format: Sized + Send + 'static {
    fn read(
        body: &Body,
        model: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError>;

    /// The reply, given its whole choices.
    fn whole(&self, choices: &[ChoiceDelta], totals: &ReplyTotals) -> Response;

    /// The events that stream a delta. `totals` includes it.
    fn events(&self, delta: &ChoiceDelta, totals: &ReplyTotals) -> Vec<Event>;
}

/// Everything that can refuse a request comes before the first header. When a client hangs up,
/// this future or its stream is dropped, and that cancels the work.
pub(super) async fn respond<F: Format>(
    State(app): State<Arc<HttpState>>,
    received: Received,
) -> Result<Response, ApiError> {
    let (mut reply, format, streamed) = received
        .process(|body, model| {
            refuse_unsupported(body)?;
            let Delivery { stream: streamed } = body.fields()?;
            let (query, format) = F::read(body, model)?;
            Ok((model.start(model.validate(&query)?)?, format, streamed))
        })
        .await?;
    if !streamed {
        // With logprobs and echo, a reply can take long enough to write to hold up other clients.
        let choices = reply.collect_choices().await?;
        let writing = tokio::task::spawn_blocking(move || format.whole(&choices, reply.totals()));
        return Ok(writing.await.map_err(|error| ServiceError::Failed(error.to_string()))?);
    }
    Ok(server_sent(&app, events(reply, format)))
}

/// Streams the events, and then the mark of their end.
pub(super) fn server_sent(
    app: &HttpState,
    events: impl Stream<Item = Event> + Send + 'static,
) -> Response {
    let done = stream::iter([Event::default().data("[DONE]")]);
    let sse = Sse::new(events.chain(done).map(Ok::<_, Infallible>));
    // Off by default: some load generators lose the events that follow a comment.
    match app.keep_alive {
        Some(interval) => sse.keep_alive(KeepAlive::new().interval(interval)).into_response(),
        None => sse.into_response(),
    }
}

fn events(reply: ReplyStream, format: impl Format) -> impl Stream<Item = Event> {
    let batches = stream::unfold((reply, format), |(mut reply, format)| async move {
        let events = match reply.next().await? {
            Ok(delta) => format.events(&delta, reply.totals()),
            Err(error) => vec![event(&ApiError::from(error))],
        };
        Some((stream::iter(events), (reply, format)))
    });
    batches.flatten()
}

pub(super) fn event(data: &impl Serialize) -> Event {
    let mut json = serde_json::to_string(data).expect("replies have only string keys");
    // JSON allows these in a string, but Python clients that read by lines split on them.
    for (char, escape) in [('\u{85}', r"\u0085"), ('\u{2028}', r"\u2028"), ('\u{2029}', r"\u2029")]
    {
        if json.contains(char) {
            json = json.replace(char, escape);
        }
    }
    Event::default().data(json)
}

/// A field that says how many of the likeliest tokens to report.
pub(super) fn logprobs_count(
    field: &str,
    count: Option<usize>,
) -> Result<Option<usize>, ServiceError> {
    count.map(|count| check_range(field, count, 0..=MAX_LOGPROBS)).transpose()
}

/// Fields of OpenAI's API, vLLM's and our own that would change the reply and that gyre cannot
/// honour. Clients send some of them regardless, with a value that asks for nothing.
fn refuse_unsupported(body: &Body) -> Result<(), ServiceError> {
    let samples = body.get("n").and_then(Value::as_u64).unwrap_or(1);
    let asks_for_nothing = |field: &str, value: &Value| match field {
        "best_of" => *value == 1 || *value == samples,
        "function_call" => *value == "none" || *value == "auto",
        "length_penalty" => *value == 1.0,
        "modalities" => *value == serde_json::json!(["text"]),
        _ => *value == false || *value == "" || value.as_array().is_some_and(Vec::is_empty),
    };
    for field in UNSUPPORTED {
        if body.get(field).is_some_and(|value| !asks_for_nothing(field, value)) {
            return Err(ServiceError::invalid(field, "is not supported"));
        }
    }
    Ok(())
}

const UNSUPPORTED: [&str; 19] = [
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
