//! `POST /v1/chat/completions`.

use std::borrow::Cow;
use std::io::Write;
use std::sync::Arc;

use axum::response::sse::Event;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::JsonBody;
use super::generation::{GenerationRoute, check_logprobs_count};
use super::json_reply::LazyList;
use super::openai::{OpenAiChoice, OpenAiWriter, openai_doc};
use super::openapi::OperationDoc;
use super::prompt::parse_suffix;
use super::reply_parts::clamp_logprob;
use crate::service::{
    ChoiceDelta, Conversation, GenerationRequest, LanguageModel, MAX_LOGPROBS, Prompt, ReplyTotals,
    RequestParams, ServiceError, ToolCall,
};
use crate::text::ParsedCall;

const ROLE: &str = "assistant";

pub(super) struct ChatRoute {
    writer: OpenAiWriter,
    wants_logprobs: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct ChatFields {
    #[schemars(range(min = 1))]
    max_tokens: Option<usize>,
    /// The most tokens to generate. It overrides `max_tokens`.
    #[schemars(range(min = 1))]
    max_completion_tokens: Option<usize>,
    logprobs: bool,
    #[schemars(range(max = MAX_LOGPROBS))]
    top_logprobs: Option<usize>,
}

pub(super) fn doc() -> OperationDoc {
    openai_doc::<ChatContent>("Answer a conversation")
        .accepts::<Conversation>()
        .requires("messages")
        .accepts::<ChatFields>()
}

impl GenerationRoute for ChatRoute {
    fn parse(
        body: &JsonBody,
        model: &Arc<LanguageModel>,
    ) -> Result<(GenerationRequest, Self), ServiceError> {
        let mut params: RequestParams = body.fields()?;
        let ChatFields { max_tokens, max_completion_tokens, logprobs, top_logprobs } =
            body.fields()?;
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
        if parse_suffix(body)?.is_some() {
            return Err(ServiceError::invalid("suffix", "is not supported in a chat"));
        }
        let num_top_logprobs = check_logprobs_count("top_logprobs", top_logprobs)?.unwrap_or(0);
        if num_top_logprobs > 0 && !logprobs {
            return Err(ServiceError::invalid("top_logprobs", "needs logprobs to be true"));
        }
        let request = GenerationRequest {
            prompts: vec![Prompt::Chat(Box::new(body.fields()?))],
            params,
            logprobs: logprobs.then_some(num_top_logprobs),
            ..GenerationRequest::default()
        };
        let writer = OpenAiWriter::new(body, model, "chatcmpl")?;
        Ok((request, Self { writer, wants_logprobs: logprobs }))
    }

    fn write_response(
        &self,
        choices: &[ChoiceDelta],
        totals: &ReplyTotals,
        out: &mut dyn Write,
    ) -> serde_json::Result<()> {
        let choices = choices.iter().map(|choice| {
            self.choice(choice, MessageOrDelta::Message(ResponseMessage::complete(choice)))
        });
        self.writer.write_response("chat.completion", &choices.collect::<Vec<_>>(), totals, out)
    }

    fn stream_events(&self, delta: &ChoiceDelta, totals: &ReplyTotals) -> Vec<Event> {
        let no_tokens = ChoiceDelta { index: delta.index, ..ChoiceDelta::default() };
        let mut choices = Vec::new();
        if delta.is_first {
            choices
                .push(self.choice(&no_tokens, MessageOrDelta::Delta(ResponseMessage::opening())));
        }
        choices.push(self.choice(delta, MessageOrDelta::Delta(ResponseMessage::partial(delta))));
        self.writer.stream_events("chat.completion.chunk", &choices, totals)
    }
}

impl ChatRoute {
    fn choice<'a>(
        &'a self,
        delta: &'a ChoiceDelta,
        message: MessageOrDelta<'a>,
    ) -> OpenAiChoice<'a, ChatContent<'a>> {
        let has_logprobs = self.wants_logprobs && !delta.tokens.is_empty();
        let logprobs = has_logprobs.then(|| self.logprobs(delta));
        self.writer.choice(delta, ChatContent { message, logprobs })
    }

