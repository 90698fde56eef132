//! What attention needs to know of a batch, worked out once for all layers.

use super::memory::CpuRows;
use crate::{AttentionMetadata, Rope};

/// A batch's attention metadata, with the RoPE cosines and sines of its rows.
#[derive(Default)]
pub struct CpuAttentionPlan {
    pub(super) batch: AttentionMetadata,
    /// For each row, the cosines of its angles and then their sines.
    rotations: CpuRows,
    interleaved: bool,
}

impl CpuAttentionPlan {
    pub(super) fn set(&mut self, batch: &AttentionMetadata, rope: Option<&Rope>) {
        // Attention's threads write their segments' rows unchecked, so the rows must not overlap.
        let covered = batch.segments.iter().try_fold(0, |next, segment| {
            (segment.rows.start == next && next <= segment.rows.end).then_some(segment.rows.end)
        });
        assert_eq!(covered, Some(batch.positions.len()), "segments must cover the rows in order");
        self.batch.positions.clone_from(&batch.positions);
        self.batch.slot_mapping.clone_from(&batch.slot_mapping);
        self.batch.key_limits.clone_from(&batch.key_limits);
        self.batch.key_slots.clone_from(&batch.key_slots);
        self.batch.segments.clone_from(&batch.segments);

        let pairs = rope.map_or(0, |rope| rope.frequencies.len());
        self.rotations.reshape(batch.positions.len(), 2 * pairs);
        let Some(rope) = rope else { return };
        self.interleaved = rope.interleaved;
        for (row, &position) in batch.positions.iter().enumerate() {
            let rotation = self.rotations.row_mut(row);
            for (pair, frequency) in rope.frequencies.iter().enumerate() {
                // The angle is rounded to f32, as it was in training.
                let (sin, cos) = (position as f32 * frequency).sin_cos();
                (rotation[pair], rotation[pairs + pair]) =
                    (cos * rope.amplitude, sin * rope.amplitude);
            }
        }
    }

    /// Applies RoPE to one head of a row.
    #[inline(always)]
    pub(super) fn rotate(&self, row: usize, head: &mut [f32]) {
        let (cos, sin) = self.rotations.row(row).split_at(self.rotations.width() / 2);
        let angles = cos.iter().zip(sin);
        if self.interleaved {
            for ([a, b], (cos, sin)) in head.as_chunks_mut().0.iter_mut().zip(angles) {
                (*a, *b) = (*a * cos - *b * sin, *b * cos + *a * sin);
            }
        } else {
            let (first, second) = head.split_at_mut(cos.len());
            for ((a, b), (cos, sin)) in first.iter_mut().zip(second).zip(angles) {
                (*a, *b) = (*a * cos - *b * sin, *b * cos + *a * sin);
            }
        }
    }
}
