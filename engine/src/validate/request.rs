//! A request to a left-to-right model that has passed every check.

use gyre_kernels::KvLayout;
use gyre_models::ModelStructure;

use super::{DepthSettings, RequestValidator};
use crate::decoders::Sampler;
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
