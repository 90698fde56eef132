//! Sharing a block-causal model's finished attention blocks through the prefix cache.
//!
//! A row sees its whole attention block, so its KV entry depends on later tokens too, and the cache
//! must match whole attention blocks. The cache's own blocks begin at position 0, and their length
//! is a multiple of the attention block's. That is enough if the attention blocks begin at 0 too.
//!
//! If they are aligned with the end of the prompt, the first one may be short, and every cache
//! block then ends inside an attention block. The tokens that the cache matches are therefore
//! shifted: the entry of position `p` is filed under the token at `p + lookahead`, and the first
//! `lookahead` tokens are part of the key. A hit again implies that every attention block it
//! touches has the same tokens.

use gyre_models::DenoiserConfig;

use super::DiffusionSettings;
use super::layout::AttentionBlocks;
use crate::kv::{CacheablePrompt, EntrySettings, PrefixKey, ScoreKey};
use crate::{Cache, Request};

/// How a request's entries are filed in the prefix cache.
///
/// A request that scores its prompt publishes the entries of that scoring, which costs far more
/// than its generation. Any other request publishes the entries of its generation.
pub(super) struct PrefixSharing {
    /// Everything besides the matched tokens that the entries depend on.
    key: PrefixKey,
    /// If the prompt is scored, what else the scores depend on.
    score_key: Option<ScoreKey>,
    attention_block_size: usize,
    /// The length of the first attention block if that is short, and otherwise 0.
    lookahead: usize,
}

impl PrefixSharing {
    /// `None` if the request shares nothing. Only a block-causal model can: in any other, a
    /// prompt's entries depend on the rest of the canvas.
    pub(super) fn new(
        request: &Request,
        settings: &DiffusionSettings,
        model: &DenoiserConfig,
    ) -> Option<Self> {
        // Every field is named, so that whoever adds one must decide whether it belongs in the key.
        let DiffusionSettings {
            cache,
            depth,
            // These decide how the masks after the prompt are revealed. The cached entries are of
            // finished attention blocks, which see no mask.
            policy: _,
            reveal_rule: _,
            steps: _,
            effort: _,
            step_budget_tokens: _,
            block_len: _,
            max_canvas: _,
            cfg_scale: _,
            order_noise: _,
            scores: _,
            eos: _,
            exact_likelihood: _,
            num_beams: _,
            mask_window: _,
            num_elbo_samples: _,
        } = settings;
        let score_key = ScoreKey::new(request);
        let scores_are_too_large = request.prompt_logprobs && score_key.is_none();
        if *cache != Cache::Exact || scores_are_too_large {
            return None;
        }
        // A prompt is scored as the reply to its own first token.
        let prompt_len = if request.prompt_logprobs { 1 } else { request.prompt.len() };
        let AttentionBlocks { size, left_padding } = AttentionBlocks::new(prompt_len, model)?;
        let lookahead = (size - left_padding) % size;
        let leading_tokens = request.prompt.get(..lookahead)?.to_vec();
        let entries = EntrySettings::Diffusion { loops: depth.max_loops, leading_tokens };
        Some(Self {
            key: PrefixKey::new(request, entries),
            score_key,
            attention_block_size: size,
            lookahead,
        })
    }

    /// Whether generation can use the entries of a cache hit. A hit on a scored prompt is of no use
    /// to it if attention blocks are aligned with the end of the prompt, because scoring aligns
    /// them with the end of the first token instead.
    pub(super) fn hit_serves_generation(&self) -> bool {
        self.score_key.is_none() || self.lookahead == 0
    }

    pub(super) fn cacheable_prompt<'a>(&'a self, prompt: &'a [u32]) -> CacheablePrompt<'a> {
        let tokens = &prompt[self.lookahead..];
        CacheablePrompt {
            key: &self.key,
            tokens,
            reusable: tokens.len(),
            stride: self.attention_block_size,
            score_key: self.score_key,
        }
    }
}
