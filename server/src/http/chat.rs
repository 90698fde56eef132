//! `POST /v1/chat/completions`.

use std::sync::Arc;

use axum::response::Response;
use axum::response::sse::Event;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::Body;
use super::completions::suffix;
use super::openai::{self, Choice, Envelope, finite};
use super::openapi::Operation;
use super::respond::{Format, logprobs_count};
use crate::service::{
    ChoiceDelta, Conversation, GenerationRequest, LanguageModel, MAX_LOGPROBS, Prompt, ReplyTotals,
    RequestParams, ServiceError, ToolCall,
};
use crate::text::ParsedCall;

pub(super) struct Chat {
    envelope: Envelope,
    logprobs: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct Fields {
    #[schemars(range(min = 1))]
    max_tokens: Option<usize>,
    /// Overrides `max_tokens`.
    #[schemars(range(min = 1))]
    max_completion_tokens: Option<usize>,
    logprobs: bool,
    #[schemars(range(max = MAX_LOGPROBS))]
    top_logprobs: Option<usize>,
}

pub(super) fn operation() -> Operation {
    let chat = openai::operation::<Content>("Answer a conversation");
    chat.takes::<Conversation>().requires("messages").takes::<Fields>()
}

impl Format for Chat {
    fn read(
        body: &Body,
        model: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError> {
        let mut params: RequestParams = body.fields()?;
        let Fields { max_tokens, max_completion_tokens, logprobs, top_logprobs } = body.fields()?;
        for (field, limit) in
            [("max_tokens", max_tokens), ("max_completion_tokens", max_completion_tokens)]
        {
            match limit {
                Some(0) => return Err(ServiceError::invalid(field, "must be at least 1")),
                limit => params.max_tokens = limit.or(params.max_tokens),
            }
        }
        if body.field("echo")? == Some(true) {
            return Err(ServiceError::invalid("echo", "is supported only by /v1/completions"));
        }
        if suffix(body)?.is_some() {
            return Err(ServiceError::invalid("suffix", "is not supported in a chat"));
        }
        let top = logprobs_count("top_logprobs", top_logprobs)?.unwrap_or(0);
        if top > 0 && !logprobs {
            return Err(ServiceError::invalid("top_logprobs", "needs logprobs to be true"));
        }
        let prompts = vec![Prompt::Chat(body.fields()?)];
        let query = GenerationRequest {
            prompts,
            params,
            logprobs: logprobs.then_some(top),
            ..GenerationRequest::default()
        };
        Ok((query, Self { envelope: Envelope::read(body, model, "chatcmpl")?, logprobs }))
    }

    fn whole(&self, choices: &[ChoiceDelta], totals: &ReplyTotals) -> Response {
        let choices = choices.iter().map(|choice| {
            let content = Some(&*choice.text).filter(|text| !text.is_empty());
            let content = Some(content.or(choice.tool_calls.is_empty().then_some("")));
            let message =
                Message { role: ROLE, content, refusal: Some(()), ..Message::of(choice, false) };
            self.choice(choice, Turn::Message(message))
        });
        self.envelope.whole("chat.completion", &choices.collect::<Vec<_>>(), totals)
    }

    fn events(&self, delta: &ChoiceDelta, totals: &ReplyTotals) -> Vec<Event> {
        let mut choices = Vec::new();
        if delta.is_first {
            let opening = Message { role: ROLE, content: Some(Some("")), ..Message::default() };
            let nothing = ChoiceDelta { index: delta.index, ..ChoiceDelta::default() };
            choices.push(self.choice(&nothing, Turn::Delta(opening)));
        }
        choices.push(self.choice(delta, Turn::Delta(Message::of(delta, true))));
        self.envelope.events("chat.completion.chunk", &choices, totals)
    }
}

impl Chat {
    fn choice<'a>(&self, delta: &ChoiceDelta, turn: Turn<'a>) -> Choice<Content<'a>> {
        let scored = |id, logprob| {
            let bytes = self.envelope.tokenizer().token_bytes(id);
            Scored {
                token: String::from_utf8_lossy(&bytes).into(),
                logprob: finite(logprob),
                bytes,
            }
        };
        let entries = delta.tokens.iter().map(|token| &token.scored).filter_map(|piece| {
            let top_logprobs =
                piece.top_logprobs.iter().map(|&(id, logprob)| scored(id, logprob)).collect();
            Some(Entry { chosen: scored(piece.id, piece.logprob?), top_logprobs })
        });
        let logprobs = (self.logprobs && !delta.tokens.is_empty())
            .then(|| Logprobs { content: entries.collect(), refusal: () });
        self.envelope.choice(delta, Content { turn, logprobs })
    }
}

const ROLE: Option<&str> = Some("assistant");

#[derive(Serialize, JsonSchema)]
struct Content<'a> {
    #[serde(flatten)]
    turn: Turn<'a>,
    logprobs: Option<Logprobs>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Turn<'a> {
    Message(Message<'a>),
    Delta(Message<'a>),
}

#[derive(Default, Serialize, JsonSchema)]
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
#[derive(Serialize, JsonSchema)]
struct FunctionCall<'a> {
    /// Only in a stream.
    #[serde(skip_serializing_if = "Option::is_none")]
    index: Option<usize>,
    id: &'a str,
    #[serde(rename = "type")]
    kind: &'static str,
    function: &'a ParsedCall,
}

impl<'a> Message<'a> {
    fn of(delta: &'a ChoiceDelta, streamed: bool) -> Self {
        let call = |ToolCall { index, id, function: call }: &'a ToolCall| FunctionCall {
            index: streamed.then_some(*index),
            id,
            kind: "function",
            function: call,
        };
        Self {
            content: Some(delta.text.as_str()).filter(|text| !text.is_empty()).map(Some),
            tool_calls: delta.tool_calls.iter().map(call).collect(),
            reasoning: &delta.reasoning,
            reasoning_content: &delta.reasoning,
            ..Self::default()
        }
    }
}

#[derive(Serialize, JsonSchema)]
struct Logprobs {
    content: Vec<Entry>,
    refusal: (),
}

#[derive(Serialize, JsonSchema)]
struct Entry {
    #[serde(flatten)]
    chosen: Scored,
    top_logprobs: Vec<Scored>,
}

#[derive(Serialize, JsonSchema)]
struct Scored {
    token: String,
    logprob: f32,
    bytes: Vec<u8>,
}
