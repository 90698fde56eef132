//! Admission by cost. Requests of similar cost form a *tier*, and wait only for each other.
//!
//! A solver's search may cost thousands of times what an ordinary request does, so in a single
//! queue a few searches would hold up everyone for hours. Instead each tier gets its own allowance
//! of rows, and the costly tiers together leave half of `max_num_seqs` and half of the KV pool to
//! tier 0.

use std::collections::BTreeMap;

use super::Scheduler;
use super::context::ScheduledRequest;

/// What the running requests of each tier use, during one scan of the waiting queue.
#[derive(Default)]
pub(super) struct TierUsage {
    /// For each tier, the queued rows in passes that have more than one row.
    queued_rows: BTreeMap<u32, usize>,
    /// The running requests above tier 0, and the pages that they need.
    num_costly_requests: usize,
    num_costly_pages: usize,
    /// True once the scan has met a costly request that does not fit. No costly request behind that
    /// one is admitted, because small ones could otherwise starve it.
    costly_tiers_blocked: bool,
}

impl TierUsage {
    /// Counts what the running requests use. Call it again after each admission.
    pub(super) fn recount(&mut self, scheduler: &Scheduler) {
        let requests = scheduler.running.iter().map(|task| task.context.request());
        let costly = requests.filter(|request| request.cost_tier > 0);
        self.num_costly_requests = costly.clone().count();
        self.num_costly_pages = costly.map(|request| request.pages_needed()).sum();
        self.queued_rows.clear();
        for (task_id, rows) in scheduler.queue.multi_row_passes() {
            if let Some(index) = scheduler.index_of(task_id) {
                let tier = scheduler.running[index].context.request().cost_tier;
                // A long pass counts as one batch at most, since other passes share its batches or
                // run between its chunks.
                *self.queued_rows.entry(tier).or_default() += rows.min(scheduler.row_budget);
            }
        }
    }

    /// Whether the tier of `request`, the next in the waiting queue, has room for it.
    pub(super) fn admits(&mut self, request: &ScheduledRequest, scheduler: &Scheduler) -> bool {
        // Rows beyond two batches' worth would only wait, and hold memory while they do.
        let queued_rows = self.queued_rows.get(&request.cost_tier);
        if queued_rows.is_some_and(|&rows| rows >= 2 * scheduler.row_budget) {
            return false;
        }
        if request.cost_tier == 0 {
            return true;
        }
        let exceeds_half = self.num_costly_requests >= scheduler.max_num_seqs / 2
            || self.num_costly_pages + request.pages_needed() > scheduler.pool.num_pages() / 2;
        // One costly request may always run, however large it is.
        self.costly_tiers_blocked |= exceeds_half && self.num_costly_requests > 0;
        !self.costly_tiers_blocked
    }
}
