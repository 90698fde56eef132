//! A canvas's KV cache, and the forward passes that each prediction needs.

use std::future::poll_fn;
use std::ops::{Add, Range};
use std::task::Poll;

use gyre_kernels::SamplerOutput;
use gyre_models::op::{Guidance, GuidanceRow, Logits, StateId};

use super::canvas::Canvas;
use super::length::warn_past_trained_context;
use super::view::View;
use super::{DiffusionDecoder, DiffusionSettings};
use crate::Cache;
use crate::kv::{DeviceState, Plane, TokenSlots};
use crate::scheduler::DecoderContext;

#[derive(Clone, Copy, Default)]
pub(super) struct Spent {
    pub(super) forward_passes: u64,
    pub(super) rows: u64,
    pub(super) core_passes: u64,
}

impl Add for Spent {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            forward_passes: self.forward_passes + other.forward_passes,
            rows: self.rows + other.rows,
            core_passes: self.core_passes + other.core_passes,
        }
    }
}

/// The output vectors of some gaps, on the device.
pub(super) struct Prediction {
    pub(super) states: Vec<DeviceState>,
    pub(super) loops: u32,
}

/// One canvas's way to the model, with its KV cache.
pub(super) struct Runner<'a> {
    pub(super) task: &'a DiffusionDecoder,
    pub(super) rules: &'a DiffusionSettings,
    pub(super) context: &'a DecoderContext,
    /// The planes of the canvas, and with guidance those of its twin.
    pub(super) sides: Vec<Vec<Option<Plane>>>,
    /// The slots that the last view left for later ones; `None` while the cache is empty.
    kept: Option<usize>,
    /// The entries of the first positions, which the prefix cache shares with other requests. Their
    /// slots are never written again. The twin of guidance has none.
    pub(super) frozen: Vec<TokenSlots>,
    /// It counts the rows of each view, so a hit in the prefix cache does not change it.
    pub(super) spent: Spent,
}

impl<'a> Runner<'a> {
    pub(super) fn new(
        task: &'a DiffusionDecoder,
        rules: &'a DiffusionSettings,
        context: &'a DecoderContext,
    ) -> Self {
        let planes = rules.planes(&task.structure, task.layout);
        let side = |_| planes.iter().map(|slots| slots.map(Plane::new)).collect();
        let sides = (0..rules.sides()).map(side).collect();
        Self {
            task,
            rules,
            context,
            sides,
            kept: None,
            frozen: Vec::new(),
            spent: Spent::default(),
        }
    }

    pub(super) fn pages(&self) -> usize {
        self.sides.iter().flatten().flatten().map(|plane| plane.store.pages()).sum()
    }

    /// Takes the entries of the first positions from the prefix cache, before any pass.
    pub(super) fn adopt(&mut self, reused: &[TokenSlots]) {
        for entries in reused {
            for (plane, &slot) in self.sides[0].iter_mut().flatten().zip(entries) {
                plane.adopt(slot, self.context);
            }
        }
        self.frozen = reused.to_vec();
    }

    /// Freezes the entries of the finished cells before `limit`, and returns all that are frozen.
    pub(super) fn freeze(&mut self, limit: usize) -> &[TokenSlots] {
        for position in self.frozen.len()..limit.min(self.kept.unwrap_or(0)) {
            let planes = self.sides[0].iter().flatten();
            self.frozen.push(planes.map(|plane| plane.kv_slots[position]).collect());
        }
        &self.frozen
    }

    /// Counts passes over a block of frozen entries as if they had run.
    pub(super) fn count_skipped_passes(
        &mut self,
        canvas: &Canvas,
        block: &Range<usize>,
        passes: usize,
    ) {
        let position = canvas.positions[block.start];
        for _ in 0..passes {
            let rows = View::exact_rows(canvas, position, self.kept, &self.task.model).len() as u64;
            let core_passes = rows * self.rules.depth.most as u64;
            self.spent = self.spent + Spent { forward_passes: 1, rows, core_passes };
            self.kept = Some(canvas.shape.cell(position).start);
        }
    }

    /// Empties the cache, except for its frozen entries.
    pub(super) fn forget(&mut self) {
        self.kept = None;
    }

