//! `POST /v1/chat/completions`.

use std::sync::Arc;

use axum::response::Response;
use axum::response::sse::Event;
use serde::Serialize;

use super::body::Body;
use super::completions::suffix;
use super::openai::{Choice, Envelope, finite};
use super::respond::{Format, logprobs_count};
use crate::service::{Delta, Error, Model, Params, Prompt, Query, ToolCall, Totals};
use crate::text::Call;

pub(super) struct Chat {
    envelope: Envelope,
    logprobs: bool,
}

impl Format for Chat {
    fn read(body: &Body, model: &Arc<Model>) -> Result<(Query, Self), Error> {
        let mut params: Params = body.fields()?;
        for field in ["max_tokens", "max_completion_tokens"] {
            match body.field(field)? {
                Some(0) => return Err(Error::invalid(field, "must be at least 1")),
                limit => params.max_tokens = limit.or(params.max_tokens),
            }
        }
        if body.field("echo")? == Some(true) {
            return Err(Error::invalid("echo", "is supported only by /v1/completions"));
        }
        if suffix(body)?.is_some() {
            return Err(Error::invalid("suffix", "is not supported in a chat"));
        }
        let logprobs = body.field("logprobs")?.unwrap_or(false);
        let top = logprobs_count(body, "top_logprobs")?.unwrap_or(0);
        if top > 0 && !logprobs {
            return Err(Error::invalid("top_logprobs", "needs logprobs to be true"));
        }
        let prompts = vec![Prompt::Chat(body.fields()?)];
        let query =
            Query { prompts, params, logprobs: logprobs.then_some(top), ..Query::default() };
        Ok((query, Self { envelope: Envelope::read(body, model, "chatcmpl")?, logprobs }))
    }

    fn whole(&self, choices: &[Delta], totals: &Totals) -> Response {
        let choices = choices.iter().map(|choice| {
            let content = Some(&*choice.text).filter(|text| !text.is_empty());
            let content = Some(content.or(choice.calls.is_empty().then_some("")));
            let message =
                Message { role: ROLE, content, refusal: Some(()), ..Message::of(choice, false) };
            self.choice(choice, Turn::Message(message))
        });
        self.envelope.whole("chat.completion", &choices.collect::<Vec<_>>(), totals)
    }

    fn events(&self, delta: &Delta, totals: &Totals) -> Vec<Event> {
        let mut choices = Vec::new();
        if delta.first {
            let opening = Message { role: ROLE, content: Some(Some("")), ..Message::default() };
            let nothing = Delta { index: delta.index, ..Delta::default() };
            choices.push(self.choice(&nothing, Turn::Delta(opening)));
        }
        choices.push(self.choice(delta, Turn::Delta(Message::of(delta, true))));
        self.envelope.events("chat.completion.chunk", &choices, totals)
    }
}

impl Chat {
    fn choice<'a>(&self, delta: &Delta, turn: Turn<'a>) -> Choice<Content<'a>> {
        let scored = |id, logprob| {
            let bytes = self.envelope.tokenizer().bytes(id);
            Scored {
                token: String::from_utf8_lossy(&bytes).into(),
                logprob: finite(logprob),
                bytes,
            }
        };
        let entries = delta.tokens.iter().map(|token| &token.piece).filter_map(|piece| {
            let top_logprobs = piece.top.iter().map(|&(id, logprob)| scored(id, logprob)).collect();
            Some(Entry { chosen: scored(piece.id, piece.logprob?), top_logprobs })
        });
        let logprobs = (self.logprobs && !delta.tokens.is_empty())
            .then(|| Logprobs { content: entries.collect(), refusal: () });
        self.envelope.choice(delta, Content { turn, logprobs })
    }
}

const ROLE: Option<&str> = Some("assistant");

#[derive(Serialize)]
struct Content<'a> {
    #[serde(flatten)]
    turn: Turn<'a>,
    logprobs: Option<Logprobs>,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Turn<'a> {
    Message(Message<'a>),
    Delta(Message<'a>),
}

#[derive(Default, Serialize)]
struct Message<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<&'static str>,
    /// Null in a whole message that is only calls.
    #[serde(skip_serializing_if = "Option::is_none")]
    content: Option<Option<&'a str>>,
    /// A whole message must have this null.
    #[serde(skip_serializing_if = "Option::is_none")]
    refusal: Option<()>,
    // Clients know one spelling or the other.
    #[serde(skip_serializing_if = "str::is_empty")]
    reasoning: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    reasoning_content: &'a str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tool_calls: Vec<FunctionCall<'a>>,
}

/// Whole, in a stream too.
#[derive(Serialize)]
struct FunctionCall<'a> {
    /// Only in a stream.
    #[serde(skip_serializing_if = "Option::is_none")]
    index: Option<usize>,
    id: &'a str,
    #[serde(rename = "type")]
    kind: &'static str,
    function: &'a Call,
}

impl<'a> Message<'a> {
    fn of(delta: &'a Delta, streamed: bool) -> Self {
        let call = |ToolCall { index, id, call }: &'a ToolCall| FunctionCall {
            index: streamed.then_some(*index),
            id,
            kind: "function",
            function: call,
        };
        Self {
            content: Some(delta.text.as_str()).filter(|text| !text.is_empty()).map(Some),
            tool_calls: delta.calls.iter().map(call).collect(),
            reasoning: &delta.reasoning,
            reasoning_content: &delta.reasoning,
            ..Self::default()
        }
    }
}

#[derive(Serialize)]
struct Logprobs {
    content: Vec<Entry>,
    refusal: (),
}

#[derive(Serialize)]
struct Entry {
    #[serde(flatten)]
    chosen: Scored,
    top_logprobs: Vec<Scored>,
}

#[derive(Serialize)]
struct Scored {
    token: String,
    logprob: f32,
    bytes: Vec<u8>,
}
