//! The memory that running requests hold. Pages and hidden states return to the pool when they are
//! dropped, which is all that it takes to preempt or cancel a request.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::block_pool::{BlockPool, FreeList};
use super::prefix_cache::{BlockId, BlockKey, BlockScores, CacheablePrompt, TokenSlots};
use crate::Score;

/// An engine's KV pages and hidden states, and what it has reserved of them.
pub(crate) struct MemoryPool {
    num_pages: usize,
    /// The most pages to keep for the prefix cache alone; `None` turns the prefix cache off.
    max_idle_pages: Option<usize>,
    /// Pages that are reserved for admitted requests, which have not yet allocated them.
    num_reserved_pages: Cell<usize>,
    num_reservations: Cell<usize>,
    block_pool: RefCell<BlockPool>,
    state_ids: RefCell<FreeList>,
}

impl MemoryPool {
    pub(crate) fn new(num_pages: usize, max_idle_pages: Option<usize>) -> Self {
        Self {
            num_pages,
            max_idle_pages,
            num_reserved_pages: Cell::new(0),
            num_reservations: Cell::new(0),
            block_pool: RefCell::default(),
            state_ids: RefCell::default(),
        }
    }

    pub(crate) fn num_pages(&self) -> usize {
        self.num_pages
    }

    /// Pages that are held or reserved.
    pub(crate) fn num_used_pages(&self) -> usize {
        self.block_pool.borrow().num_held() + self.num_reserved_pages.get()
    }

    /// Pages that have ever been allocated, which are those with the lowest numbers.
    pub(crate) fn num_pages_ever_used(&self) -> usize {
        self.block_pool.borrow().num_ever_used()
    }

    pub(crate) fn num_available_pages(&self) -> usize {
        self.num_pages - self.num_used_pages()
    }

    /// Each running request has one reservation.
    pub(crate) fn num_reservations(&self) -> usize {
        self.num_reservations.get()
    }

    /// The hidden states that requests hold.
    #[cfg(test)]
    pub(crate) fn num_held_states(&self) -> usize {
        self.state_ids.borrow().num_taken()
    }

    pub(crate) fn caches_prefixes(&self) -> bool {
        self.max_idle_pages.is_some()
    }

    /// How many of the prompt's first tokens are in cached blocks that match its keys.
    pub(crate) fn num_cached_tokens(&self, prompt: &CacheablePrompt) -> usize {
        self.block_pool.borrow().cache().matching_blocks(prompt).len() * prompt.block_len()
    }

    /// Evicts cached blocks until the prefix cache is within its size.
    pub(crate) fn trim_prefix_cache(&self) {
        self.block_pool.borrow_mut().trim(self.max_idle_pages.unwrap_or(0));
    }

    /// Reserves `pages_needed`, less the pages that the prefix cache has of `prompt`. Returns
    /// `None` unless `headroom` more pages would still be available.
    pub(crate) fn reserve(
        self: &Rc<Self>,
        pages_needed: usize,
        headroom: usize,
        prompt: Option<&CacheablePrompt>,
    ) -> Option<Reservation> {
        let block_pool = self.block_pool.borrow();
        let hit = prompt.map(|prompt| block_pool.cache().look_up(prompt)).unwrap_or_default();
        let hit_pages = block_pool.cache().pages(&hit.blocks);
        // An idle page counts as available, but no longer once this request holds it.
        let num_idle = hit_pages.iter().filter(|&&page| !block_pool.is_held(page)).count();
        let num_reserved = pages_needed.min(self.num_pages).saturating_sub(hit_pages.len());
        if num_reserved + num_idle + headroom > self.num_available_pages() {
            return None;
        }
        let reused_slots = block_pool.cache().entries(&hit.blocks);
        drop(block_pool);

        self.num_reserved_pages.update(|total| total + num_reserved);
        self.num_reservations.update(|count| count + 1);
        Some(Reservation {
            pool: Rc::clone(self),
            num_reserved_pages: Cell::new(num_reserved),
            num_cached_tokens: Cell::new(reused_slots.len()),
            cached_blocks: RefCell::new(hit.blocks),
            reused_slots: Cell::new(reused_slots),
            reused_scores: Cell::new(hit.scores),
            pinned_pages: RefCell::new(hit_pages.into_iter().map(|page| self.hold(page)).collect()),
        })
    }

