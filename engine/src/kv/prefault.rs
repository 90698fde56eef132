//! Choosing KV pages to fault in while the engine is idle.
//!
//! On a CPU the pool takes memory only as its pages are first written, and that first write is slow:
//! in a virtual machine it can add a sixth to a prefill. Finished sequences keep their pages, so until
//! the pool has filled, every request would pay for that. Between bursts of requests, the engine
//! therefore touches as many fresh pages as the last burst took.

/// The most memory to take ahead of need.
const MAX_BYTES_AHEAD: u64 = 512 << 20;
/// The most pages to take ahead of need. Small pages fault in quickly when they are needed.
const MAX_PAGES_AHEAD: usize = 2048;

/// Pages are numbered in the order of their first use, so counts of pages say it all.
pub(crate) struct Prefaulter {
    max_pages_ahead: usize,
    /// Past this many pages, the prefix cache no longer makes the pool grow.
    max_pages: usize,
    /// The pages that had ever been used at the last call.
    num_used: usize,
    next_page: usize,
    end_page: usize,
}

impl Prefaulter {
    pub(crate) fn new(page_bytes: u64, prefix_cache_pages: Option<usize>) -> Self {
        Self {
            max_pages_ahead: MAX_PAGES_AHEAD.min((MAX_BYTES_AHEAD / page_bytes) as usize),
            max_pages: prefix_cache_pages.unwrap_or(0),
            num_used: 0,
            next_page: 0,
            end_page: 0,
        }
    }

    /// The next page to touch, given how many pages have ever been used. It is never one of those.
    pub(crate) fn next_page(&mut self, num_used: usize) -> Option<u32> {
        let growth = num_used - self.num_used;
        let wanted = num_used + growth.min(self.max_pages_ahead);
        self.num_used = num_used;
        self.end_page = self.end_page.max(wanted.min(self.max_pages));
        self.next_page = self.next_page.max(num_used);
        if self.next_page >= self.end_page {
            return None;
        }
        self.next_page += 1;
        Some(self.next_page as u32 - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn touched(prefaulter: &mut Prefaulter, num_used: usize) -> Vec<u32> {
        std::iter::from_fn(|| prefaulter.next_page(num_used)).collect()
    }

    #[test]
    fn it_stays_one_burst_ahead_within_its_limits() {
        // It may be 4 pages ahead, in a prefix cache of 20.
        let mut prefaulter = Prefaulter::new(MAX_BYTES_AHEAD / 4, Some(20));
        assert!(touched(&mut prefaulter, 0).is_empty());
        assert_eq!(touched(&mut prefaulter, 3), [3, 4, 5]);
        assert!(touched(&mut prefaulter, 4).is_empty());
        assert_eq!(touched(&mut prefaulter, 12), [12, 13, 14, 15]);
        assert_eq!(touched(&mut prefaulter, 18), [18, 19]);
        assert!(touched(&mut prefaulter, 25).is_empty());
    }

    #[test]
    fn a_page_that_came_into_use_meanwhile_is_left_alone() {
        let mut prefaulter = Prefaulter::new(1, Some(100));
        assert_eq!(prefaulter.next_page(4), Some(4));
        assert_eq!(touched(&mut prefaulter, 6), [6, 7]);
    }

    #[test]
    fn without_a_prefix_cache_pages_are_reused_and_none_is_touched() {
        assert!(touched(&mut Prefaulter::new(1, None), 8).is_empty());
    }
}
