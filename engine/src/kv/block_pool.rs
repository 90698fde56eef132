//! Which KV pages are free, held by requests, or kept only by the prefix cache.

use super::prefix_cache::{BlockId, BlockKey, BlockScores, PrefixCache, TokenSlots};

/// Hands out page or state numbers. Returned numbers are reused first, so that the operating
/// system never has to back more memory than was in use at once.
#[derive(Default)]
pub(super) struct FreeList {
    num_issued: u32,
    returned: Vec<u32>,
}

impl FreeList {
    pub(super) fn take(&mut self) -> u32 {
        self.returned.pop().unwrap_or_else(|| {
            self.num_issued += 1;
            self.num_issued - 1
        })
    }

    pub(super) fn give_back(&mut self, number: u32) {
        self.returned.push(number);
    }

    #[cfg(test)]
    pub(super) fn num_taken(&self) -> usize {
        self.num_issued as usize - self.returned.len()
    }
}

/// Every page is in one of three states. It is *held* while a request refers to it, *idle* while
/// only the prefix cache does, and otherwise free. An idle page is as good as free: it is taken as
/// soon as no free page is left.
#[derive(Default)]
pub(super) struct BlockPool {
    free: FreeList,
    /// For each page that has ever been taken, how many references requests hold to it.
    ref_counts: Vec<u32>,
    num_held: usize,
    num_idle: usize,
    cache: PrefixCache,
}

impl BlockPool {
    pub(super) fn num_held(&self) -> usize {
        self.num_held
    }

    /// Pages that have ever been taken, which are those with the lowest numbers.
    pub(super) fn num_ever_used(&self) -> usize {
        self.ref_counts.len()
    }

    pub(super) fn is_held(&self, page: u32) -> bool {
        self.ref_counts[page as usize] > 0
    }

    pub(super) fn cache(&self) -> &PrefixCache {
        &self.cache
    }

    /// Takes a free page, and evicts cached blocks if there is none. Fewer than `pool_size` pages
    /// must be held, and the caller must then [hold](Self::hold) this one.
    pub(super) fn take_free(&mut self, pool_size: usize) -> u32 {
        self.trim(pool_size - self.num_held - 1);
        let page = self.free.take();
        self.ref_counts.resize(self.free.num_issued as usize, 0);
        page
    }

    pub(super) fn hold(&mut self, page: u32) {
        if !self.is_held(page) {
            self.num_held += 1;
            if self.cache.refers_to(page) {
                self.num_idle -= 1;
                self.cache.page_became_held(page);
            }
        }
        self.ref_counts[page as usize] += 1;
    }

    pub(super) fn release(&mut self, page: u32) {
        self.ref_counts[page as usize] -= 1;
        if self.is_held(page) {
            return;
        }
        self.num_held -= 1;
        if self.cache.refers_to(page) {
            self.num_idle += 1;
            self.cache.page_became_idle(page);
        } else {
            self.free.give_back(page);
        }
    }

    /// Adds a block to the prefix cache. The caller must hold all of its pages.
    pub(super) fn cache_block(
        &mut self,
        key: BlockKey,
        entries: &[TokenSlots],
        scores: Option<BlockScores>,
    ) -> BlockId {
        debug_assert!(entries.iter().flatten().all(|slot| self.is_held(slot.page())));
        let (id, forgotten) = self.cache.insert(key, entries, scores);
        self.free_unheld(forgotten);
        id
    }

    /// Marks a request's cached blocks as just used.
    pub(super) fn touch(&mut self, path: &[BlockId]) {
        self.cache.touch(path);
    }

    /// Evicts blocks until at most `max_idle` pages are idle.
    pub(super) fn trim(&mut self, max_idle: usize) {
        while self.num_idle > max_idle
            && let Some(forgotten) = self.cache.evict()
        {
            self.free_unheld(forgotten);
        }
    }

