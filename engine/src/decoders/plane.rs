//! One sequence's keys and values in one stage, or in one loop of the core.

use gyre_kernels::KvSlot;

use crate::scheduler::{DecoderContext, KvPage};

/// Slots, in pages that are taken as they fill.
pub(super) struct SlotStore {
    pages: Vec<KvPage>,
    slots_per_page: usize,
    /// Slots in its own pages.
    len: usize,
    /// Before those come slots in pages that it shares with other sequences.
    shared: Vec<KvPage>,
    shared_len: usize,
}

impl SlotStore {
    pub(super) fn new(slots_per_page: usize) -> Self {
        Self { pages: Vec::new(), slots_per_page, len: 0, shared: Vec::new(), shared_len: 0 }
    }

    /// Its slots.
    pub(super) fn len(&self) -> usize {
        self.shared_len + self.len
    }

    /// The pages that it would take without sharing.
    pub(super) fn pages(&self) -> usize {
        self.len().div_ceil(self.slots_per_page)
    }

    /// Adds a slot from the prefix cache, before any of its own.
    pub(super) fn adopt(&mut self, slot: KvSlot, context: &DecoderContext) {
        if self.shared.last().is_none_or(|page| page.number != slot.page()) {
            self.shared.push(context.share_page(slot.page()));
        }
        self.shared_len += 1;
    }

    /// A new slot.
    pub(super) async fn push(&mut self, context: &DecoderContext) -> KvSlot {
        if self.len == self.pages.len() * self.slots_per_page {
            self.pages.push(context.allocate_page().await);
        }
        self.len += 1;
        KvSlot::new(self.pages[self.pages.len() - 1].number, (self.len - 1) % self.slots_per_page)
    }

    /// Keeps the first `len` slots, which are none or include the shared ones, and
    /// gives back the pages that hold none of them.
    pub(super) fn truncate(&mut self, len: usize) {
        if len == 0 {
            self.shared.clear();
            self.shared_len = 0;
        }
        self.len = self.len.min(len - self.shared_len);
        self.pages.truncate(self.len.div_ceil(self.slots_per_page));
    }
}

/// What attention sees, and the memory behind it. A position is not a slot: `keys` may skip a
/// token, or name a slot in another plane's store.
pub(super) struct Plane {
    pub(super) kv_slots: Vec<KvSlot>,
    pub(super) store: SlotStore,
}

impl Plane {
    pub(super) fn new(slots_per_page: usize) -> Self {
        Self { kv_slots: Vec::new(), store: SlotStore::new(slots_per_page) }
    }

    /// Gives the plane an entry of its own for each of the first `len` positions.
    pub(super) async fn extend_to(&mut self, len: usize, context: &DecoderContext) {
        while self.kv_slots.len() < len {
            let slot = self.store.push(context).await;
            self.kv_slots.push(slot);
        }
    }

    /// Forgets the positions from `len` on, in a plane with an entry of its own for each.
    pub(super) fn truncate(&mut self, len: usize) {
        self.kv_slots.truncate(len);
        self.store.truncate(len);
    }
}
