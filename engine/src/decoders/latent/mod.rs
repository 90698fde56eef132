//! Decoding with latent steps. A *thought* is a row whose input is made from an earlier row's
//! output, and not from a token.
//!
//! Once it has its input, a thought is a row like any other, so the thoughts, prompts and text of
//! all requests share the core's batches. The methods differ in when they think: `question` once
//! before the answer, `ponder` after every token, and `hybrid` wherever the text has a start
//! marker.

mod drafts;
mod hybrid;
mod phases;
mod ponder;
mod question;
mod sequence;
mod settings;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use gyre_models::{LatentConfig, LatentInfo, LatentMethod};

use self::sequence::LatentSequence;
pub(super) use self::settings::LatentSettings;
use super::cache_keys::CacheKeys;
use super::causal;
use super::speculation::{MAX_DRAFTS, NgramDrafter};
use crate::kv::CacheablePrompt;
use crate::scheduler::{Decoder, DecoderContext, Outcome, Workload};
use crate::validate::{RequestValidator, ValidatedRequest};
use crate::{Refusal, Request};

/// The rows that a sequence has besides a chunk of tokens: its latest output, the thought or the
/// token that comes next, and a token that shares that pass.
const CARRIED_ROWS: usize = 3;

pub(super) struct LatentDecoder {
    request: ValidatedRequest,
    settings: LatentSettings,
    max_model_len: usize,
    /// The pages in the whole KV pool.
    pool_pages: usize,
    /// `None` if the prompt cannot be shared.
    cache_keys: Option<CacheKeys>,
    /// The most pages that the request has held, which it needs again after a preemption. HybridCoT
    /// evicts entries as it goes, so this does not follow from its number of tokens.
    peak_pages: AtomicUsize,
    drafts_by_ngram: bool,
}

impl LatentDecoder {
    pub(super) fn new(
        request: Request,
        validator: &RequestValidator,
        info: &LatentInfo,
        model: LatentConfig,
    ) -> Result<Self, Refusal> {
        // On a latent model the effort sets the latent steps, and not the loops.
        let depth = validator.resolve_depth(&request.depth, None)?;
        let settings = LatentSettings::resolve(&request, info, model, validator.info.vocab_size)?;
        let max_tokens = resolve_max_tokens(&request, &settings, validator)?;
        let request = ValidatedRequest::new(request, depth, max_tokens, validator)?;
        let cache_keys =
            settings.entry_settings().map(|entries| CacheKeys::new(&request.sampler, entries));
        let drafts_by_ngram = settings.method != LatentMethod::PonderLm2
            && NgramDrafter::is_enabled(&request.sampler, validator);
        let decoder = Self {
            request,
            settings,
            max_model_len: validator.capacity.max_model_len,
            pool_pages: validator.capacity.pages,
            cache_keys,
            peak_pages: AtomicUsize::new(0),
            drafts_by_ngram,
        };
        decoder.check_forced_tokens_fit()?;
        Ok(decoder)
    }
}

fn resolve_max_tokens(
    request: &Request,
    settings: &LatentSettings,
    validator: &RequestValidator,
) -> Result<usize, Refusal> {
    let layout = validator.kv_layout();
    let slots_per_page = layout.slots_per_page(layout.layers);
    let prompt_len = request.prompt.len();
    let pages_needed =
        |output_len| settings.slots_needed(prompt_len, output_len).div_ceil(slots_per_page);
    let added = settings.added_positions;
    validator.fit(prompt_len + added, request.max_tokens, pages_needed).map_err(|refusal| {
        let mut reason = refusal.to_string();
        if added > 0 {
            reason +=
                &format!("; the prompt's count includes {added} for latent steps and markers");
        }
        Refusal::TooLong { reason }
    })
}

impl Decoder for LatentDecoder {
    fn pages_needed(&self, num_committed: usize) -> usize {
        let slots = self.settings.slots_needed(self.request.sampler.prompt().len(), num_committed);
        slots.div_ceil(self.request.core_slots_per_page()).max(self.peak_pages.load(Relaxed))
    }

    fn max_core_passes(&self) -> u64 {
        let sampler = &self.request.sampler;
        self.settings.max_rows(sampler.prompt().len(), sampler.max_tokens(), self.max_model_len)
    }

    fn workload(&self) -> Workload {
        let Self { request, settings, .. } = self;
        let mut workload = request.workload(request.prefill_chunk_len, MAX_DRAFTS);
        workload.rows_in_reply.kept += CARRIED_ROWS;
        let prompt_len = workload.prompt_len;
        // A Jacobi prefill holds the whole prompt with its thoughts.
        let jacobi_rows =
            if settings.jacobi_prefill { prompt_len * settings.slots_per_token() } else { 0 };
        workload.rows_at_start.kept += CARRIED_ROWS + jacobi_rows + settings.added_positions;
        let rows_before_reply = settings.max_rows(prompt_len, 0, self.max_model_len);
        workload.core_passes_per_prompt_token =
            rows_before_reply.div_ceil(prompt_len.max(1) as u64);
        workload
    }

    fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        Some(self.cache_keys.as_ref()?.cacheable_prompt(&self.request.sampler))
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move {
            let sequence = LatentSequence::new(&self, &context);
            causal::generate(sequence, &self.request.sampler, &context).await
        })
    }
}
