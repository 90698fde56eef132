//! One early exit within the layers of a plain model: FREE, from "Fast and Robust Early-Exiting
//! Framework for Autoregressive Language Models with Synchronized Parallel Decoding".
//!
//! Every token runs the *shallow* layers, up to `depth.exit_layer`. If its prediction is confident,
//! the next token is drawn from that, and the token waits on a stack. The next token that is not
//! confident takes the stack along through the *deep* layers, so the KV cache is exact. In reports,
//! the shallow and the deep layers each count as one loop.

mod calibration;
mod sequence;

use std::pin::Pin;
use std::sync::Arc;

use self::calibration::CalibrationKey;
pub(crate) use self::calibration::Calibrations;
use self::sequence::EarlyExitSequence;
use super::cache_keys::CacheKeys;
use super::speculation::NgramDrafter;
use crate::kv::CacheablePrompt;
use crate::scheduler::{Decoder, DecoderContext, Outcome, Workload};
use crate::validate::{EarlyExitSettings, RequestValidator, ValidatedRequest};

/// The most tokens on the stack. It bounds the states held, and how long tokens wait to be
/// verified.
const MAX_STACK_LEN: usize = 16;
/// The depth of a token that has run the shallow layers only, and of one that has run all.
const SHALLOW_DEPTH: u32 = 1;
const FULL_DEPTH: u32 = 2;

pub(super) struct EarlyExitDecoder {
    request: ValidatedRequest,
    settings: EarlyExitSettings,
    calibrations: Arc<Calibrations>,
    calibration_key: CalibrationKey,
    cache_keys: CacheKeys,
    drafts_by_ngram: bool,
}

impl EarlyExitDecoder {
    pub(super) fn new(
        mut request: ValidatedRequest,
        settings: EarlyExitSettings,
        validator: &RequestValidator,
    ) -> Self {
        let calibrations = &validator.calibrations;
        let salt = &request.sampler.request().cache_salt;
        let calibration_key = calibrations.key(salt, settings.layer);
        // The learned threshold is read once, so that the text depends on nothing that happens
        // later.
        if settings.adaptive
            && let Some(threshold) = calibrations.threshold(calibration_key)
        {
            request.depth.threshold = Some(threshold);
        }
        let cache_keys = CacheKeys::from_depth(&request);
        let drafts_by_ngram = NgramDrafter::is_enabled(&request.sampler, validator);
        Self {
            request,
            settings,
            calibrations: Arc::clone(calibrations),
            calibration_key,
            cache_keys,
            drafts_by_ngram,
        }
    }
}

impl Decoder for EarlyExitDecoder {
    fn pages_needed(&self, num_committed: usize) -> usize {
        self.request.pages_needed(num_committed)
    }

    fn max_core_passes(&self) -> u64 {
        let sampler = &self.request.sampler;
        // With rollback, a whole stack may be run and discarded for each token that is kept.
        let rows_per_token =
            if self.settings.verifies() { MAX_STACK_LEN.min(sampler.max_tokens()) } else { 1 };
        let rows =
            sampler.prompt().len() as u64 + sampler.max_tokens() as u64 * rows_per_token as u64;
        u64::from(FULL_DEPTH) * rows
    }

    fn workload(&self) -> Workload {
        self.request.workload(self.request.prefill_chunk_len, MAX_STACK_LEN)
    }

    fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        Some(self.cache_keys.cacheable_prompt(&self.request.sampler))
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move { EarlyExitSequence::new(&self, &context).generate().await })
    }
}
