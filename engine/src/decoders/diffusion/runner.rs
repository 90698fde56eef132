//! A canvas's KV cache, and the forward passes that each prediction needs.

use std::future::poll_fn;
use std::ops::{AddAssign, Range};
use std::task::Poll;

use gyre_models::op::{Guidance, GuidanceRow, StateId};

use super::attention::AttentionPlan;
use super::canvas::Canvas;
use super::length::warn_past_trained_context;
use super::{DiffusionDecoder, DiffusionSettings};
use crate::Cache;
use crate::kv::{DeviceState, Plane, TokenSlots};
use crate::scheduler::DecoderContext;

/// The work that a request reports in its [`Compute`](crate::Compute).
#[derive(Clone, Copy, Default)]
pub(super) struct DenoiseWork {
    pub(super) forward_passes: u64,
    /// The rows of all those forward passes.
    pub(super) rows: u64,
    /// The same rows, each counted once for every loop that it ran.
    pub(super) core_passes: u64,
}

impl AddAssign for DenoiseWork {
    fn add_assign(&mut self, other: Self) {
        self.forward_passes += other.forward_passes;
        self.rows += other.rows;
        self.core_passes += other.core_passes;
    }
}

/// The result of a forward pass.
pub(super) struct Prediction {
    /// The final hidden state of each mask that was asked for, on the device.
    pub(super) states: Vec<DeviceState>,
    /// The loops that the pass ran.
    pub(super) loops: u32,
}

impl Prediction {
    pub(super) fn state_ids(&self) -> impl Iterator<Item = StateId> {
        self.states.iter().map(|state| state.id)
    }
}

/// One of the copies of a canvas that classifier-free guidance (CFG) runs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CfgBranch {
    /// The canvas itself. Without guidance there is no other.
    Conditional,
    /// The canvas with its prompt masked.
    Unconditional,
}

/// Runs the model on one canvas, and owns that canvas's KV cache.
pub(super) struct CanvasRunner<'a> {
    pub(super) decoder: &'a DiffusionDecoder,
    /// The decoder's settings, or those that score its prompt.
    pub(super) settings: &'a DiffusionSettings,
    pub(super) context: &'a DecoderContext,
    /// By [`CfgBranch`], the planes that [`DiffusionSettings::slots_per_page_by_plane`] lists.
    planes: Vec<Vec<Option<Plane>>>,
    /// The [`AttentionPlan::num_reusable`] of the last pass. `None` while the cache is empty.
    num_reusable: Option<usize>,
    /// The slots of the first positions, which the prefix cache shares with other requests. They
    /// are never written again. The unconditional branch shares nothing.
    pub(super) shared_slots: Vec<TokenSlots>,
    /// The work as it would be without the prefix cache, so that a hit does not change the report.
    pub(super) work: DenoiseWork,
}

impl<'a> CanvasRunner<'a> {
    pub(super) fn new(
        decoder: &'a DiffusionDecoder,
        settings: &'a DiffusionSettings,
        context: &'a DecoderContext,
    ) -> Self {
        let page_sizes = settings.slots_per_page_by_plane(&decoder.structure, decoder.kv_layout);
        let empty_planes = || page_sizes.iter().map(|slots| slots.map(Plane::new)).collect();
        Self {
            decoder,
            settings,
            context,
            planes: (0..settings.num_cfg_branches()).map(|_| empty_planes()).collect(),
            num_reusable: None,
            shared_slots: Vec::new(),
            work: DenoiseWork::default(),
        }
    }

    pub(super) fn planes(&self, branch: CfgBranch) -> &[Option<Plane>] {
        &self.planes[branch as usize]
    }

    pub(super) fn num_pages(&self) -> usize {
        self.planes.iter().flatten().flatten().map(|plane| plane.store.pages()).sum()
    }

