//! Which rows of a canvas a forward pass runs, and what each of them attends to.

use std::ops::Range;

use gyre_models::{DenoiserConfig, Visibility};

use super::canvas::Canvas;
use crate::Cache;

/// The rows of one forward pass. They are listed in the order of their KV slots, which is such that
/// each row attends to a prefix of the list.
pub(super) struct AttentionPlan {
    pub(super) num_slots: usize,
    /// The position on the canvas that each slot holds. `None` if that is the slot's own number, so
    /// that a plan takes no time for the cached text before its rows.
    reordered_positions: Option<Vec<usize>>,
    /// The slots whose rows the pass runs. The entries of the others come from the cache.
    pub(super) query_slots: Range<usize>,
    /// After the pass, this many of the first slots hold entries that later passes may reuse.
    pub(super) num_reusable: usize,
}

/// What one row attends to.
pub(super) struct AttentionSpan {
    /// The row sees this many of the first slots.
    pub(super) num_visible: usize,
    /// The row also sees its own slot, which lies beyond those.
    pub(super) sees_own_entry: bool,
}

impl AttentionPlan {
    /// A pass that predicts the block at `block_positions`, with each position in the slot of its
    /// own number. `num_reusable` is that of the previous pass, if the cache holds one.
    pub(super) fn in_position_order(
        canvas: &Canvas,
        block_positions: Range<usize>,
        cache: Cache,
        num_reusable: Option<usize>,
        model: &DenoiserConfig,
    ) -> Self {
        let block_start = block_positions.start;
        let attention_block = canvas.layout.attention_block(block_start);
        let visible_end = attention_block.end;
        // An approximate cache is refreshed by a block's first pass, which runs every row.
        let is_refreshed = num_reusable == Some(block_start);
        let query_slots = match cache {
            Cache::Exact => Self::exact_cache_queries(canvas, block_start, num_reusable, model),
            Cache::Prefix if is_refreshed => block_start..visible_end,
            Cache::Dual if is_refreshed => block_positions,
            _ => 0..visible_end,
        };
        Self {
            num_slots: visible_end,
            reordered_positions: None,
            query_slots,
            num_reusable: if cache == Cache::Exact { attention_block.start } else { block_start },
        }
    }

    /// The rows that a block-causal model with an exact cache runs, for the block that begins at
    /// the position `block_start`.
    ///
    /// A block's last pass still saw masks, so the next block's first pass runs those rows once
    /// more. A shifted model also needs the row before the block, which predicts the block's first
    /// token.
    pub(super) fn exact_cache_queries(
        canvas: &Canvas,
        block_start: usize,
        num_reusable: Option<usize>,
        model: &DenoiserConfig,
    ) -> Range<usize> {
        let first_predicting_row = block_start - usize::from(model.shift);
        let first = num_reusable.unwrap_or(0).min(first_predicting_row);
        first..canvas.layout.attention_block(block_start).end
    }

    /// A pass over the positions that hold no mask, followed by only the `masks` (as generation
    /// indices). Every other mask is left out.
    pub(super) fn clean_then_masks(
        canvas: &Canvas,
        masks: impl Iterator<Item = usize>,
        cache: Cache,
        num_reusable: usize,
    ) -> Self {
        let mut positions = canvas.clean_positions();
        let num_clean = positions.len();
        positions.extend(masks.map(|gen_index| canvas.positions[gen_index]));
        let first_query = if cache == Cache::Exact { num_reusable } else { 0 };
        Self {
            num_slots: positions.len(),
            query_slots: first_query..positions.len(),
            reordered_positions: Some(positions),
            num_reusable: num_clean,
        }
    }

    /// A chunk of a block-causal model's prefill, from the position `start` to no later than
    /// `limit`. The chunk is as many whole attention blocks as fit in `max_rows`, and at least one.
    pub(super) fn prefill_chunk(
        canvas: &Canvas,
        start: usize,
        max_rows: usize,
        limit: usize,
    ) -> Self {
        let last_boundary = canvas.layout.attention_block(start + max_rows).start;
        let first_boundary = canvas.layout.attention_block(start).end;
        let end = last_boundary.max(first_boundary).min(limit);
        Self {
            num_slots: end,
            reordered_positions: None,
            query_slots: start..end,
            num_reusable: end,
        }
    }

    /// The position on the canvas that this slot holds.
    pub(super) fn position(&self, slot: usize) -> usize {
        self.reordered_positions.as_ref().map_or(slot, |positions| positions[slot])
    }

    /// What the row in this slot attends to.
    pub(super) fn attention_span(
        &self,
        slot: usize,
        canvas: &Canvas,
        model: &DenoiserConfig,
    ) -> AttentionSpan {
        // The models that need this always run `clean_then_masks`.
        let num_clean = self.num_reusable;
        let num_visible = match model.visibility {
            Visibility::Full => self.num_slots,
            Visibility::Blocks { .. } => canvas.layout.attention_block(slot).end,
            Visibility::Independent => num_clean,
            Visibility::SemiCausal => num_clean.max(slot + 1),
            Visibility::Causal => slot + 1,
        };
        let sees_own_entry = model.visibility == Visibility::Independent && slot >= num_clean;
        AttentionSpan { num_visible, sees_own_entry }
    }
}