    /// Takes one more reference to a page.
    pub(crate) fn hold(self: &Rc<Self>, number: u32) -> KvPage {
        self.block_pool.borrow_mut().hold(number);
        KvPage { number, pool: Rc::clone(self) }
    }

    pub(crate) fn allocate_state(self: &Rc<Self>) -> DeviceState {
        DeviceState { id: self.state_ids.borrow_mut().take(), pool: Rc::clone(self) }
    }
}

/// What a request was given at admission: reserved pages, and its hit in the prefix cache.
pub(crate) struct Reservation {
    pub(crate) pool: Rc<MemoryPool>,
    num_reserved_pages: Cell<usize>,
    /// The request's first blocks, which it has found in the prefix cache or added to it.
    cached_blocks: RefCell<Vec<BlockId>>,
    /// The tokens in `cached_blocks`.
    pub(crate) num_cached_tokens: Cell<usize>,
    /// The slots and the scores of the prefix-cache hit, until the decoder takes them.
    pub(crate) reused_slots: Cell<Vec<TokenSlots>>,
    pub(crate) reused_scores: Cell<Vec<Score>>,
    /// Keeps the hit's pages from being evicted until the decoder holds them itself.
    pinned_pages: RefCell<Vec<KvPage>>,
}

impl Reservation {
    /// One of the reserved pages, or else any available page. `None` if the pool has run out.
    pub(crate) fn try_allocate_page(&self) -> Option<KvPage> {
        if self.num_reserved_pages.get() > 0 {
            self.num_reserved_pages.update(|pages| pages - 1);
            self.pool.num_reserved_pages.update(|pages| pages - 1);
        } else if self.pool.num_available_pages() == 0 {
            return None;
        }
        let number = self.pool.block_pool.borrow_mut().take_free(self.pool.num_pages);
        Some(self.pool.hold(number))
    }

    /// Adds the whole blocks of `entries` to the prefix cache, but for those that it has added
    /// before. `token_at` gives the token at a position, and `scores` begin at the second token.
    pub(crate) fn publish(
        &self,
        prompt: &CacheablePrompt,
        token_at: impl Fn(usize) -> u32,
        entries: &[TokenSlots],
        scores: &[Score],
    ) {
        if !self.pool.caches_prefixes() {
            return;
        }
        let mut cached_blocks = self.cached_blocks.borrow_mut();
        let block_len = prompt.block_len();
        for index in cached_blocks.len()..entries.len() / block_len {
            let (start, end) = (index * block_len, (index + 1) * block_len);
            let tokens = (start..end).map(&token_at).collect();
            let key = BlockKey { parent: prompt.parent(&cached_blocks), tokens };
            // The score of the token at position `p` is `scores[p - 1]`.
            let block_scores = scores.get(start.saturating_sub(1)..end - 1);
            let block_scores = (prompt.score_key.zip(block_scores))
                .map(|(score_key, scores)| BlockScores { score_key, scores: scores.to_vec() });
            let mut block_pool = self.pool.block_pool.borrow_mut();
            cached_blocks.push(block_pool.cache_block(key, &entries[start..end], block_scores));
            self.num_cached_tokens.set(end);
        }
    }

    /// Gives back the reserved pages that the request has not allocated, and unpins the hit's.
    pub(crate) fn release(&self) {
        self.pool.num_reserved_pages.update(|total| total - self.num_reserved_pages.take());
        self.pinned_pages.take();
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.release();
        // The scheduler drops a request's decoder first, so its blocks are evictable by now.
        self.pool.block_pool.borrow_mut().touch(self.cached_blocks.get_mut());
        self.pool.num_reservations.update(|count| count - 1);
    }
}

/// A counted reference to a page of the KV pool.
pub(crate) struct KvPage {
    pub(super) number: u32,
    pool: Rc<MemoryPool>,
}

impl Drop for KvPage {
    fn drop(&mut self) {
        self.pool.block_pool.borrow_mut().release(self.number);
    }
}

/// Room on the device for the hidden state of one token, which lasts from pass to pass.
pub(crate) struct DeviceState {
    pub(crate) id: u32,
    pool: Rc<MemoryPool>,
}

impl Drop for DeviceState {
    fn drop(&mut self) {
        self.pool.state_ids.borrow_mut().give_back(self.id);
    }
}
