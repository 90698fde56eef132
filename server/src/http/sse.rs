//! Streams a response as server-sent events.

use std::convert::Infallible;

use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::stream::{self, Stream, StreamExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::HttpState;

/// JSON allows these characters in a string, but Python's `splitlines` breaks lines at them, which
/// would cut an event in two. Each is given with its JSON escape.
const LINE_SEPARATORS: [(char, &str); 3] =
    [('\u{85}', r"\u0085"), ('\u{2028}', r"\u2028"), ('\u{2029}', r"\u2029")];

#[derive(Deserialize, JsonSchema)]
pub(super) struct StreamField {
    /// Reply with server-sent events, which end with `[DONE]`.
    #[serde(default)]
    pub(super) stream: bool,
}

/// A response that streams `events`, and then `[DONE]`.
pub(super) fn sse_response(
    state: &HttpState,
    events: impl Stream<Item = Event> + Send + 'static,
) -> Response {
    let done = stream::iter([Event::default().data("[DONE]")]);
    let sse = Sse::new(events.chain(done).map(Ok::<_, Infallible>));
    // Keep-alive comments are off by default, because some load generators lose the events that
    // follow a comment.
    match state.sse_keep_alive {
        Some(interval) => sse.keep_alive(KeepAlive::new().interval(interval)).into_response(),
        None => sse.into_response(),
    }
}

pub(super) fn json_event(data: &impl Serialize) -> Event {
    let mut json = serde_json::to_string(data).expect("replies have only string keys");
    for (separator, escape) in LINE_SEPARATORS {
        if json.contains(separator) {
            json = json.replace(separator, escape);
        }
    }
    Event::default().data(json)
}
