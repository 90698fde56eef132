//! One sequence's keys and values in one stage, or in one loop of the core.

use gyre_kernels::KvSlot;

use super::KvPage;

/// Where a running request gets its KV pages.
pub(crate) trait PageSource {
    /// A page of the request's own. It waits while the pool has none.
    async fn allocate_page(&self) -> KvPage;

    /// A reference to a page that the prefix cache has given to the request.
    fn share_page(&self, page: u32) -> KvPage;
}

/// The memory behind a plane: slots, in pages that are allocated as they fill.
pub(crate) struct SlotStore {
    slots_per_page: usize,
    /// The first slots come from the prefix cache, in pages that other sequences may hold too.
    shared_pages: Vec<KvPage>,
    num_shared_slots: usize,
    own_pages: Vec<KvPage>,
    num_own_slots: usize,
    /// Those of the own slots that were freed while later ones were in use. They are reused first.
    holes: Vec<KvSlot>,
}

impl SlotStore {
    pub(crate) fn new(slots_per_page: usize) -> Self {
        Self {
            slots_per_page,
            shared_pages: Vec::new(),
            num_shared_slots: 0,
            own_pages: Vec::new(),
            num_own_slots: 0,
            holes: Vec::new(),
        }
    }

    /// The number of slots, shared ones included.
    pub(crate) fn len(&self) -> usize {
        self.num_shared_slots + self.num_own_slots - self.holes.len()
    }

    /// The pages that these slots would take without sharing. A request reports this number, so
    /// that a prefix-cache hit does not change its `compute`.
    pub(crate) fn pages(&self) -> usize {
        self.pages_of_first(self.len())
    }

    /// Like [`Self::pages`], for at most `len` of the slots.
    pub(crate) fn pages_of_first(&self, len: usize) -> usize {
        self.len().min(len).div_ceil(self.slots_per_page)
    }

    /// Adds a slot from the prefix cache. All such slots must come before the first [`Self::push`].
    pub(crate) fn adopt(&mut self, slot: KvSlot, source: &impl PageSource) {
        if self.shared_pages.last().is_none_or(|page| page.number != slot.page()) {
            self.shared_pages.push(source.share_page(slot.page()));
        }
        self.num_shared_slots += 1;
    }

    /// Allocates the next slot.
    pub(crate) async fn push(&mut self, source: &impl PageSource) -> KvSlot {
        if let Some(hole) = self.holes.pop() {
            return hole;
        }
        if self.num_own_slots / self.slots_per_page == self.own_pages.len() {
            self.own_pages.push(source.allocate_page().await);
        }
        self.num_own_slots += 1;
        self.own_slot(self.num_own_slots - 1)
    }

    fn own_slot(&self, index: usize) -> KvSlot {
        KvSlot::new(self.own_pages[index / self.slots_per_page].number, index % self.slots_per_page)
    }

    /// Frees one of the own slots. It need not be the last, since tokens that are in flight
    /// together do not always reach a plane in their order.
    pub(crate) fn free(&mut self, slot: KvSlot) {
        self.holes.push(slot);
        while let Some(last) = self.num_own_slots.checked_sub(1)
            && let Some(hole) = self.holes.iter().position(|&hole| hole == self.own_slot(last))
        {
            self.holes.swap_remove(hole);
            self.num_own_slots = last;
        }
        self.free_unused_pages();
    }

    /// Frees the pages beyond the last slot, which [`Self::rewind`] has kept.
    pub(crate) fn free_unused_pages(&mut self) {
        self.own_pages.truncate(self.num_own_slots.div_ceil(self.slots_per_page));
    }

    /// Keeps the first `len` slots, and frees the pages that hold none of them. `len` must be 0, or
    /// cover all the shared slots, and the store must have no holes.
    pub(crate) fn truncate(&mut self, len: usize) {
        if len == 0 {
            self.shared_pages.clear();
            self.num_shared_slots = 0;
        }
        self.rewind(len);
        self.free_unused_pages();
    }

    /// Like [`Self::truncate`], but keeps the pages, so that [`Self::push`] gives the same slots
    /// again with their entries intact. That is how a draft's slots count only once it is accepted.
    pub(crate) fn rewind(&mut self, len: usize) {
        self.num_own_slots = self.num_own_slots.min(len - self.num_shared_slots);
    }
}

/// A block table, with the memory that it owns.
pub(crate) struct Plane {
    /// The slots that attention reads, in order. A position is not an index into them: the list may
    /// skip a token, or name a slot in another plane's store.
    pub(crate) kv_slots: Vec<KvSlot>,
    pub(crate) store: SlotStore,
}

impl Plane {
    pub(crate) fn new(slots_per_page: usize) -> Self {
        Self { kv_slots: Vec::new(), store: SlotStore::new(slots_per_page) }
    }

    /// Appends a position whose entry is in the prefix cache.
    pub(crate) fn adopt(&mut self, slot: KvSlot, source: &impl PageSource) {
        self.store.adopt(slot, source);
        self.kv_slots.push(slot);
    }

    /// Allocates a slot for each position before `len` that has none yet.
    pub(crate) async fn extend_to(&mut self, len: usize, source: &impl PageSource) {
        while self.kv_slots.len() < len {
            let slot = self.store.push(source).await;
            self.kv_slots.push(slot);
        }
    }

    /// Forgets the positions from `len` on. The plane must have a slot of its own for each
    /// position.
    pub(crate) fn truncate(&mut self, len: usize) {
        self.kv_slots.truncate(len);
        self.store.truncate(len);
    }
}
