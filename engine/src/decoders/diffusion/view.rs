//! Which rows of a canvas a pass runs, and what each of them sees.

use std::ops::Range;

use gyre_models::{DenoiserConfig, Visibility};

use super::canvas::Canvas;
use crate::Cache;

/// Some positions of a canvas in the order of their KV slots, so that a row sees the first so many.
pub(super) struct View {
    pub(super) positions: Vec<usize>,
    /// The slots whose rows are run; the others are in the cache.
    pub(super) fresh: Range<usize>,
    /// The slots before this hold what later passes may reuse.
    pub(super) kept: usize,
}

impl View {
    /// The canvas as it stands, as far as the block of these positions can see.
    pub(super) fn in_place(
        canvas: &Canvas,
        block: Range<usize>,
        cache: Cache,
        kept: Option<usize>,
        model: &DenoiserConfig,
    ) -> Self {
        let cell = canvas.shape.cell(block.start);
        let refreshed = kept == Some(block.start);
        let (fresh, kept) = match cache {
            Cache::Exact => (Self::exact_rows(canvas, block.start, kept, model), cell.start),
            Cache::Prefix if refreshed => (block.start..cell.end, block.start),
            Cache::Dual if refreshed => (block.clone(), block.start),
            _ => (0..cell.end, block.start),
        };
        Self { positions: (0..cell.end).collect(), fresh, kept }
    }

    /// The rows that an exact cache leaves to run, for the block that begins at `position`. A
    /// block's last pass still saw masks, so the next block's first runs it once more.
    pub(super) fn exact_rows(
        canvas: &Canvas,
        position: usize,
        kept: Option<usize>,
        model: &DenoiserConfig,
    ) -> Range<usize> {
        let first = kept.unwrap_or(0).min(position - usize::from(model.shift));
        first..canvas.shape.cell(position).end
    }

    /// The clean rows, and then only these masks.
    pub(super) fn reordered(
        canvas: &Canvas,
        masks: impl Iterator<Item = usize>,
        cache: Cache,
        kept: usize,
    ) -> Self {
        let mut positions = canvas.clean();
        let clean = positions.len();
        positions.extend(masks.map(|gap| canvas.positions[gap]));
        let first = if cache == Cache::Exact { kept } else { 0 };
        Self { fresh: first..positions.len(), positions, kept: clean }
    }

    /// The finished cells that follow the `kept` slots: about `rows` rows of them, and none past
    /// `until`.
    pub(super) fn prefill(canvas: &Canvas, kept: usize, rows: usize, until: usize) -> Self {
        let shape = canvas.shape;
        let end = shape.cell(kept + rows).start.max(shape.cell(kept).end).min(until);
        Self { positions: (0..end).collect(), fresh: kept..end, kept: end }
    }

    /// How many slots the row in this one sees, and whether it sees its own apart from those.
    pub(super) fn sight(
        &self,
        slot: usize,
        canvas: &Canvas,
        model: &DenoiserConfig,
    ) -> (usize, bool) {
        match model.visibility {
            Visibility::Full => (self.positions.len(), false),
            Visibility::Blocks { .. } => (canvas.shape.cell(slot).end, false),
            Visibility::Independent => (self.kept, slot >= self.kept),
            Visibility::SemiCausal => (self.kept.max(slot + 1), false),
            Visibility::Causal => (slot + 1, false),
        }
    }
}
