//! A request to a left-to-right model that has passed every check.

use gyre_kernels::KvLayout;
use gyre_models::ModelStructure;

use super::{DepthSettings, RequestValidator};
use crate::activations::ActivationRows;
use crate::decoders::Sampler;
use crate::scheduler::Workload;
use crate::{Compute, Refusal, Request};

/// A checked request, with what its decoder needs to know of the engine.
pub(crate) struct ValidatedRequest {
    /// The sampler holds the request itself.
    pub(crate) sampler: Sampler,
    pub(crate) depth: DepthSettings,
    pub(crate) structure: ModelStructure,
    pub(crate) kv_layout: KvLayout,
    /// The most prompt tokens to have in flight at once.
    pub(crate) prefill_chunk_len: usize,
}

/// What a sequence has used so far.
pub(crate) struct WorkDone {
    /// The KV pages that it would hold without the prefix cache.
    pub(crate) pages: usize,
    pub(crate) core_passes: u64,
    /// The core passes that the same tokens would have taken at the trained depth.
    pub(crate) full_depth_core_passes: u64,
    pub(crate) forward_passes: u64,
}

impl ValidatedRequest {
    /// Checks the request's tokens and sampling settings. The caller has resolved `depth` and
    /// `max_tokens`.
    pub(crate) fn new(
        request: Request,
        depth: DepthSettings,
        max_tokens: usize,
        validator: &RequestValidator,
    ) -> Result<Self, Refusal> {
        Ok(Self {
            sampler: Sampler::new(request, max_tokens, &validator.info)?,
            depth,
            structure: validator.structure,
            kv_layout: validator.kv_layout(),
            prefill_chunk_len: validator.capacity.max_num_batched_tokens,
        })
    }

    /// KV pages that are enough for the prompt and `output_len` generated tokens.
    pub(crate) fn pages_needed(&self, output_len: usize) -> usize {
        let prompt_len = self.sampler.prompt().len();
        self.depth.kv.pages_needed(&self.structure, self.kv_layout, prompt_len, output_len)
    }

    /// The workload of a request that feeds its prompt in chunks of `chunk_len`, and then has at most
    /// `max_in_flight` tokens on the device. A replay after a preemption comes in chunks too.
    pub(crate) fn workload(&self, chunk_len: usize, max_in_flight: usize) -> Workload {
        let prompt_len = self.sampler.prompt().len();
        let max_tokens = self.sampler.max_tokens();
        let rows_in_reply = max_in_flight.min(max_tokens);
        let chunk_rows = chunk_len.min(prompt_len.max(max_tokens));
        Workload {
            prompt_len,
            core_passes_per_prompt_token: self.depth.loops as u64,
            bulk_core_passes: 0,
            core_passes_per_committed_token: 0,
            sibling_core_passes: 0,
            cheap_core_passes: Workload::cheap_core_passes(self.structure.trained_loops),
            rows_at_start: ActivationRows::splittable(chunk_rows + rows_in_reply),
            rows_in_reply: ActivationRows::splittable(rows_in_reply),
        }
    }

    /// The slots in a page of one of the core's planes.
    pub(crate) fn core_slots_per_page(&self) -> usize {
        self.kv_layout.slots_per_page(self.structure.num_core_layers)
    }

    /// The report that goes to the caller.
    pub(crate) fn compute(&self, work: WorkDone) -> Compute {
        Compute {
            core_passes: work.core_passes,
            core_passes_saved: work.full_depth_core_passes.saturating_sub(work.core_passes),
            forward_passes: work.forward_passes,
            kv_bytes: (work.pages * self.kv_layout.page_bytes()) as u64,
            exit: self.depth.exit,
            threshold: self.depth.threshold,
            kv: self.depth.kv.reported_rule(),
            steps: None,
            cache: None,
            latent_steps: None,
        }
    }
}