    /// Takes the pages that passes over this block need.
    pub(super) async fn reserve(&mut self, canvas: &Canvas, block: &Range<usize>) {
        let len = canvas.shape.cell(canvas.positions[block.start]).end;
        warn_past_trained_context(len, &self.task.model, &self.task.trained_context_warning);
        self.reserve_slots(len).await;
    }

    async fn reserve_slots(&mut self, len: usize) {
        for plane in self.sides.iter_mut().flatten().flatten() {
            plane.extend_to(len, self.context).await;
        }
    }

    /// After a preemption, brings a block-causal model's cache back to where it was before the block
    /// at `position`. That work was counted when it was first done.
    pub(super) async fn rebuild_cache(&mut self, canvas: &Canvas, position: usize) {
        if self.rules.cache != Cache::Exact {
            return;
        }
        let (spent, until) = (self.spent, canvas.shape.cell(position - 1).start);
        self.reserve_slots(until).await;
        while self.kept.unwrap_or(0) < until {
            let view = View::prefill(canvas, self.kept.unwrap_or(0), self.task.chunk, until);
            self.run(canvas, &view, &[]).await;
        }
        self.spent = spent;
    }

    /// The gaps, from the block's first on, that the next pass over it can predict.
    pub(super) fn reach(&self, canvas: &Canvas, block: &Range<usize>) -> Range<usize> {
        let dual =
            self.rules.cache == Cache::Dual && self.kept == Some(canvas.positions[block.start]);
        block.start..if dual || canvas.shape.grid.is_some() { block.end } else { canvas.shape.gaps }
    }

    /// One forward pass, for the `wanted` gaps. If the rules leave masks out, it has the `latents`.
    pub(super) async fn predict(
        &mut self,
        canvas: &Canvas,
        block: &Range<usize>,
        wanted: &[usize],
        latents: &[usize],
    ) -> Prediction {
        self.reserve(canvas, block).await;
        let (model, cache) = (&self.task.model, self.rules.cache);
        self.spent.forward_passes += self.sides.len() as u64;
        if self.rules.latent.is_some() {
            let masks = latents.iter().chain(wanted).copied();
            let view = View::reordered(canvas, masks, cache, self.kept.unwrap_or(0));
            let slots: Vec<_> = (view.fresh.end - wanted.len()..view.fresh.end).collect();
            return self.run(canvas, &view, &slots).await;
        }
        let span = canvas.positions[block.start]..canvas.positions[block.end - 1] + 1;
        if cache == Cache::Exact {
            // A long prompt goes in pieces, of which the last shares the block's pass.
            let until = canvas.shape.cell(span.start).start;
            while self.kept.unwrap_or(0) < until {
                let view = View::prefill(canvas, self.kept.unwrap_or(0), self.task.chunk, until);
                if view.kept == until {
                    break;
                }
                self.run(canvas, &view, &[]).await;
            }
        }
        let view = View::in_place(canvas, span, cache, self.kept, model);
        let slots: Vec<_> =
            wanted.iter().map(|&gap| canvas.positions[gap] - usize::from(model.shift)).collect();
        self.run(canvas, &view, &slots).await
    }

    /// Samples or scores some output vectors.
    pub(super) async fn read(&self, logits: Logits) -> Vec<SamplerOutput> {
        self.context.run(logits, None).await
    }

    async fn run(&mut self, canvas: &Canvas, view: &View, wanted: &[usize]) -> Prediction {
        let sides = (0..self.sides.len()).map(|side| self.forward(canvas, view, wanted, side));
        let mut sides = join_all(sides).await;
        for side in &sides {
            self.spent.rows += view.fresh.len() as u64;
            self.spent.core_passes += view.fresh.len() as u64 * u64::from(side.loops);
        }
        self.kept = Some(view.kept);
        if let [own, twin] = &sides[..] {
            let row = |(state, unconditional)| GuidanceRow { state, unconditional };
            let rows = own.state_ids().zip(twin.state_ids()).map(row).collect();
            self.context.run(Guidance { scale: self.rules.guidance, rows }, None).await;
        }
        sides.swap_remove(0)
    }
}

impl Prediction {
    pub(super) fn state_ids(&self) -> impl Iterator<Item = StateId> {
        self.states.iter().map(|state| state.id)
    }
}

/// Runs futures side by side, so that their passes share batches. They must have their pages: a
/// request waits for one page at a time.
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
