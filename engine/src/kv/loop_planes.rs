//! The KV cache of a looped model's core: a plane for each loop, arranged as a [`KvPolicy`] says.
//!
//! A token in flight keeps its own list of `loop_slots`, one for each loop that it has run, and is
//! added to the planes once it has finished. Entries are never copied: where one loop's entry
//! stands in for another's, both planes name the same slot. So memory follows the loops that really
//! ran.

use std::ops::Range;

use gyre_kernels::KvSlot;

use super::{KvPolicy, PageSource, Plane};

pub(crate) struct LoopPlanes {
    policy: KvPolicy,
    /// Whether loops share planes now. Under most policies that begins after the prompt.
    is_sharing: bool,
    planes: Vec<Plane>,
    /// See [`KvPolicy::uses_scratch_slots`].
    scratch: Plane,
}

impl LoopPlanes {
    pub(crate) fn new(policy: KvPolicy, slots_per_page: usize) -> Self {
        Self {
            policy,
            is_sharing: policy.shares_planes_in_prompt(),
            planes: (0..policy.num_loops()).map(|_| Plane::new(slots_per_page)).collect(),
            scratch: Plane::new(slots_per_page),
        }
    }

    fn home_plane(&self, loop_index: usize) -> usize {
        if self.is_sharing { self.policy.home_plane(loop_index) } else { loop_index }
    }

    /// The slot that a token already has in the home plane of this loop, if any.
    fn slot_in_home_plane(&self, loop_slots: &[KvSlot], loop_index: usize) -> Option<KvSlot> {
        if !self.is_sharing {
            return loop_slots.get(loop_index).copied();
        }
        let home = self.home_plane(loop_index);
        let first_writer = (0..loop_slots.len()).find(|&index| self.home_plane(index) == home)?;
        Some(loop_slots[first_writer])
    }

    /// The slots of the finished tokens that this loop attends to.
    pub(crate) fn finished_slots(&self, loop_index: usize) -> &[KvSlot] {
        &self.planes[loop_index].kv_slots
    }

    /// Adds the slot of a token's next loop to its `loop_slots`. Returns that slot if the loop
    /// writes to it.
    pub(crate) async fn push_loop_slot(
        &mut self,
        loop_slots: &mut Vec<KvSlot>,
        source: &impl PageSource,
    ) -> Option<KvSlot> {
        let loop_index = loop_slots.len();
        let home = self.home_plane(loop_index);
        let slot = match self.slot_in_home_plane(loop_slots, loop_index) {
            None => self.planes[home].store.push(source).await,
            Some(_) if self.policy.uses_scratch_slots() => {
                // The first loop needs no scratch slot, so loop `i` has slot `i - 1`.
                self.scratch.extend_to(loop_index, source).await;
                self.scratch.kv_slots[loop_index - 1]
            }
            Some(slot) => slot,
        };
        loop_slots.push(slot);
        self.policy.loop_writes(loop_index).then_some(slot)
    }

    /// What later tokens see, in this loop, of a token that has exited with these `loop_slots`.
    pub(crate) fn visible_slot(&self, loop_slots: &[KvSlot], loop_index: usize) -> Option<KvSlot> {
        self.slot_in_home_plane(loop_slots, loop_index)
            .or_else(|| self.policy.stand_in_for_skipped_loop(loop_slots))
    }

    /// Appends the sequence's next finished token to every plane that sees it.
    pub(crate) fn append_finished(&mut self, loop_slots: &[KvSlot]) {
        for loop_index in 0..self.planes.len() {
            let slot = self.visible_slot(loop_slots, loop_index);
            self.planes[loop_index].kv_slots.extend(slot);
        }
    }

    /// Appends a prompt token whose entries are in the prefix cache.
    pub(crate) fn adopt(&mut self, loop_slots: &[KvSlot], source: &impl PageSource) {
        for (loop_index, &slot) in loop_slots.iter().enumerate() {
            if self.home_plane(loop_index) == loop_index {
                self.planes[loop_index].store.adopt(slot, source);
            }
        }
        self.append_finished(loop_slots);
    }

    /// Frees the slots of a token in flight. Its loops must not
    /// [overwrite entries](KvPolicy::overwrites_entries).
    pub(crate) fn roll_back(&mut self, loop_slots: &[KvSlot]) {
        for (loop_index, &slot) in loop_slots.iter().enumerate() {
            if self.home_plane(loop_index) == loop_index {
                self.planes[loop_index].store.free(slot);
            }
        }
    }

    /// The pages that the planes would take without the prefix cache, and without the slots of some
    /// tokens in flight. `omitted` has, for each such token, the loops whose slots do not count.
    pub(crate) fn pages_without(
        &self,
        omitted: impl Iterator<Item = Range<usize>> + Clone,
    ) -> usize {
        let plane_pages = |(loop_index, Plane { store, .. }): (usize, &Plane)| {
            let num_omitted = omitted.clone().filter(|loops| loops.contains(&loop_index)).count();
            // A loop that reads another loop's plane has no slots of its own to omit.
            store.pages_of_first(store.len().saturating_sub(num_omitted))
        };
        self.planes.iter().enumerate().map(plane_pages).sum::<usize>() + self.scratch.store.pages()
    }

    /// Starts to share planes. If the prompt collapses, all but the home planes are freed.
    pub(crate) fn end_prompt(&mut self) {
        self.is_sharing = self.policy.shares_planes();
        if !self.policy.collapses_prompt() {
            return;
        }
        for loop_index in 0..self.planes.len() {
            let home = self.home_plane(loop_index);
            if home != loop_index {
                self.planes[loop_index].kv_slots = self.planes[home].kv_slots.clone();
                self.planes[loop_index].store.truncate(0);
            }
        }
    }
}
