//! A reply as it is generated, and what it has cost.

use std::collections::VecDeque;

use futures_util::stream::{SelectAll, StreamExt};
use gyre_engine::{Cache, Compute, Exit, FinishReason, KvRule, Step};
use schemars::JsonSchema;
use serde::Serialize;
use tracing::Span;

use super::choice::Choice;
use super::{ServiceError, ThoughtTrace, Vote, vote};
use crate::text::ParsedCall;

/// A stretch of one choice. All of its deltas joined are a delta too: the whole choice.
#[derive(Default)]
pub(crate) struct ChoiceDelta {
    pub(crate) index: usize,
    /// Whether this begins the choice. It comes no sooner than the first token.
    pub(crate) is_first: bool,
    pub(crate) text: String,
    /// The bytes at its start that echo the prompt.
    pub(crate) echoed_bytes: usize,
    pub(crate) reasoning: String,
    pub(crate) tool_calls: Vec<ToolCall>,
    /// The prompt's tokens, if it is echoed.
    pub(crate) prompt_tokens: Vec<ScoredToken>,
    /// Their text may come in a later delta, or be cut by a stop string.
    pub(crate) tokens: Vec<GeneratedToken>,
    /// A diffusion model's steps, if asked for. Their tokens come again once they are settled.
    pub(crate) steps: Vec<Step>,
    pub(crate) finish: Option<ChoiceFinish>,
    pub(crate) cached_tokens: usize,
}

/// A token in its place in the text.
pub(crate) struct ScoredToken {
    pub(crate) id: u32,
    /// Characters before it.
    pub(crate) text_offset: usize,
    /// Nothing predicts a prompt's first token.
    pub(crate) logprob: Option<f32>,
    pub(crate) top_logprobs: Vec<(u32, f32)>,
}

pub(crate) struct GeneratedToken {
    pub(crate) scored: ScoredToken,
    pub(crate) loops: u32,
    pub(crate) step: u32,
    /// A latent model's thoughts before it, if they are asked for.
    pub(crate) thoughts: Option<Vec<ThoughtTrace>>,
    pub(super) reasoning: bool,
}

/// A whole call.
pub(crate) struct ToolCall {
    /// Among the calls of its choice.
    pub(crate) index: usize,
    pub(crate) id: String,
    pub(crate) function: ParsedCall,
}

pub(crate) struct ChoiceFinish {
    pub(crate) reason: FinishReason,
    pub(crate) stop_string: Option<String>,
    /// The choice has calls, of functions that the model chose.
    pub(crate) calls_tools: bool,
    pub(super) compute: Compute,
}

impl ChoiceDelta {
    pub(crate) fn append(&mut self, next: Self) {
        self.index = next.index;
        self.is_first |= next.is_first;
        self.text += &next.text;
        self.echoed_bytes += next.echoed_bytes;
        self.reasoning += &next.reasoning;
        self.tool_calls.extend(next.tool_calls);
        self.prompt_tokens.extend(next.prompt_tokens);
        self.tokens.extend(next.tokens);
        self.steps.extend(next.steps);
        self.finish = next.finish;
        self.cached_tokens += next.cached_tokens;
    }
}

/// Counts over all choices, so far.
#[derive(Clone, Default)]
pub(crate) struct ReplyTotals {
    /// Each prompt counts once, however many samples it has.
    pub(crate) prompt_tokens: usize,
    /// Of those, the ones that a prompt's first sample found in the prefix cache.
    pub(crate) cached_tokens: usize,
    pub(crate) completion_tokens: usize,
    pub(crate) reasoning_tokens: usize,
    /// Known once every choice has ended.
    pub(crate) compute: Option<ComputeUsage>,
    /// Likewise, if asked for: one for each prompt.
    pub(crate) votes: Vec<Vote>,
}

/// What a reply cost.
#[derive(Clone, Copy, Serialize, JsonSchema)]
pub(crate) struct ComputeUsage {
    pub(crate) core_passes: u64,
    pub(crate) core_passes_saved: u64,
    /// There is none if nothing was generated.
    pub(crate) mean_loops: Option<f64>,
    forward_passes: u64,
    kv_bytes: u64,
    exit: Exit,
    threshold: Option<f32>,
    kv: KvRule,
    #[serde(skip_serializing_if = "Option::is_none")]
    steps: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cache: Option<Cache>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) latent_steps: Option<u64>,
}

