//! Who holds which KV pages and hidden states. Both return to the pool when they are dropped.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::prefix::{BLOCK, Entries, Prefix, Trie, pages_of};

/// Hands out numbers, reusing the latest first, so that memory never touched stays untouched.
#[derive(Default)]
struct Numbers {
    issued: u32,
    returned: Vec<u32>,
}

impl Numbers {
    fn take(&mut self) -> u32 {
        self.returned.pop().unwrap_or_else(|| {
            self.issued += 1;
            self.issued - 1
        })
    }
}

/// Who refers to a page. One that only cached blocks refer to is idle, and as good as free.
#[derive(Clone, Copy, Default)]
struct Holders {
    requests: u32,
    blocks: u32,
}

#[derive(Default)]
struct Ledger {
    numbers: Numbers,
    holders: Vec<Holders>,
    held: usize,
    idle: usize,
    trie: Trie,
}

impl Ledger {
    fn change(&mut self, page: u32, change: impl FnOnce(&mut Holders)) {
        let class = |h: Holders| {
            (usize::from(h.requests > 0), usize::from(h.requests == 0 && h.blocks > 0))
        };
        let holders = &mut self.holders[page as usize];
        let before = class(*holders);
        change(holders);
        let after = class(*holders);
        (self.held, self.idle) = (self.held + after.0 - before.0, self.idle + after.1 - before.1);
        if after == (0, 0) {
            self.numbers.returned.push(page);
        }
    }

    fn trim(&mut self, idle: usize) {
        while self.idle > idle {
            let Some(pages) = self.trie.evict(|page| self.holders[page as usize].requests == 0)
            else {
                return;
            };
            pages.into_iter().for_each(|page| self.change(page, |holders| holders.blocks -= 1));
        }
    }

    /// A page that nobody refers to, given that fewer than `size` are held.
    fn take(&mut self, size: usize) -> u32 {
        self.trim(size - self.held - 1);
        let page = self.numbers.take();
        self.holders.resize(self.numbers.issued as usize, Holders::default());
        page
    }
}

pub(super) struct Pool {
    size: usize,
    /// The most idle pages to keep; `None` turns the prefix cache off.
    idle_limit: Option<usize>,
    promised: Cell<usize>,
    leases: Cell<usize>,
    ledger: RefCell<Ledger>,
    states: RefCell<Numbers>,
}

impl Pool {
    pub(super) fn new(size: usize, idle_limit: Option<usize>) -> Self {
        let (promised, leases, ledger, states) = Default::default();
        Self { size, idle_limit, promised, leases, ledger, states }
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    /// Pages that are held or promised.
    pub(super) fn used(&self) -> usize {
        self.ledger.borrow().held + self.promised.get()
    }

    pub(super) fn available(&self) -> usize {
        self.size - self.used()
    }

    pub(super) fn caches_prefixes(&self) -> bool {
        self.idle_limit.is_some()
    }

    /// How many of the prompt's tokens are in cached blocks.
    pub(super) fn cached(&self, prefix: &Prefix) -> usize {
        self.ledger.borrow().trie.find(prefix).count()
    }

    pub(super) fn publish(&self, prefix: &Prefix, entries: &[Entries]) {
        if self.caches_prefixes() {
            let Ledger { trie, holders, .. } = &mut *self.ledger.borrow_mut();
            // The caller holds these pages, so none of them becomes idle.
            trie.insert(prefix, entries, |page| holders[page as usize].blocks += 1);
        }
    }

    /// Lets go of the idle pages beyond the limit.
    pub(super) fn trim(&self) {
        self.ledger.borrow_mut().trim(self.idle_limit.unwrap_or(0));
    }

    /// Sets aside `pages`, less those that the cache has of `prefix`, if `spare` more would remain.
    pub(super) fn lease(
        self: &Rc<Self>,
        pages: usize,
        spare: usize,
        prefix: Option<&Prefix>,
    ) -> Option<Lease> {
        let mut reused = Vec::new();
        if let Some(prefix) = prefix {
            reused.extend(
                self.ledger
                    .borrow()
                    .trie
                    .find(prefix)
                    .take(prefix.reusable / BLOCK * BLOCK)
                    .cloned(),
            );
            reused.truncate(reused.len() / prefix.stride * prefix.stride);
        }
        let shared = pages_of(&reused);
        let woken = shared
            .iter()
            .filter(|&&page| self.ledger.borrow().holders[page as usize].requests == 0)
            .count();
        let promised = pages.min(self.size).saturating_sub(shared.len());
        if promised + woken + spare > self.available() {
            return None;
        }
        self.promised.update(|total| total + promised);
        self.leases.update(|leases| leases + 1);
        let pinned = RefCell::new(shared.into_iter().map(|page| self.hold(page)).collect());
        Some(Lease {
            pool: Rc::clone(self),
            promised: Cell::new(promised),
            reused: Cell::new(reused),
            pinned,
        })
    }

    pub(super) fn leases(&self) -> usize {
        self.leases.get()
    }

    /// One more reference to a page.
    pub(super) fn hold(self: &Rc<Self>, number: u32) -> Page {
        self.ledger.borrow_mut().change(number, |holders| holders.requests += 1);
        Page { number, pool: Rc::clone(self) }
    }

    pub(super) fn state(self: &Rc<Self>) -> State {
        State { number: self.states.borrow_mut().take(), pool: Rc::clone(self) }
    }
}

/// One request's account with the pool.
pub(super) struct Lease {
    pub(super) pool: Rc<Pool>,
    promised: Cell<usize>,
    /// What the prefix cache had of its prompt.
    pub(super) reused: Cell<Vec<Entries>>,
    /// Keeps those pages until the decoder holds them itself.
    pinned: RefCell<Vec<Page>>,
}

impl Lease {
    pub(super) fn page(&self) -> Option<Page> {
        if self.promised.get() > 0 {
            [&self.promised, &self.pool.promised]
                .iter()
                .for_each(|pages| pages.update(|pages| pages - 1));
        } else if self.pool.available() == 0 {
            return None;
        }
        let number = self.pool.ledger.borrow_mut().take(self.pool.size);
        Some(self.pool.hold(number))
    }

    pub(super) fn release_promise(&self) {
        self.pool.promised.update(|total| total - self.promised.take());
        self.pinned.take();
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.release_promise();
        self.pool.leases.update(|leases| leases - 1);
    }
}

/// A reference to a page of the KV pool.
pub(crate) struct Page {
    pub(crate) number: u32,
    pool: Rc<Pool>,
}

impl Drop for Page {
    fn drop(&mut self) {
        self.pool.ledger.borrow_mut().change(self.number, |holders| holders.requests -= 1);
    }
}

/// Room on the device for the vectors of one token in flight.
pub(crate) struct State {
    pub(crate) number: u32,
    pool: Rc<Pool>,
}

impl Drop for State {
    fn drop(&mut self) {
        self.pool.states.borrow_mut().returned.push(self.number);
    }
}
