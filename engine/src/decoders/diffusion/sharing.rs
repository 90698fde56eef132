//! Sharing a block-causal model's finished cells through the prefix cache.
//!
//! A row sees its whole cell of the model's grid, so the cache must match whole cells. Its blocks are
//! whole cells long, and begin at position 0. Where the grid's first cell is short, every block thus
//! ends within a cell. The tokens that we give the cache are then shifted: the entries of position
//! `p` are filed under the token at `p + lookahead`, and the first `lookahead` tokens are part of the
//! key. A hit on a block again implies that every cell which it touches has the same tokens.

use gyre_models::DenoiserConfig;

use super::DiffusionSettings;
use super::shape::{Grid, Shape};
use crate::kv::{CacheablePrompt, EntrySettings, MAX_CACHED_TOP_LOGPROBS, PrefixKey, ScoreKey};
use crate::{Cache, Request};

/// How a request's entries are filed in the prefix cache. A request that scores its prompt
/// publishes that walk, which is by far its costlier one. Any other publishes the walk that generates.
pub(super) struct Sharing {
    /// Everything besides the filed tokens that the entries depend on.
    key: PrefixKey,
    /// If the prompt is scored, what else the scores depend on.
    score_key: Option<ScoreKey>,
    cell_size: usize,
    /// The length of the grid's first cell if it is short, and otherwise 0.
    lookahead: usize,
}

impl Sharing {
    /// `None` if the request shares nothing. Without a grid, a prompt's entries depend on the rest
    /// of the canvas.
    pub(super) fn new(
        request: &Request,
        rules: &DiffusionSettings,
        model: &DenoiserConfig,
    ) -> Option<Self> {
        if request.prompt_logprobs && request.top_logprobs > MAX_CACHED_TOP_LOGPROBS {
            return None;
        }
        let DiffusionSettings {
            cache,
            depth,
            // These decide how the masks after the prompt are revealed. The cached entries are of
            // finished cells, which see no mask.
            policy: _,
            count: _,
            steps: _,
            effort: _,
            steps_span: _,
            block: _,
            canvas: _,
            guidance: _,
            order_noise: _,
            scores: _,
            eos: _,
            exact: _,
            beams: _,
            latent: _,
            samples: _,
        } = rules;
        // A prompt is scored as the reply to its own first token.
        let prompt_len = if request.prompt_logprobs { 1 } else { request.prompt.len() };
        let grid = Shape::new(prompt_len, 0, 0, model).grid;
        let Grid { size, padding } = grid.filter(|_| *cache == Cache::Exact)?;
        let lookahead = (size - padding) % size;
        let leading_tokens = request.prompt.get(..lookahead)?.to_vec();
        let entries = EntrySettings::Diffusion { loops: depth.most, leading_tokens };
        Some(Self {
            key: PrefixKey::new(request, entries),
            score_key: ScoreKey::new(request),
            cell_size: size,
            lookahead,
        })
    }

    /// Whether a hit serves the walk that generates. One on a scored prompt does not if the grid
    /// begins where the prompt ends, because the two walks then have different grids.
    pub(super) fn serves_generation(&self) -> bool {
        self.score_key.is_none() || self.lookahead == 0
    }

    pub(super) fn prefix<'a>(&'a self, prompt: &'a [u32]) -> CacheablePrompt<'a> {
        let tokens = &prompt[self.lookahead..];
        CacheablePrompt {
            key: &self.key,
            tokens,
            reusable: tokens.len(),
            stride: self.cell_size,
            score_key: self.score_key,
        }
    }
}