pub(crate) struct ReplyStream {
    choices: SelectAll<Choice>,
    /// Choices begin in order: the SDK's stream helper fails on any other.
    unbegun: VecDeque<Choice>,
    count: usize,
    samples: usize,
    totals: ReplyTotals,
    loops: u64,
    ended: Vec<Compute>,
    /// Each choice's text so far, if they are to vote.
    ballots: Vec<String>,
    /// The request's, in the log.
    span: Span,
}

impl ReplyStream {
    pub(super) fn new(
        mut unbegun: VecDeque<Choice>,
        samples: usize,
        vote: bool,
        prompt_tokens: usize,
    ) -> Self {
        let totals = ReplyTotals { prompt_tokens, ..ReplyTotals::default() };
        let count = unbegun.len();
        let choices = unbegun.pop_front().into_iter().collect();
        Self {
            count,
            choices,
            unbegun,
            samples,
            totals,
            loops: 0,
            ended: Vec::new(),
            ballots: vec![String::new(); if vote { count } else { 0 }],
            span: Span::current(),
        }
    }

    /// The next delta of any choice. An error ends them all.
    pub(crate) async fn next(&mut self) -> Option<Result<ChoiceDelta, ServiceError>> {
        let delta = self.choices.next().await?;
        match &delta {
            Ok(delta) => {
                if delta.is_first {
                    self.choices.extend(self.unbegun.pop_front());
                }
                self.count_in(delta);
            }
            Err(_) => {
                self.choices.clear();
                self.unbegun.clear();
            }
        }
        Some(delta)
    }

    /// Waits for every choice, and returns them in order.
    pub(crate) async fn collect_choices(&mut self) -> Result<Vec<ChoiceDelta>, ServiceError> {
        let mut choices: Vec<_> = (0..self.count).map(|_| ChoiceDelta::default()).collect();
        while let Some(delta) = self.next().await.transpose()? {
            choices[delta.index].append(delta);
        }
        Ok(choices)
    }

    pub(crate) fn totals(&self) -> &ReplyTotals {
        &self.totals
    }

    /// The cached prompt tokens of a reply with one choice. Unlike the totals, this is known while
    /// the rest of the prompt is still being read.
    pub(crate) fn cached_tokens_so_far(&self) -> usize {
        let unreported: usize = self.choices.iter().map(Choice::unreported_cached_tokens).sum();
        self.totals.cached_tokens + unreported
    }

    fn count_in(&mut self, delta: &ChoiceDelta) {
        if delta.index.is_multiple_of(self.samples) {
            self.totals.cached_tokens += delta.cached_tokens;
        }
        for token in &delta.tokens {
            self.totals.completion_tokens += 1;
            self.totals.reasoning_tokens += usize::from(token.reasoning);
            self.loops += u64::from(token.loops);
        }
        if let Some(ballot) = self.ballots.get_mut(delta.index) {
            *ballot += &delta.text[delta.echoed_bytes..];
        }
        self.ended.extend(delta.finish.as_ref().map(|end| end.compute));
        if self.ended.len() == self.count {
            self.totals.compute = self.spent();
            self.totals.votes = vote::tally(&self.ballots, self.samples);
        }
    }

    fn spent(&self) -> Option<ComputeUsage> {
        let &Compute { exit, threshold, kv, cache, .. } = self.ended.first()?;
        let sum = |field: fn(&Compute) -> u64| self.ended.iter().map(field).sum();
        let tokens = self.totals.completion_tokens;
        Some(ComputeUsage {
            core_passes: sum(|compute| compute.core_passes),
            core_passes_saved: sum(|compute| compute.core_passes_saved),
            mean_loops: (tokens > 0).then(|| self.loops as f64 / tokens as f64),
            forward_passes: sum(|compute| compute.forward_passes),
            kv_bytes: sum(|compute| compute.kv_bytes),
            exit,
            threshold,
            kv,
            steps: self.ended.iter().map(|compute| compute.steps).sum(),
            cache,
            latent_steps: self.ended.iter().map(|compute| compute.latent_steps).sum(),
        })
    }
}

impl Drop for ReplyStream {
    fn drop(&mut self) {
        self.span.record("prompt_tokens", self.totals.prompt_tokens);
        self.span.record("completion_tokens", self.totals.completion_tokens);
    }
}
