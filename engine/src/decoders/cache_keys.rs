//! The keys under which a left-to-right request shares its tokens through the prefix cache.

use super::Sampler;
use crate::kv::{CacheablePrompt, EntrySettings, PrefixKey, ScoreKey};
use crate::validate::{DepthSettings, ValidatedRequest};

pub(super) struct CacheKeys {
    entries: PrefixKey,
    /// `None` if the request does not score its prompt, or if its scores are too large to cache.
    scores: Option<ScoreKey>,
}

impl CacheKeys {
    /// The keys of a request that scores its prompt at full depth, if at all.
    pub(super) fn new(sampler: &Sampler, settings: EntrySettings) -> Self {
        let request = sampler.request();
        Self { entries: PrefixKey::new(request, settings), scores: ScoreKey::new(request) }
    }

    /// The keys of a request to a looped or plain model.
    pub(super) fn from_depth(request: &ValidatedRequest) -> Self {
        let DepthSettings {
            loops,
            kv,
            init_scale,
            exit,
            threshold,
            min_loops,
            early_exit,
            // A warm start applies to generated tokens only.
            warm_start: _,
        } = request.depth;
        let starts_from_noise = request.structure.starts_from_noise && init_scale > 0.0;
        let settings = EntrySettings::Causal {
            loops,
            prompt_kv_rule: kv.rule_in_prompt(exit),
            initial_noise: starts_from_noise
                .then_some((request.sampler.noise_seed(), init_scale.to_bits())),
        };
        let mut keys = Self::new(&request.sampler, settings);
        // With `exit_layer` a prompt runs every layer, so its scores are those of a plain request.
        if early_exit.is_none() {
            keys.scores = keys.scores.map(|key| key.with_exit(exit, threshold, min_loops));
        }
        keys
    }

    pub(super) fn cacheable_prompt<'a>(&'a self, sampler: &'a Sampler) -> CacheablePrompt<'a> {
        let tokens = sampler.prompt();
        // The last position predicts the first token, so it always runs. So does a position whose
        // score is wanted and cannot be cached.
        let must_run_all = sampler.scores_prompt() && self.scores.is_none();
        let reusable = if must_run_all { 0 } else { tokens.len().saturating_sub(1) };
        CacheablePrompt { key: &self.entries, tokens, reusable, stride: 1, score_key: self.scores }
    }
}
