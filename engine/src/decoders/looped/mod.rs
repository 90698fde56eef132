//! Left-to-right decoding of a looped model. A plain transformer is the case of one loop.

mod acceptance;
mod draft_planner;
mod exit;
mod sequence;

use std::pin::Pin;
use std::sync::Arc;

use gyre_models::TrainedKvSharing;

use self::acceptance::Acceptance;
pub(crate) use self::acceptance::DraftHistory;
use self::draft_planner::DraftPlanner;
pub(super) use self::exit::margin;
use self::sequence::{Drafter, LoopedSequence};
use super::cache_keys::CacheKeys;
use super::causal;
use super::speculation::{MAX_DRAFTS, NgramDrafter};
use crate::Exit;
use crate::kv::{CacheablePrompt, MAX_BACKFILL_LAG};
use crate::scheduler::{Decoder, DecoderContext, Outcome, Workload};
use crate::validate::{RequestValidator, ValidatedRequest};

/// The most generated tokens that have a state at once: the latest, its drafts, and the tokens that
/// still owe loops under backfill.
const MAX_TOKENS_IN_FLIGHT: usize = 1 + MAX_DRAFTS + MAX_BACKFILL_LAG as usize;

pub(super) struct LoopedDecoder {
    request: ValidatedRequest,
    /// `None` if the prompt's entries are overwritten later, and so cannot be shared.
    cache_keys: Option<CacheKeys>,
    drafts_by_ngram: bool,
    /// Present if the request may draft from its early loops.
    draft_history: Option<Arc<DraftHistory>>,
}

impl LoopedDecoder {
    pub(super) fn new(request: ValidatedRequest, validator: &RequestValidator) -> Self {
        let ValidatedRequest { depth, sampler, .. } = &request;
        let cache_keys = (!depth.kv.averages_prompt()).then(|| CacheKeys::from_depth(&request));

        let can_verify_drafts = can_feed_together(&request) && can_read_out_together(&request);
        let drafts_by_ngram = can_verify_drafts && NgramDrafter::is_enabled(sampler, validator);
        // Under an exit rule a token is read out as early as is safe, which leaves little to draft.
        let drafts_from_loops = can_verify_drafts
            && validator.capacity.speculate.uses_early_loops()
            && depth.exit == Exit::None
            && depth.loops > 1
            && sampler.request().forced.is_empty();
        let draft_history = drafts_from_loops.then(|| Arc::clone(&validator.draft_history));
        Self { request, cache_keys, drafts_by_ngram, draft_history }
    }

    fn drafter(&self) -> Option<Drafter<'_>> {
        let ValidatedRequest { depth, sampler, .. } = &self.request;
        let ngrams = self.drafts_by_ngram.then(|| NgramDrafter::for_request(sampler));
        let planner =
            |history| DraftPlanner::new(depth.loops, Acceptance::new(&self.request, history));
        Drafter::new(ngrams, self.draft_history.as_ref().map(planner), depth.loops)
    }
}

/// Whether a generated token may start before the one ahead of it has finished. It may not if it
/// builds on how that one ended.
fn can_feed_together(request: &ValidatedRequest) -> bool {
    let ValidatedRequest { depth, structure, .. } = request;
    let needs_previous_finished = depth.kv.overwrites_entries()
        || depth.warm_start
        || (depth.kv.backfills() && structure.num_coda_layers > 0);
    !needs_previous_finished
}

/// Whether tokens that are fed together can each be read out. An early readout through a coda with
/// attention needs the tokens before it to be finished.
fn can_read_out_together(request: &ValidatedRequest) -> bool {
    request.structure.num_coda_layers == 0
        || matches!(request.depth.exit, Exit::None | Exit::Router)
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
            TrainedKvSharing::Gated { chunk } => chunk,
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
            let sequence = LoopedSequence::new(&self.request, self.drafter(), &context);
            causal::generate(sequence, &self.request.sampler, &context).await
        })
    }
}
