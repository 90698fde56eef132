//! What `/v1/completions` and `/v1/chat/completions` share: the response object around their
//! choices, and the fields that gyre adds to a choice.

use std::io::Write;
use std::sync::Arc;

use axum::response::sse::Event;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::JsonBody;
use super::generation::generation_doc;
use super::openapi::OperationDoc;
use super::reply_parts::{TokenTrace, Usage, finish_reason, token_ids};
use super::sse::json_event;
use super::unix_time;
use crate::service::{ChoiceDelta, ComputeUsage, LanguageModel, ReplyTotals, ServiceError, Vote};
use crate::text::Tokenizer;

/// Writes the response or the chunks of one request, which all have the same id and time.
pub(super) struct OpenAiWriter {
    model: Arc<LanguageModel>,
    id: String,
    created: u64,
    options: ResponseOptions,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct ResponseOptions {
    /// Add each token's depth and step to its choice.
    trace: bool,
    return_token_ids: bool,
    stream_options: StreamOptions,
}

#[derive(Default, Deserialize, JsonSchema)]
struct StreamOptions {
    include_usage: Option<bool>,
    continuous_usage_stats: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
struct OpenAiResponse<'a, C> {
    id: &'a str,
    object: &'static str,
    created: u64,
    model: &'a str,
    choices: &'a [C],
    /// The token counts. In a stream with `include_usage`, this is null until the last chunk.
    #[serde(skip_serializing_if = "Option::is_none")]
    usage: Option<Option<Usage>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    compute: Option<ComputeUsage>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    votes: &'a [Vote],
}

// `token_ids` and `trace` sit beside a chat's `delta`, and not in it, because OpenAI's SDK merges
// deltas by adding up the numbers in them.
#[derive(Serialize, JsonSchema)]
pub(super) struct OpenAiChoice<'a, C> {
    index: usize,
    #[serde(flatten)]
    content: C,
    /// `stop`, `length` or `tool_calls`; null until a streamed choice ends.
    finish_reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_ids: Option<Vec<u32>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace: Option<TokenTrace<'a>>,
}

/// Documents an OpenAI route whose choices have the fields of `C`.
pub(super) fn openai_doc<C: JsonSchema>(summary: &'static str) -> OperationDoc {
    generation_doc(summary)
        .accepts::<ResponseOptions>()
        .returns::<OpenAiResponse<OpenAiChoice<C>>>()
        .streams::<OpenAiResponse<OpenAiChoice<C>>>()
}

impl OpenAiWriter {
    pub(super) fn new(
        body: &JsonBody,
        model: &Arc<LanguageModel>,
        id_prefix: &str,
    ) -> Result<Self, ServiceError> {
        let id = format!("{id_prefix}-{:032x}", rand::random::<u128>());
        Ok(Self { model: model.clone(), id, created: unix_time(), options: body.fields()? })
    }

    pub(super) fn tokenizer(&self) -> &Tokenizer {
        &self.model.tokenizer
    }

    pub(super) fn choice<'a, C>(&self, delta: &'a ChoiceDelta, content: C) -> OpenAiChoice<'a, C> {
        OpenAiChoice {
            index: delta.index,
            content,
            finish_reason: finish_reason(delta),
            token_ids: self.options.return_token_ids.then(|| token_ids(delta)),
            trace: self.options.trace.then(|| TokenTrace::of(delta)),
        }
    }

    pub(super) fn write_response<C: Serialize>(
        &self,
        object: &'static str,
        choices: &[OpenAiChoice<C>],
        totals: &ReplyTotals,
        out: &mut dyn Write,
    ) -> serde_json::Result<()> {
        serde_json::to_writer(
            out,
            &self.response(object, choices).with_usage(totals).with_totals(totals),
        )
    }

    /// A chunk for each of `choices`, because load generators read only a chunk's first choice.
    /// Once the whole reply has ended, a chunk with the usage follows, if that was asked for.
    pub(super) fn stream_events<C: Serialize>(
        &self,
        object: &'static str,
        choices: &[OpenAiChoice<C>],
        totals: &ReplyTotals,
    ) -> Vec<Event> {
        let options = &self.options.stream_options;
        let ends_with_usage = options.include_usage == Some(true);
        let mut events = Vec::new();
        for choice in choices {
            let mut chunk = self.response(object, std::slice::from_ref(choice));
            if options.continuous_usage_stats == Some(true) {
                chunk = chunk.with_usage(totals);
            } else if ends_with_usage {
                // This is an explicit `"usage": null`, as OpenAI sends it.
                chunk.usage = Some(None);
            }
            if choice.finish_reason.is_some() {
                chunk = chunk.with_totals(totals);
            }
            events.push(json_event(&chunk));
        }
        let all_choices_ended = totals.compute.is_some();
        if ends_with_usage && all_choices_ended {
            let last = self
                .response::<OpenAiChoice<C>>(object, &[])
                .with_usage(totals)
                .with_totals(totals);
            events.push(json_event(&last));
        }
        events
    }

    fn response<'a, C>(&'a self, object: &'static str, choices: &'a [C]) -> OpenAiResponse<'a, C> {
        OpenAiResponse {
            id: &self.id,
            object,
            created: self.created,
            model: &self.model.name,
            choices,
            usage: None,
            compute: None,
            votes: &[],
        }
    }
}

impl<'a, C> OpenAiResponse<'a, C> {
    fn with_usage(self, totals: &ReplyTotals) -> Self {
        Self { usage: Some(Some(Usage::of(totals))), ..self }
    }

    /// Adds the compute and the votes, which `totals` has only once every choice has ended.
    fn with_totals(self, totals: &'a ReplyTotals) -> Self {
        Self { compute: totals.compute, votes: &totals.votes, ..self }
    }
}
