//! How long a sequence may be, given the model's positions and the size of the KV pool.

use super::RequestValidator;
use crate::binary_search::largest_fitting;
use crate::byte_size::ByteSize;
use crate::{Capacity, Refusal, decoders};

/// The KV memory of a request with the default settings.
pub(crate) struct DefaultKvNeed<'a> {
    /// Positions that hold neither the prompt nor the reply: a separator, or latent steps.
    pub(crate) hidden_positions: usize,
    /// The pages for so many positions, however they are split between prompt and reply.
    pub(crate) pages: Box<dyn Fn(usize) -> usize + 'a>,
}

impl RequestValidator {
    /// The most tokens to generate after `prompt_len` positions, which include any separator.
    /// `pages_needed` gives the request's KV pages for a reply of some length.
    ///
    /// Refuses a request that could not finish even with the engine to itself. Without
    /// `max_tokens`, the reply may fill the context or the pool, whichever is smaller.
    pub(crate) fn fit(
        &self,
        prompt_len: usize,
        max_tokens: Option<usize>,
        pages_needed: impl Fn(usize) -> usize,
    ) -> Result<usize, Refusal> {
        let Capacity { max_model_len, pages: pool_pages, page_bytes, kv_tokens, .. } =
            self.capacity;
        let must_fit = max_tokens.unwrap_or(1);
        // The caller knows nothing of the separator, so refusals leave it out of every count.
        let num_separators = self.num_separators();
        let describe_request = || {
            let prompt_len = prompt_len.saturating_sub(num_separators);
            let total = prompt_len.saturating_add(must_fit);
            format!("{total} tokens: {prompt_len} in the prompt and {must_fit} to generate")
        };
        if prompt_len.saturating_add(must_fit) > max_model_len {
            let limit = max_model_len.saturating_sub(num_separators);
            let cause = if max_model_len < self.info.context { " (--max-model-len)" } else { "" };
            let asked = describe_request();
            return Err(Refusal::TooLong {
                reason: format!(
                    "the maximum context length is {limit} tokens{cause}, but the request needs {asked}"
                ),
            });
        }
        if pages_needed(must_fit) > pool_pages {
            let size_of = |pages: usize| ByteSize((pages as u64).saturating_mul(page_bytes));
            let needed = size_of(pages_needed(must_fit));
            let pool = size_of(pool_pages);
            let asked = describe_request();
            return Err(Refusal::TooLong {
                reason: format!(
                    "the request needs {asked}. They may take {needed} of KV cache, but the pool has \
                     {pool} (--kv-cache-size), which holds {kv_tokens} tokens at the default settings"
                ),
            });
        }
        let upper_bound = max_tokens.unwrap_or(max_model_len - prompt_len);
        Ok(largest_fitting(must_fit, upper_bound, |tokens| pages_needed(tokens) <= pool_pages))
    }

    /// Fills in the fields of [`Capacity`] that depend on the request defaults.
    pub(super) fn measure_context(&mut self) -> Result<(), Refusal> {
        let Capacity { max_model_len, pages: pool_pages, .. } = self.capacity;
        if self.info.solver.is_some() {
            self.capacity.usable_context = max_model_len;
            return Ok(());
        }
        let need = decoders::default_kv_need(self)?;
        // A page has the most slots in a stage of one layer, which bounds the search.
        let upper_bound = pool_pages * self.kv_layout().slots_per_page(1);
        let positions =
            largest_fitting(0, upper_bound, |positions| (need.pages)(positions) <= pool_pages);
        let kv_tokens = positions.saturating_sub(need.hidden_positions);
        let usable_context = max_model_len.min(positions).saturating_sub(need.hidden_positions);
        let context_pages = (need.pages)(max_model_len) as u64;
        drop(need);
        self.capacity.context_kv_bytes = context_pages.saturating_mul(self.capacity.page_bytes);
        self.capacity.kv_tokens = kv_tokens;
        self.capacity.usable_context = usable_context;
        Ok(())
    }

    /// The number of tokens that the engine puts after a canvas, such as BERT's `[SEP]`.
    pub(crate) fn num_separators(&self) -> usize {
        usize::from(self.info.diffusion.is_some_and(|info| info.closing.is_some()))
    }
}