    fn logprobs<'a>(&'a self, delta: &'a ChoiceDelta) -> ChatLogprobs<'a> {
        let tokenizer = self.writer.tokenizer();
        let token_logprob = move |id, logprob| TokenLogprob {
            token: tokenizer.token_text(id),
            logprob: clamp_logprob(logprob),
            bytes: tokenizer.token_bytes(id),
        };
        let positions = move || {
            delta.tokens.iter().map(|token| &token.scored).filter_map(move |token| {
                let chosen = token_logprob(token.id, token.logprob?);
                let top =
                    token.top_logprobs.iter().map(|&(id, logprob)| token_logprob(id, logprob));
                Some(PositionLogprobs { chosen, top_logprobs: top.collect() })
            })
        };
        ChatLogprobs { content: LazyList::new(positions), refusal: () }
    }
}

#[derive(Serialize, JsonSchema)]
struct ChatContent<'a> {
    #[serde(flatten)]
    message: MessageOrDelta<'a>,
    logprobs: Option<ChatLogprobs<'a>>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum MessageOrDelta<'a> {
    Message(ResponseMessage<'a>),
    Delta(ResponseMessage<'a>),
}

#[derive(Default, Serialize, JsonSchema)]
struct ResponseMessage<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<&'static str>,
    /// The text of the answer. It is null in a complete message that has only tool calls.
    #[serde(skip_serializing_if = "Option::is_none")]
    content: Option<Option<&'a str>>,
    /// Always null. OpenAI's schema requires the field in a complete message.
    #[serde(skip_serializing_if = "Option::is_none")]
    refusal: Option<()>,
    // The reasoning is sent under both names, because each client knows only one of them.
    #[serde(skip_serializing_if = "str::is_empty")]
    reasoning: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    reasoning_content: &'a str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tool_calls: Vec<ResponseToolCall<'a>>,
}

/// A tool call. Even a stream sends each call in one piece.
#[derive(Serialize, JsonSchema)]
struct ResponseToolCall<'a> {
    /// The call's position among those of its choice. Only a stream has this field.
    #[serde(skip_serializing_if = "Option::is_none")]
    index: Option<usize>,
    id: &'a str,
    #[serde(rename = "type")]
    kind: &'static str,
    function: &'a ParsedCall,
}

impl<'a> ResponseMessage<'a> {
    /// The first delta of a streamed choice, which only names the role.
    fn opening() -> Self {
        Self { role: Some(ROLE), content: Some(Some("")), ..Self::default() }
    }

    /// A delta of a streamed choice. It leaves out every field that has nothing new.
    fn partial(delta: &'a ChoiceDelta) -> Self {
        let tool_call = |ToolCall { index, id, function }: &'a ToolCall| ResponseToolCall {
            index: Some(*index),
            id,
            kind: "function",
            function,
        };
        Self {
            content: (!delta.text.is_empty()).then_some(Some(&delta.text)),
            tool_calls: delta.tool_calls.iter().map(tool_call).collect(),
            reasoning: &delta.reasoning,
            reasoning_content: &delta.reasoning,
            ..Self::default()
        }
    }

    /// The message of a whole choice, in a response that is not streamed.
    fn complete(choice: &'a ChoiceDelta) -> Self {
        let has_only_tool_calls = choice.text.is_empty() && !choice.tool_calls.is_empty();
        let mut message = Self {
            role: Some(ROLE),
            content: Some((!has_only_tool_calls).then_some(&choice.text)),
            refusal: Some(()),
            ..Self::partial(choice)
        };
        for tool_call in &mut message.tool_calls {
            tool_call.index = None;
        }
        message
    }
}

#[derive(Serialize, JsonSchema)]
struct ChatLogprobs<'a> {
    content: LazyList<'a, PositionLogprobs<'a>>,
    refusal: (),
}

#[derive(Serialize, JsonSchema)]
struct PositionLogprobs<'a> {
    #[serde(flatten)]
    chosen: TokenLogprob<'a>,
    top_logprobs: Vec<TokenLogprob<'a>>,
}

#[derive(Serialize, JsonSchema)]
struct TokenLogprob<'a> {
    token: Cow<'a, str>,
    logprob: f32,
    bytes: Vec<u8>,
}
