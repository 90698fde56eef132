//! Requests' accounts with the KV pool. Pages and hidden states return to it when they are dropped.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use super::block_pool::{BlockPool, FreeList};
use super::prefix::{BlockId, BlockKey, BlockScores, CacheablePrompt, TokenSlots};
use crate::Score;

pub(super) struct Pool {
    size: usize,
    /// The most idle pages to keep; `None` turns the prefix cache off.
    idle_limit: Option<usize>,
    /// Pages that admitted requests have been promised, and have not yet taken.
    promised: Cell<usize>,
    leases: Cell<usize>,
    pages: RefCell<BlockPool>,
    states: RefCell<FreeList>,
}

impl Pool {
    pub(super) fn new(size: usize, idle_limit: Option<usize>) -> Self {
        Self {
            size,
            idle_limit,
            promised: Cell::new(0),
            leases: Cell::new(0),
            pages: RefCell::default(),
            states: RefCell::default(),
        }
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    /// Pages that are held or promised.
    pub(super) fn used(&self) -> usize {
        self.pages.borrow().num_held() + self.promised.get()
    }

    pub(super) fn available(&self) -> usize {
        self.size - self.used()
    }

    pub(super) fn caches_prefixes(&self) -> bool {
        self.idle_limit.is_some()
    }

    /// How many of the prompt's tokens are in cached blocks that serve its request.
    pub(super) fn cached(&self, prefix: &CacheablePrompt) -> usize {
        self.pages.borrow().cache().matching_blocks(prefix).len() * prefix.block_len()
    }

    /// Lets go of the idle pages beyond the limit.
    pub(super) fn trim(&self) {
        self.pages.borrow_mut().trim(self.idle_limit.unwrap_or(0));
    }

    /// Sets aside `pages`, less those that the cache has of `prefix`, if `spare` more would remain.
    pub(super) fn lease(
        self: &Rc<Self>,
        pages: usize,
        spare: usize,
        prefix: Option<&CacheablePrompt>,
    ) -> Option<Reservation> {
        let block_pool = self.pages.borrow();
        let hit = prefix.map(|prefix| block_pool.cache().look_up(prefix)).unwrap_or_default();
        let shared = block_pool.cache().pages(&hit.blocks);
        // An idle page counts as available, but no longer once this request holds it.
        let num_idle = shared.iter().filter(|&&page| !block_pool.is_held(page)).count();
        let promised = pages.min(self.size).saturating_sub(shared.len());
        if promised + num_idle + spare > self.available() {
            return None;
        }
        let reused = block_pool.cache().entries(&hit.blocks);
        drop(block_pool);

        self.promised.update(|total| total + promised);
        self.leases.update(|leases| leases + 1);
        Some(Reservation {
            pool: Rc::clone(self),
            promised: Cell::new(promised),
            num_cached_tokens: Cell::new(reused.len()),
            cached_blocks: RefCell::new(hit.blocks),
            reused: Cell::new(reused),
            reused_scores: Cell::new(hit.scores),
            pinned: RefCell::new(shared.into_iter().map(|page| self.hold(page)).collect()),
        })
    }

    pub(super) fn leases(&self) -> usize {
        self.leases.get()
    }

    /// One more reference to a page.
    pub(super) fn hold(self: &Rc<Self>, number: u32) -> KvPage {
        self.pages.borrow_mut().hold(number);
        KvPage { number, pool: Rc::clone(self) }
    }

    pub(super) fn state(self: &Rc<Self>) -> DeviceState {
        DeviceState { id: self.states.borrow_mut().take(), pool: Rc::clone(self) }
    }
}

/// One request's account with the pool.
pub(super) struct Reservation {
    pub(super) pool: Rc<Pool>,
    promised: Cell<usize>,
    /// The request's first blocks, which it has found in the prefix cache or added to it.
    cached_blocks: RefCell<Vec<BlockId>>,
    pub(super) num_cached_tokens: Cell<usize>,
    /// What the prefix cache had of its prompt, until the decoder takes it.
    pub(super) reused: Cell<Vec<TokenSlots>>,
    pub(super) reused_scores: Cell<Vec<Score>>,
    /// Keeps the reused pages until the decoder holds them itself.
    pinned: RefCell<Vec<KvPage>>,
}

impl Reservation {
    pub(super) fn page(&self) -> Option<KvPage> {
        if self.promised.get() > 0 {
            self.promised.update(|pages| pages - 1);
            self.pool.promised.update(|pages| pages - 1);
        } else if self.pool.available() == 0 {
            return None;
        }
        let number = self.pool.pages.borrow_mut().take_free(self.pool.size);
        Some(self.pool.hold(number))
    }

    /// Adds to the prefix cache the whole blocks of `entries` that it has not added yet. `token_at`
    /// gives the token of each entry, and `scores` are those of the tokens from the second on.
    pub(super) fn publish(
        &self,
        prefix: &CacheablePrompt,
        token_at: impl Fn(usize) -> u32,
        entries: &[TokenSlots],
        scores: &[Score],
    ) {
        if !self.pool.caches_prefixes() {
            return;
        }
        let (mut path, block_len) = (self.cached_blocks.borrow_mut(), prefix.block_len());
        for index in path.len()..entries.len() / block_len {
            let (start, end) = (index * block_len, (index + 1) * block_len);
            let tokens = (start..end).map(&token_at).collect();
            let key = BlockKey { parent: prefix.parent(&path), tokens };
            let scored = prefix.score_key.zip(scores.get(start.saturating_sub(1)..end - 1));
            let scores = scored.map(|(score_key, scores)| BlockScores {
                score_key: Arc::clone(score_key),
                scores: scores.to_vec(),
            });
            path.push(self.pool.pages.borrow_mut().cache_block(key, &entries[start..end], scores));
            self.num_cached_tokens.set(end);
        }
    }

    pub(super) fn release_promise(&self) {
        self.pool.promised.update(|total| total - self.promised.take());
        self.pinned.take();
    }
}

impl Drop for Reservation {
    /// The scheduler drops a request's decoder first, so all of its blocks are evictable by now.
    fn drop(&mut self) {
        self.release_promise();
        self.pool.pages.borrow_mut().touch(self.cached_blocks.get_mut());
        self.pool.leases.update(|leases| leases - 1);
    }
}

/// A reference to a page of the KV pool.
pub(crate) struct KvPage {
    pub(crate) number: u32,
    pool: Rc<Pool>,
}

impl Drop for KvPage {
    fn drop(&mut self) {
        self.pool.pages.borrow_mut().release(self.number);
    }
}

/// Room on the device for the vectors of one token in flight.
pub(crate) struct DeviceState {
    pub(crate) id: u32,
    pool: Rc<Pool>,
}

impl Drop for DeviceState {
    fn drop(&mut self) {
        self.pool.states.borrow_mut().give_back(self.id);
    }
}
