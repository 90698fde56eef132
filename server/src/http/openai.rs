//! What the two OpenAI routes share: the envelope around their choices, and our additions to one.

use std::sync::Arc;

use axum::Json;
use axum::response::sse::Event;
use axum::response::{IntoResponse, Response};
use gyre_engine::FinishReason;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::Body;
use super::openapi::Operation;
use super::respond::{event, generating};
use super::unix_time;
use crate::service::{
    ChoiceDelta, ComputeUsage, LanguageModel, ReplyTotals, ServiceError, ThoughtTrace, Vote,
};
use crate::text::Tokenizer;

pub(super) struct Envelope {
    model: Arc<LanguageModel>,
    id: String,
    created: u64,
    options: Options,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct Options {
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
struct Reply<'a, C> {
    id: &'a str,
    object: &'static str,
    created: u64,
    model: &'a str,
    choices: &'a [Choice<C>],
    /// In a stream that will end with the usage, the chunks before have a null.
    #[serde(skip_serializing_if = "Option::is_none")]
    usage: Option<Option<Usage>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    compute: Option<ComputeUsage>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    votes: &'a [Vote],
}

// Our per-token lists sit beside a chat's `delta`, because the SDK adds up numbers inside it.
#[derive(Serialize, JsonSchema)]
pub(super) struct Choice<C> {
    index: usize,
    #[serde(flatten)]
    content: C,
    /// `stop`, `length` or `tool_calls`; null until a streamed choice ends.
    finish_reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_ids: Option<Vec<u32>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace: Option<Trace>,
}

/// A route whose choices hold a `C`.
pub(super) fn operation<C: JsonSchema>(summary: &'static str) -> Operation {
    generating(summary).takes::<Options>().gives::<Reply<C>>().streams::<Reply<C>>()
}

impl Envelope {
    pub(super) fn read(
        body: &Body,
        model: &Arc<LanguageModel>,
        id_prefix: &str,
    ) -> Result<Self, ServiceError> {
        let id = format!("{id_prefix}-{:032x}", rand::random::<u128>());
        Ok(Self { model: model.clone(), id, created: unix_time(), options: body.fields()? })
    }

    pub(super) fn tokenizer(&self) -> &Tokenizer {
        &self.model.tokenizer
    }

    pub(super) fn choice<C>(&self, delta: &ChoiceDelta, content: C) -> Choice<C> {
        Choice {
            index: delta.index,
            content,
            finish_reason: finish_reason(delta),
            token_ids: self.options.return_token_ids.then(|| token_ids(delta)),
            trace: self.options.trace.then(|| Trace::of(delta)),
        }
    }

    pub(super) fn whole<C: Serialize>(
        &self,
        object: &'static str,
        choices: &[Choice<C>],
        totals: &ReplyTotals,
    ) -> Response {
        let usage = Some(Some(Usage::of(totals)));
        Json(self.reply(object, choices, usage, Some(totals))).into_response()
    }

    /// A chunk for each choice, since load generators read only one; then, at the end, the usage.
    pub(super) fn events<C: Serialize>(
        &self,
        object: &'static str,
        choices: &[Choice<C>],
        totals: &ReplyTotals,
    ) -> Vec<Event> {
        let options = &self.options.stream_options;
        let ends_with_usage = options.include_usage == Some(true);
        let running = (options.continuous_usage_stats == Some(true)).then(|| Usage::of(totals));
        let usage = (ends_with_usage || running.is_some()).then_some(running);
        let chunks = choices.iter().map(|choice| {
            let ended = choice.finish_reason.map(|_| totals);
            event(&self.reply(object, std::slice::from_ref(choice), usage, ended))
        });
        let last = (ends_with_usage && totals.compute.is_some()).then(|| {
            event(&self.reply::<C>(object, &[], Some(Some(Usage::of(totals))), Some(totals)))
        });
        chunks.chain(last).collect()
    }

    fn reply<'a, C>(
        &'a self,
        object: &'static str,
        choices: &'a [Choice<C>],
        usage: Option<Option<Usage>>,
        totals: Option<&'a ReplyTotals>,
    ) -> Reply<'a, C> {
        let compute = totals.and_then(|totals| totals.compute);
        let votes = totals.map_or(&[][..], |totals| &totals.votes);
        let (id, model) = (&self.id, &self.model.name);
        Reply { id, object, created: self.created, model, choices, usage, compute, votes }
    }
}

#[derive(Clone, Copy, Serialize, JsonSchema)]
pub(super) struct Usage {
    prompt_tokens: usize,
    completion_tokens: usize,
    total_tokens: usize,
    prompt_tokens_details: PromptDetails,
    completion_tokens_details: CompletionDetails,
}

#[derive(Clone, Copy, Serialize, JsonSchema)]
struct PromptDetails {
    cached_tokens: usize,
}

#[derive(Clone, Copy, Serialize, JsonSchema)]
struct CompletionDetails {
    reasoning_tokens: usize,
}

impl Usage {
    pub(super) fn of(totals: &ReplyTotals) -> Self {
        let &ReplyTotals {
            prompt_tokens, cached_tokens, completion_tokens, reasoning_tokens, ..
        } = totals;
        Self {
            prompt_tokens,
            completion_tokens,
            total_tokens: prompt_tokens + completion_tokens,
            prompt_tokens_details: PromptDetails { cached_tokens },
            completion_tokens_details: CompletionDetails { reasoning_tokens },
        }
    }
}

/// An entry for each generated token.
#[derive(Serialize, JsonSchema)]
pub(super) struct Trace {
    pub(super) loops: Vec<u32>,
    pub(super) steps: Vec<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    thoughts: Vec<Vec<ThoughtTrace>>,
}

impl Trace {
    pub(super) fn of(delta: &ChoiceDelta) -> Self {
        let (loops, steps) = delta.tokens.iter().map(|token| (token.loops, token.step)).unzip();
        let thoughts = delta.tokens.iter().filter_map(|token| token.thoughts.clone()).collect();
        Self { loops, steps, thoughts }
    }
}

pub(super) fn token_ids(delta: &ChoiceDelta) -> Vec<u32> {
    delta.tokens.iter().map(|token| token.scored.id).collect()
}

pub(super) fn finish_reason(delta: &ChoiceDelta) -> Option<&'static str> {
    delta.finish.as_ref().map(|end| match end.reason {
        FinishReason::Length => "length",
        _ if end.calls_tools => "tool_calls",
        _ => "stop",
    })
}

/// JSON has no infinity.
pub(super) fn finite(logprob: f32) -> f32 {
    logprob.max(-9999.0)
}