    /// Frees the pages that the cache has just `forgotten`, unless a request holds them.
    fn free_unheld(&mut self, forgotten: Vec<u32>) {
        for page in forgotten {
            if !self.is_held(page) {
                self.num_idle -= 1;
                self.free.give_back(page);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use gyre_kernels::{KvLayout, KvSlot, RngKey};

    use super::*;
    use crate::Request;
    use crate::kv::{CacheablePrompt, EntrySettings, PrefixKey};

    const BLOCK: usize = KvLayout::PAGE_SLOTS;

    /// A pool, with what each page would hold: the tokens up to the end of the block last written
    /// to it.
    #[derive(Default)]
    struct FakeDevice {
        pool: BlockPool,
        contents: HashMap<u32, Vec<u32>>,
    }

    /// The blocks and the pages of a running request.
    type RunningRequest = (Vec<BlockId>, Vec<u32>);

    impl FakeDevice {
        /// Starts a request of one page for each block. Returns it, and the blocks that it reused.
        fn start(&mut self, tokens: &[u32], size: usize) -> (RunningRequest, usize) {
            let key =
                PrefixKey::new(&Request::default(), EntrySettings::Latent { slots_per_token: 1 });
            let reusable = tokens.len() - 1;
            let prefix =
                CacheablePrompt { key: &key, tokens, reusable, stride: 1, score_key: None };
            let mut path = self.pool.cache().look_up(&prefix).blocks;
            let num_reused = path.len();
            let entries = self.pool.cache().entries(&path);
            let mut pages: Vec<_> =
                entries.iter().step_by(BLOCK).map(|slots| slots[0].page()).collect();
            for (index, &page) in pages.iter().enumerate() {
                assert_eq!(self.contents[&page], tokens[..(index + 1) * BLOCK], "a stale hit");
                self.pool.hold(page);
            }
            for (index, block) in tokens.chunks_exact(BLOCK).enumerate().skip(num_reused) {
                let page = self.pool.take_free(size);
                assert!((page as usize) < size && !self.pool.is_held(page));
                self.pool.hold(page);
                pages.push(page);
                self.contents.insert(page, tokens[..(index + 1) * BLOCK].to_vec());
                let entries: Vec<_> =
                    (0..BLOCK).map(|slot| vec![KvSlot::new(page, slot)]).collect();
                let key = BlockKey { parent: prefix.parent(&path), tokens: block.to_vec() };
                path.push(self.pool.cache_block(key, &entries, None));
            }
            ((path, pages), num_reused)
        }

        fn finish(&mut self, (path, pages): RunningRequest) {
            for page in pages {
                self.pool.release(page);
            }
            self.pool.touch(&path);
        }

        fn run(&mut self, blocks: &[u32], size: usize) -> usize {
            let (running, num_reused) = self.start(&tokens_of(blocks), size);
            self.finish(running);
            num_reused
        }
    }

    fn tokens_of(blocks: &[u32]) -> Vec<u32> {
        blocks.iter().flat_map(|&block| [block; BLOCK]).collect()
    }

    #[test]
    fn a_sequence_loses_its_last_blocks_first() {
        let mut device = FakeDevice::default();
        device.run(&[1, 2, 3, 4, 5, 6], 8);
        device.run(&[7, 8, 9, 10], 8);
        assert_eq!(device.run(&[1, 2, 3, 4, 5, 6], 8), 4);
    }

    #[test]
    fn random_requests_never_hit_a_stale_page_and_leak_none() {
        const SIZE: usize = 24;
        let rng = RngKey::new(1);
        let mut draws = 0..;
        let mut pick = |count: usize| (rng.uniform(draws.next().unwrap()) * count as f64) as usize;
        let mut device = FakeDevice::default();
        let mut running = Vec::new();
        let mut hits = 0;
        for _ in 0..3000 {
            let blocks: Vec<_> = (0..=pick(6)).map(|_| pick(3) as u32).collect();
            if device.pool.num_held() + blocks.len() <= SIZE && pick(2) == 0 {
                let (request, num_reused) = device.start(&tokens_of(&blocks), SIZE);
                running.push(request);
                hits += num_reused;
            } else if !running.is_empty() {
                device.finish(running.swap_remove(pick(running.len())));
            }
            let held: HashSet<_> = running.iter().flat_map(|(_, pages)| pages).collect();
            assert_eq!(device.pool.num_held(), held.len());
        }
        assert!(hits > 1000, "{hits}");
        for request in running {
            device.finish(request);
        }
        device.pool.trim(0);
        assert_eq!(device.pool.free.returned.len(), SIZE);
    }

    /// A search past the held blocks for each eviction would take billions of steps here.
    #[test]
    fn eviction_does_not_slow_down_behind_many_held_blocks() {
        const HELD: u32 = 50_000;
        let mut device = FakeDevice::default();
        let size = HELD as usize + 1;
        let _running: Vec<_> =
            (0..HELD).map(|block| device.start(&tokens_of(&[block]), size)).collect();
        for block in HELD..2 * HELD {
            device.run(&[block], size);
        }
        assert_eq!((device.pool.num_held, device.pool.num_idle), (HELD as usize, 1));
    }
}
