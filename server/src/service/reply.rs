//! A whole reply: the deltas of all its choices as one stream, and their usage added up.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::stream::{SelectAll, StreamExt};
use gyre_engine::{Cache, Compute, Exit, KvRule};
use schemars::JsonSchema;
use serde::Serialize;
use tracing::Span;

use super::choice::ChoiceStream;
use super::{ChoiceDelta, ReplyMemory, ServiceError, Vote, vote};

/// The usage of all of a reply's choices so far.
#[derive(Clone, Default)]
pub(crate) struct ReplyTotals {
    /// The tokens of all prompts. Each prompt counts once, however many samples it has.
    pub(crate) prompt_tokens: usize,
    /// The prompt tokens that the first sample of each prompt found in the prefix cache.
    pub(crate) cached_tokens: usize,
    pub(crate) completion_tokens: usize,
    pub(crate) reasoning_tokens: usize,
    /// `None` until every choice has finished.
    pub(crate) compute: Option<ComputeUsage>,
    /// A vote for each prompt, if the request asked for votes and every choice has finished.
    pub(crate) votes: Vec<Vote>,
}

/// What a reply cost, over all its choices.
#[derive(Clone, Copy, Serialize, JsonSchema)]
pub(crate) struct ComputeUsage {
    pub(crate) core_passes: u64,
    pub(crate) core_passes_saved: u64,
    /// The mean loops of a generated token, or null if no token was generated.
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

/// The output of a running request. Dropping it cancels the request.
pub(crate) struct ReplyStream {
    /// The choices that are being polled.
    active: SelectAll<ChoiceStream>,
    /// Choices that are not polled until the one before has sent its first delta. The stream helper
    /// of OpenAI's SDK fails unless choices first appear in the order of their indices.
    waiting: VecDeque<ChoiceStream>,
    num_choices: usize,
    samples_per_prompt: usize,
    totals: ReplyTotals,
    /// The loops of all generated tokens together.
    total_loops: u64,
    /// What each finished choice cost.
    finished: Vec<Compute>,
    /// The generated text of each choice so far. Empty unless the request asked for a vote.
    texts_to_vote_on: Vec<String>,
    /// The request's span in the log, which gets the token counts when the reply is dropped.
    span: Span,
    memory: Arc<ReplyMemory>,
}

impl ReplyStream {
    pub(super) fn new(
        mut choices: VecDeque<ChoiceStream>,
        samples_per_prompt: usize,
        vote: bool,
        prompt_tokens: usize,
        memory: Arc<ReplyMemory>,
    ) -> Self {
        let num_choices = choices.len();
        let first_choice = choices.pop_front();
        Self {
            active: first_choice.into_iter().collect(),
            waiting: choices,
            num_choices,
            samples_per_prompt,
            totals: ReplyTotals { prompt_tokens, ..ReplyTotals::default() },
            total_loops: 0,
            finished: Vec::new(),
            texts_to_vote_on: if vote { vec![String::new(); num_choices] } else { Vec::new() },
            span: Span::current(),
            memory,
        }
    }

    /// The next delta of any choice. An error in one choice cancels all the others.
    pub(crate) async fn next(&mut self) -> Option<Result<ChoiceDelta, ServiceError>> {
        let delta = self.active.next().await?;
        match &delta {
            Ok(delta) => {
                if delta.is_first {
                    self.active.extend(self.waiting.pop_front());
                }
                self.add_to_totals(delta);
            }
            Err(_) => {
                self.active.clear();
                self.waiting.clear();
            }
        }
        Some(delta)
    }

    /// Waits for every choice to finish, and returns each as a single delta, in order.
    pub(crate) async fn collect_choices(&mut self) -> Result<Vec<ChoiceDelta>, ServiceError> {
        let mut choices: Vec<_> = (0..self.num_choices).map(|_| ChoiceDelta::default()).collect();
        while let Some(delta) = self.next().await.transpose()? {
            choices[delta.index].append(delta);
        }
        Ok(choices)
    }

    /// What pays for the reply, for a front end whose encoding of it outlives this stream.
    pub(crate) fn memory(&self) -> Arc<ReplyMemory> {
        self.memory.clone()
    }

    pub(crate) fn totals(&self) -> &ReplyTotals {
        &self.totals
    }

    /// The cached prompt tokens of a reply with one choice. The totals learn this number with the
    /// first delta, but it is known here while the rest of the prompt is still being prefilled.
    pub(crate) fn cached_tokens_so_far(&self) -> usize {
        let unreported: usize =
            self.active.iter().map(ChoiceStream::unreported_cached_tokens).sum();
        self.totals.cached_tokens + unreported
    }

    fn add_to_totals(&mut self, delta: &ChoiceDelta) {
        let is_first_sample = delta.index.is_multiple_of(self.samples_per_prompt);
        if is_first_sample {
            self.totals.cached_tokens += delta.cached_tokens;
        }
        for token in &delta.tokens {
            self.totals.completion_tokens += 1;
            self.totals.reasoning_tokens += usize::from(token.is_reasoning);
            self.total_loops += u64::from(token.loops);
        }
        if let Some(text) = self.texts_to_vote_on.get_mut(delta.index) {
            *text += &delta.text[delta.echoed_bytes..];
        }
        if let Some(finish) = &delta.finish {
            self.finished.push(finish.compute);
        }
        if self.finished.len() == self.num_choices {
            self.totals.compute = self.compute_usage();
            self.totals.votes = vote::tally(&self.texts_to_vote_on, self.samples_per_prompt);
        }
    }

    fn compute_usage(&self) -> Option<ComputeUsage> {
        // All choices run with the same settings, so any of them can report those.
        let &Compute { exit, threshold, kv, cache, .. } = self.finished.first()?;
        let sum = |field: fn(&Compute) -> u64| self.finished.iter().map(field).sum();
        let tokens = self.totals.completion_tokens;
        Some(ComputeUsage {
            core_passes: sum(|compute| compute.core_passes),
            core_passes_saved: sum(|compute| compute.core_passes_saved),
            mean_loops: (tokens > 0).then(|| self.total_loops as f64 / tokens as f64),
            forward_passes: sum(|compute| compute.forward_passes),
            kv_bytes: sum(|compute| compute.kv_bytes),
            exit,
            threshold,
            kv,
            steps: self.finished.iter().map(|compute| compute.steps).sum(),
            cache,
            latent_steps: self.finished.iter().map(|compute| compute.latent_steps).sum(),
        })
    }
}

impl Drop for ReplyStream {
    fn drop(&mut self) {
        self.span.record("prompt_tokens", self.totals.prompt_tokens);
        self.span.record("completion_tokens", self.totals.completion_tokens);
    }
}
