//! The prefix cache's keys: everything besides the tokens that cached values depend on.
//!
//! A setting that is missing from a key would give one request another's answer. So whoever builds
//! a key destructures the settings without `..`, and a new setting does not compile until it has
//! been either put in the key or passed over with a reason.

use std::sync::Arc;

use crate::{Exit, KvRule, Request};

/// The most `top_logprobs` that prompt scores may have and still be cached. Cached scores live in
/// host memory that the KV pool does not count, so they must stay small beside their entries.
const MAX_CACHED_TOP_LOGPROBS: usize = 20;

/// Requests share KV entries only if their keys are equal. It is cheap to clone.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct PrefixKey(Arc<SaltedSettings>);

#[derive(PartialEq, Eq, Hash)]
struct SaltedSettings {
    settings: EntrySettings,
    cache_salt: String,
}

/// The resolved settings that a prompt's KV entries depend on, for each kind of model.
#[derive(PartialEq, Eq, Hash)]
pub(crate) enum EntrySettings {
    /// A looped or plain model, with or without an early exit.
    Causal {
        loops: usize,
        /// `None` if the KV rule applies to generated tokens only, as most do.
        prompt_kv_rule: Option<KvRule>,
        /// The seed and the bits of the scale, if the loops start from noise.
        initial_noise: Option<(u64, u32)>,
    },
    Latent {
        /// A prompt token's own slot, and one for each latent step that follows it.
        slots_per_token: usize,
    },
    Diffusion {
        loops: usize,
        /// The prompt's first tokens, which come before those that the cache matches.
        leading_tokens: Vec<u32>,
    },
}

impl PrefixKey {
    pub(crate) fn new(request: &Request, settings: EntrySettings) -> Self {
        let Request {
            cache_salt,
            // The cache compares the tokens themselves.
            prompt: _,
            // These reach the key through `settings`, once the defaults have been filled in. Of the
            // sampling settings only the seed can matter.
            depth: _,
            diffusion: _,
            latent: _,
            effort: _,
            sampling: _,
            // These belong to the `ScoreKey`.
            prompt_logprobs: _,
            top_logprobs: _,
            // These decide only what follows the prompt.
            max_tokens: _,
            min_tokens: _,
            stop_token_ids: _,
            ignore_eos: _,
            constraint: _,
            forced: _,
            method: _,
            known: _,
            answer_prompt: _,
            // These change no value that the model computes.
            report_steps: _,
            report_thoughts: _,
            priority: _,
        } = request;
        Self(Arc::new(SaltedSettings { settings, cache_salt: cache_salt.clone() }))
    }
}

/// What a prompt's scores depend on besides its [`PrefixKey`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ScoreKey {
    top_logprobs: usize,
    /// `None` if every token is scored at full depth.
    exit: Option<ScoredExit>,
}

/// The exit rule that picks the loop at which each prompt token is scored.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ScoredExit {
    rule: Exit,
    threshold_bits: Option<u32>,
    min_loops: usize,
}

impl ScoreKey {
    /// The key of scores at full depth. `None` if the request does not score its prompt, or if its
    /// scores are too large to cache.
    pub(crate) fn new(request: &Request) -> Option<Self> {
        let is_cached = request.prompt_logprobs && request.top_logprobs <= MAX_CACHED_TOP_LOGPROBS;
        is_cached.then_some(Self { top_logprobs: request.top_logprobs, exit: None })
    }

    /// The key of scores that are read out where this exit rule says.
    pub(crate) fn with_exit(self, rule: Exit, threshold: Option<f32>, min_loops: usize) -> Self {
        let exit = ScoredExit { rule, threshold_bits: threshold.map(f32::to_bits), min_loops };
        Self { exit: (rule != Exit::None).then_some(exit), ..self }
    }
}
