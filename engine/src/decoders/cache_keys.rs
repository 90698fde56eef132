//! The keys under which a left-to-right request shares its tokens through the prefix cache.

use std::sync::Arc;

use super::ValidatedRequest;
use super::sampler::Sampler;
use crate::Exit;
use crate::scheduler::CacheablePrompt;

/// Cached scores live in host memory that the KV pool does not count, so they must stay small
/// beside their entries. This is the most that the HTTP API asks for.
const MAX_CACHED_TOP_LOGPROBS: usize = 20;

pub(super) struct CacheKeys {
    /// Everything besides the tokens that the request's KV entries depend on.
    entries: Arc<str>,
    /// What its prompt's scores depend on besides those entries. `None` if it scores no prompt, or
    /// if its scores are too large to keep.
    scores: Option<Arc<str>>,
}

impl CacheKeys {
    /// `entries` describes the request's KV entries, and `exit` is the rule that picks the readout
    /// of each prompt token.
    pub(super) fn new(validated: &ValidatedRequest, entries: String, exit: Exit) -> Self {
        let (rules, request) = (&validated.rules, validated.sampler.request());
        let exit_settings = (exit != Exit::None).then_some((rules.threshold, rules.min_loops));
        let keeps_scores =
            request.prompt_logprobs && request.top_logprobs <= MAX_CACHED_TOP_LOGPROBS;
        let scores = || format!("{:?}", (exit, exit_settings, request.top_logprobs)).into();
        Self {
            entries: format!("{:?}", (entries, &request.cache_salt)).into(),
            scores: keeps_scores.then(scores),
        }
    }

    pub(super) fn prefix<'a>(&'a self, sampler: &'a Sampler, stride: usize) -> CacheablePrompt<'a> {
        let tokens = sampler.prompt();
        // The last position predicts the first token, so it always runs. So does a position whose
        // score is wanted and cannot be cached.
        let must_run_all = sampler.scores_prompt() && self.scores.is_none();
        let reusable = if must_run_all { 0 } else { tokens.len().saturating_sub(1) };
        CacheablePrompt {
            key: &self.entries,
            tokens,
            reusable,
            stride,
            score_key: self.scores.as_ref(),
        }
    }
}
