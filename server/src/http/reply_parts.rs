//! The parts that the replies of several routes have in common.

use gyre_engine::FinishReason;
use schemars::JsonSchema;
use serde::Serialize;

use super::json_reply::LazyList;
use crate::service::{ChoiceDelta, ReplyTotals, ThoughtTrace};

#[derive(Clone, Copy, Serialize, JsonSchema)]
pub(super) struct Usage {
    prompt_tokens: usize,
    completion_tokens: usize,
    total_tokens: usize,
    prompt_tokens_details: PromptTokensDetails,
    completion_tokens_details: CompletionTokensDetails,
}

#[derive(Clone, Copy, Serialize, JsonSchema)]
struct PromptTokensDetails {
    cached_tokens: usize,
}

#[derive(Clone, Copy, Serialize, JsonSchema)]
struct CompletionTokensDetails {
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
            prompt_tokens_details: PromptTokensDetails { cached_tokens },
            completion_tokens_details: CompletionTokensDetails { reasoning_tokens },
        }
    }
}

/// Lists with an entry for each generated token: the loops that it ran, the step that revealed it,
/// and on a latent model the thoughts that came before it.
#[derive(Serialize, JsonSchema)]
pub(super) struct TokenTrace<'a> {
    pub(super) loops: Vec<u32>,
    pub(super) steps: Vec<u32>,
    #[serde(skip_serializing_if = "LazyList::is_empty")]
    thoughts: LazyList<'a, &'a Vec<ThoughtTrace>>,
}

impl<'a> TokenTrace<'a> {
    pub(super) fn of(delta: &'a ChoiceDelta) -> Self {
        let (loops, steps) = delta.tokens.iter().map(|token| (token.loops, token.step)).unzip();
        let thoughts =
            LazyList::new(|| delta.tokens.iter().filter_map(|token| token.thoughts.as_ref()));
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

/// Replaces negative infinity and NaN, which JSON cannot hold, with -9999, as OpenAI's API does.
pub(super) fn clamp_logprob(logprob: f32) -> f32 {
    logprob.max(-9999.0)
}
