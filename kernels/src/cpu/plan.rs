//! What attention needs to know of a batch, worked out once for all layers.

use std::ops::Range;

use super::memory::CpuRows;
use crate::{AttentionMetadata, Rope};

/// How many of the latest histories a segment is compared with. The bound keeps planning linear in
/// the size of the batch.
const HISTORIES_COMPARED: usize = 16;

/// A list of keys, and the rows that attend to it. Segments that list the same slots, such as the
/// drafts of one sequence, share a history, so that attention reads their keys once.
pub(super) struct KeyHistory {
    /// The keys that at least one of the rows sees, as a range of [`AttentionMetadata::key_slots`].
    pub(super) keys: Range<usize>,
    pub(super) rows: Vec<usize>,
}

/// A batch's attention metadata, with the RoPE cosines and sines of its rows.
#[derive(Default)]
pub struct CpuAttentionPlan {
    pub(super) batch: AttentionMetadata,
    /// Every row is in exactly one of these.
    pub(super) histories: Vec<KeyHistory>,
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
        self.find_histories(batch);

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

    /// Groups the segments. Two can share a history if the slots of one begin with all of the
    /// other's.
    fn find_histories(&mut self, batch: &AttentionMetadata) {
        self.histories.clear();
        for segment in &batch.segments {
            let Some(&longest) = batch.key_limits[segment.rows.clone()].iter().max() else {
                continue;
            };
            assert!(longest as usize <= segment.keys.len(), "a row sees beyond its segment's keys");
            let keys = segment.keys.start..segment.keys.start + longest as usize;
            let slots = &batch.key_slots[keys.clone()];
            let lists_same_slots = |history: &&mut KeyHistory| {
                // Sequences that share only a prompt differ at the end, so compare from there.
                let pairs = batch.key_slots[history.keys.clone()].iter().zip(slots);
                pairs.rev().all(|(a, b)| a == b)
            };
            match self.histories.iter_mut().rev().take(HISTORIES_COMPARED).find(lists_same_slots) {
                Some(history) => {
                    history.rows.extend(segment.rows.clone());
                    if keys.len() > history.keys.len() {
                        history.keys = keys;
                    }
                }
                None => {
                    self.histories.push(KeyHistory { keys, rows: segment.rows.clone().collect() });
                }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{AttentionSegment, KvSlot};

    #[test]
    fn segments_share_a_history_only_if_the_slots_that_they_see_agree() {
        // Each segment's slots, and how many of them its one row sees.
        let segments: [(&[usize], u32); 5] =
            [(&[0, 1], 2), (&[0, 5, 2], 3), (&[0, 1, 2], 3), (&[0, 1, 3], 3), (&[0, 5, 9], 2)];
        let mut batch = AttentionMetadata::default();
        for (row, (slots, limit)) in segments.into_iter().enumerate() {
            let keys = batch.key_slots.len()..batch.key_slots.len() + slots.len();
            batch.segments.push(AttentionSegment { rows: row..row + 1, keys });
            batch.key_slots.extend(slots.iter().map(|&index| KvSlot::new(0, index)));
            batch.key_limits.push(limit);
            batch.positions.push(0);
        }
        let mut plan = CpuAttentionPlan::default();
        plan.set(&batch, None);
        let histories = plan.histories.into_iter().map(|history| (history.keys, history.rows));
        assert_eq!(
            Vec::from_iter(histories),
            [(5..8, vec![0, 2]), (2..5, vec![1, 4]), (8..11, vec![3])]
        );
    }
}