    /// Takes the slots of the first positions from a hit in the prefix cache, before any pass.
    pub(super) fn adopt_cache_hit(&mut self, hit: &[TokenSlots]) {
        let planes = &mut self.planes[CfgBranch::Conditional as usize];
        for token_slots in hit {
            for (plane, &slot) in planes.iter_mut().flatten().zip(token_slots) {
                plane.adopt(slot, self.context);
            }
        }
        self.shared_slots = hit.to_vec();
    }

    /// Marks the reusable entries before the position `limit` as shared, so that no pass writes
    /// them again. Returns all the shared slots, for the caller to publish.
    pub(super) fn share_up_to(&mut self, limit: usize) -> &[TokenSlots] {
        let end = limit.min(self.num_reusable.unwrap_or(0));
        for position in self.shared_slots.len()..end {
            let planes = self.planes(CfgBranch::Conditional).iter().flatten();
            let token_slots = planes.map(|plane| plane.kv_slots[position]).collect();
            self.shared_slots.push(token_slots);
        }
        &self.shared_slots
    }

    /// Counts passes over a block as if they had run, when the prefix cache has their results.
    pub(super) fn count_skipped_passes(
        &mut self,
        canvas: &Canvas,
        block: &Range<usize>,
        num_passes: usize,
    ) {
        let model = &self.decoder.model;
        let block_start = canvas.positions[block.start];
        for _ in 0..num_passes {
            let queries =
                AttentionPlan::exact_cache_queries(canvas, block_start, self.num_reusable, model);
            let rows = queries.len() as u64;
            let core_passes = rows * self.settings.depth.max_loops as u64;
            self.work += DenoiseWork { forward_passes: 1, rows, core_passes };
            self.num_reusable = Some(canvas.layout.attention_block(block_start).start);
        }
    }

    /// Has the next pass recompute every entry but the shared ones. The pages stay allocated.
    pub(super) fn invalidate_cache(&mut self) {
        self.num_reusable = None;
    }

    /// Allocates the pages that passes over this block need.
    pub(super) async fn allocate_for_block(&mut self, canvas: &Canvas, block: &Range<usize>) {
        let num_positions = canvas.layout.attention_block(canvas.positions[block.start]).end;
        warn_past_trained_context(num_positions, self.decoder);
        self.allocate_slots(num_positions).await;
    }

    async fn allocate_slots(&mut self, num_positions: usize) {
        for plane in self.planes.iter_mut().flatten().flatten() {
            plane.extend_to(num_positions, self.context).await;
        }
    }

    /// After a preemption, brings a block-causal model's cache back to where it was before the
    /// block at the position `block_start`. That work was counted when it was first done.
    pub(super) async fn rebuild_cache(&mut self, canvas: &Canvas, block_start: usize) {
        if self.settings.cache != Cache::Exact {
            return;
        }
        let work_before = self.work;
        // The block before that one was not yet cached: the next pass runs its final tokens.
        let cached_end = canvas.layout.attention_block(block_start - 1).start;
        self.allocate_slots(cached_end).await;
        while let Some(chunk) = self.next_prefill_chunk(canvas, cached_end) {
            self.run_branches(canvas, &chunk, &[]).await;
        }
        self.work = work_before;
    }

    /// The next pass that extends the exact cache towards the position `end`, if it is not there
    /// yet.
    fn next_prefill_chunk(&self, canvas: &Canvas, end: usize) -> Option<AttentionPlan> {
        let start = self.num_reusable.unwrap_or(0);
        (start < end).then(|| {
            let max_rows = self.context.max_whole_chunk_len(start);
            AttentionPlan::prefill_chunk(canvas, start, max_rows, end)
        })
    }

    /// The generation indices, from the block's first on, that the next pass over the block can
    /// predict.
    pub(super) fn predictable_range(&self, canvas: &Canvas, block: &Range<usize>) -> Range<usize> {
        let is_refreshed = self.num_reusable == Some(canvas.positions[block.start]);
        let runs_only_the_block =
            canvas.layout.is_block_causal() || (self.settings.cache == Cache::Dual && is_refreshed);
        if runs_only_the_block { block.clone() } else { block.start..canvas.layout.gen_len }
    }

