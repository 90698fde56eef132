//! How long a sequence may be, given the model's positions and the size of the KV pool.

use gyre_models::Architecture;

use super::{RequestValidator, diffusion, latent, looped};
use crate::byte_size::ByteSize;
use crate::{Capacity, Depth, Refusal};

impl RequestValidator {
    /// The most tokens to generate after `prompt` positions, the separator among them. `pages` gives
    /// the request's need for a reply of some length. Refuses what could not finish even with the
    /// engine to itself.
    pub(super) fn fit(
        &self,
        prompt: usize,
        max_tokens: Option<usize>,
        pages: impl Fn(usize) -> usize,
    ) -> Result<usize, Refusal> {
        let Capacity { max_model_len, pages: pool, page_bytes, kv_tokens, .. } = self.capacity;
        let least = max_tokens.unwrap_or(1);
        // The caller knows nothing of the separator, so refusals leave it out of every count.
        let separator = self.num_separators();
        let asked = || {
            let prompt = prompt.saturating_sub(separator);
            let total = prompt.saturating_add(least);
            format!("{total} tokens: {prompt} in the prompt and {least} to generate")
        };
        if prompt.saturating_add(least) > max_model_len {
            let limit = max_model_len.saturating_sub(separator);
            let cause = if max_model_len < self.info.context { " (--max-model-len)" } else { "" };
            let asked = asked();
            return Err(Refusal::TooLong {
                reason: format!(
                    "the maximum context length is {limit} tokens{cause}, but the request needs {asked}"
                ),
            });
        }
        if pages(least) > pool {
            let size = |pages: usize| ByteSize((pages as u64).saturating_mul(page_bytes));
            let (needed, pool, asked) = (size(pages(least)), size(pool), asked());
            return Err(Refusal::TooLong {
                reason: format!(
                    "the request needs {asked}. They may take {needed} of KV cache, but the pool has \
                     {pool} (--kv-cache-size), which holds {kv_tokens} tokens at the default settings"
                ),
            });
        }
        let most = max_tokens.unwrap_or(max_model_len - prompt);
        Ok(largest(least, most, |tokens| pages(tokens) <= pool))
    }

    /// Works out what the pool and the context come to for a request with the default settings.
    pub(super) fn measure_context(&mut self) -> Result<(), Refusal> {
        let Capacity { max_model_len, pages: pool, .. } = self.capacity;
        if self.info.solver.is_some() {
            self.capacity.usable_context = max_model_len;
            return Ok(());
        }
        let need = self.default_need()?;
        let fits = |positions| (need.pages)(positions) <= pool;
        // A page has the most slots in a stage of one layer.
        let most_per_page = self.structure.kv_layout(self.capacity.dtype).slots_per_page(1);
        let positions = largest(0, pool * most_per_page, fits);
        let kv_tokens = positions.saturating_sub(need.hidden_positions);
        let usable_context = max_model_len.min(positions).saturating_sub(need.hidden_positions);
        let context_pages = (need.pages)(max_model_len) as u64;
        drop(need);
        self.capacity.context_kv_bytes = context_pages.saturating_mul(self.capacity.page_bytes);
        self.capacity.kv_tokens = kv_tokens;
        self.capacity.usable_context = usable_context;
        Ok(())
    }

    /// Tokens that the engine puts after a canvas, such as BERT's `[SEP]`.
    fn num_separators(&self) -> usize {
        usize::from(self.info.diffusion.is_some_and(|info| info.closing.is_some()))
    }

    fn default_need(&self) -> Result<DefaultNeed<'_>, Refusal> {
        let structure = &self.structure;
        let layout = structure.kv_layout(self.capacity.dtype);
        if let Architecture::Diffusion(model) = &structure.architecture {
            let separators = self.num_separators();
            let pages = move |positions: usize| {
                diffusion::default_pages(self, model, positions.saturating_sub(separators))
            };
            return Ok(DefaultNeed { hidden_positions: separators, pages: Box::new(pages) });
        }
        if let (Some(info), Architecture::Causal { latent: Some(model) }) =
            (&self.info.latent, structure.architecture)
        {
            let rules =
                latent::Rules::resolve(&Default::default(), info, model, self.info.vocab_size)?;
            let (hidden_positions, slots_per_token) = (rules.added, rules.slots_per_token());
            let slots_per_page = layout.slots_per_page(layout.layers);
            let pages =
                move |positions: usize| (positions * slots_per_token).div_ceil(slots_per_page);
            return Ok(DefaultNeed { hidden_positions, pages: Box::new(pages) });
        }
        let rules =
            looped::Rules::resolve(&Depth::default(), None, &self.depth_defaults, structure)?;
        // No rule keeps more of a generated token than of a prompt's.
        let pages = move |positions| rules.pages(structure, layout, positions, 0);
        Ok(DefaultNeed { hidden_positions: 0, pages: Box::new(pages) })
    }
}

/// What a request with the default settings takes.
struct DefaultNeed<'a> {
    /// Positions that hold neither its prompt nor its reply: a separator, or latent steps.
    hidden_positions: usize,
    /// The pages for so many positions, however they are split between prompt and reply.
    pages: Box<dyn Fn(usize) -> usize + 'a>,
}

/// The largest number from `least` to `most` that `fits`, given that `least` does.
fn largest(least: usize, most: usize, fits: impl Fn(usize) -> bool) -> usize {
    let (mut fitting, mut too_large) = (least, most + 1);
    while too_large - fitting > 1 {
        let middle = fitting.midpoint(too_large);
        if fits(middle) {
            fitting = middle;
        } else {
            too_large = middle;
        }
    }
    fitting
}
