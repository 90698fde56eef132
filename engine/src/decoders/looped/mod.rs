//! Left-to-right decoding of a looped model. A plain transformer is the case of one loop.

mod exit;
mod sequence;

use std::pin::Pin;
use std::sync::Arc;

use gyre_models::TrainedKvSharing;

pub(super) use self::exit::margin;
use self::sequence::{LoopedSequence, SpeculationConfig};
use super::cache_keys::CacheKeys;
use super::causal;
use crate::kv::{CacheablePrompt, MAX_BACKFILL_LAG};
use crate::scheduler::{Decoder, DecoderContext, Outcome, Workload};
use crate::validate::{RequestValidator, ValidatedRequest};
use crate::{Exit, Speculate};

/// The most generated tokens that have a state at once: the latest, and either its drafts or the
/// tokens that still owe loops under backfill.
const MAX_TOKENS_IN_FLIGHT: usize = 1 + MAX_BACKFILL_LAG as usize;

pub(super) struct LoopedDecoder {
    request: ValidatedRequest,
    /// `None` if the prompt's entries are overwritten later, and so cannot be shared.
    cache_keys: Option<CacheKeys>,
    /// `None` if the request cannot speculate.
    speculation: Option<SpeculationConfig>,
}

impl LoopedDecoder {
    pub(super) fn new(request: ValidatedRequest, validator: &RequestValidator) -> Self {
        let ValidatedRequest { depth, sampler, .. } = &request;
        let cache_keys = (!depth.kv.averages_prompt()).then(|| CacheKeys::from_depth(&request));

        // A drafted token starts before the token ahead of it has finished. That is exact only if
        // each of its loops depends on nothing but the same loop of the earlier tokens.
        let loops_are_independent =
            depth.exit == Exit::None && !depth.kv.shares_planes() && !depth.warm_start;
        let speculates = validator.capacity.speculate == Speculate::Auto
            && loops_are_independent
            && depth.loops > 1
            && sampler.request().forced.is_empty();
        let speculation = speculates
            .then(|| SpeculationConfig::new(depth.loops, &validator.info, &validator.economics));
        Self { request, cache_keys, speculation }
    }
}

impl Decoder for LoopedDecoder {
    fn pages_needed(&self, num_committed: usize) -> usize {
        self.request.pages_needed(num_committed)
    }

    fn max_core_passes(&self) -> u64 {
        let ValidatedRequest { sampler, depth, .. } = &self.request;
        // The last token is never fed back.
        let num_fed = sampler.prompt().len() + sampler.max_tokens().saturating_sub(1);
        num_fed as u64 * depth.loops as u64
    }

    fn workload(&self) -> Workload {
        let chunk_len = match self.request.structure.kv_sharing {
            TrainedKvSharing::Gated { chunk } => chunk.max(self.request.prefill_chunk_len),
            _ => self.request.prefill_chunk_len,
        };
        self.request.workload(chunk_len, MAX_TOKENS_IN_FLIGHT)
    }

    fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        let stride = match self.request.structure.kv_sharing {
            TrainedKvSharing::Gated { chunk } => chunk,
            _ => 1,
        };
        let prompt = self.cache_keys.as_ref()?.cacheable_prompt(&self.request.sampler);
        Some(CacheablePrompt { stride, ..prompt })
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move {
            let sequence = LoopedSequence::new(&self.request, self.speculation, &context);
            causal::generate(sequence, &self.request.sampler, &context).await
        })
    }
}