    /// One forward pass over the block, which predicts the `wanted` masks.
    ///
    /// With a [`MaskWindow`](super::settings::MaskWindow), the pass holds no other masks than those
    /// and the `latent` ones. Both are lists of generation indices.
    pub(super) async fn predict(
        &mut self,
        canvas: &Canvas,
        block: &Range<usize>,
        wanted: &[usize],
        latent: &[usize],
    ) -> Prediction {
        self.allocate_for_block(canvas, block).await;
        let model = &self.decoder.model;
        let cache = self.settings.cache;
        self.work.forward_passes += self.settings.num_cfg_branches() as u64;

        if self.settings.mask_window.is_some() {
            let masks = latent.iter().chain(wanted).copied();
            let num_reusable = self.num_reusable.unwrap_or(0);
            let plan = AttentionPlan::clean_then_masks(canvas, masks, cache, num_reusable);
            let output_slots: Vec<_> = (plan.num_slots - wanted.len()..plan.num_slots).collect();
            return self.run_branches(canvas, &plan, &output_slots).await;
        }

        let positions = canvas.positions[block.start]..canvas.positions[block.end - 1] + 1;
        if cache == Cache::Exact {
            // A long prompt is prefilled in chunks. The last chunk runs in the block's own pass.
            let prefill_end = canvas.layout.attention_block(positions.start).start;
            while let Some(chunk) = self.next_prefill_chunk(canvas, prefill_end)
                && chunk.query_slots.end < prefill_end
            {
                self.run_branches(canvas, &chunk, &[]).await;
            }
        }
        let plan =
            AttentionPlan::in_position_order(canvas, positions, cache, self.num_reusable, model);
        // A shifted model predicts each position from the row before it.
        let predicting_slot =
            |&gen_index: &usize| canvas.positions[gen_index] - usize::from(model.shift);
        let output_slots: Vec<_> = wanted.iter().map(predicting_slot).collect();
        self.run_branches(canvas, &plan, &output_slots).await
    }

    /// Runs the plan on each CFG branch, and returns the outputs of these slots with guidance
    /// applied.
    async fn run_branches(
        &mut self,
        canvas: &Canvas,
        plan: &AttentionPlan,
        output_slots: &[usize],
    ) -> Prediction {
        let branches = [CfgBranch::Conditional, CfgBranch::Unconditional];
        let passes = branches[..self.settings.num_cfg_branches()]
            .iter()
            .map(|&branch| self.forward(canvas, plan, output_slots, branch));
        let mut predictions = join_all(passes).await;

        let num_rows = plan.query_slots.len() as u64;
        for prediction in &predictions {
            self.work.rows += num_rows;
            self.work.core_passes += num_rows * u64::from(prediction.loops);
        }
        self.num_reusable = Some(plan.num_reusable);

        if let [conditional, unconditional] = &predictions[..] {
            // The op leaves the guided vectors in the conditional branch's states.
            let rows = (conditional.state_ids().zip(unconditional.state_ids()))
                .map(|(state, unconditional)| GuidanceRow { state, unconditional })
                .collect();
            self.context.run(Guidance { scale: self.settings.cfg_scale, rows }, None).await;
        }
        predictions.swap_remove(CfgBranch::Conditional as usize)
    }
}

/// Runs futures side by side, so that their passes share batches. The futures must have allocated
/// their KV pages already, because a request can wait for only one page at a time.
pub(super) async fn join_all<F: Future>(futures: impl Iterator<Item = F>) -> Vec<F::Output> {
    let mut futures: Vec<_> = futures.map(|future| (Box::pin(future), None)).collect();
    poll_fn(|context| {
        for (future, output) in futures.iter_mut().filter(|(_, output)| output.is_none()) {
            if let Poll::Ready(ready) = future.as_mut().poll(context) {
                *output = Some(ready);
            }
        }
        if futures.iter().any(|(_, output)| output.is_none()) {
            return Poll::Pending;
        }
        Poll::Ready(futures.drain(..).filter_map(|(_, output)| output).collect())
    })
    .await
}
