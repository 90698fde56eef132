//! Admission by cost. Requests of like cost share a *lane*, and wait only for each other.
//!
//! A search may cost thousands of times what one plain request does, so in a single queue a few
//! would hold up everyone for hours. Each lane instead gets its own allowance of rows, and the
//! costly ones together leave half of the seats and half of the pool to lane 0.

use std::collections::BTreeMap;

use super::Scheduler;
use super::context::ScheduledRequest;

/// What the running requests take.
#[derive(Default)]
pub(super) struct Lanes {
    /// By lane, in passes of more than one row.
    rows: BTreeMap<u32, usize>,
    /// Outside lane 0.
    seats: usize,
    pages: usize,
    /// A costly request waits for their half, so none behind it may take that.
    reserved: bool,
}

impl Lanes {
    /// Counts afresh, after an admission.
    pub(super) fn count(&mut self, scheduler: &Scheduler) {
        let running = &scheduler.running;
        let costly = running.iter().map(|task| task.context.job()).filter(|job| job.lane > 0);
        (self.seats, self.pages) = (costly.clone().count(), costly.map(|job| job.pages()).sum());
        self.rows.clear();
        for (id, rows) in scheduler.queue.bulk_rows() {
            if let Ok(index) = running.binary_search_by_key(&id, |task| task.id) {
                // However long a pass is, others share batches with it or run between its parts.
                let lane = running[index].context.job().lane;
                *self.rows.entry(lane).or_default() += rows.min(scheduler.budget);
            }
        }
    }

    /// Whether there is room for the next job in the queue.
    pub(super) fn admits(&mut self, job: &ScheduledRequest, scheduler: &Scheduler) -> bool {
        // Beyond two batches' worth of rows, more would only wait, and hold memory.
        if self.rows.get(&job.lane).is_some_and(|&rows| rows >= 2 * scheduler.budget) {
            return false;
        }
        if job.lane == 0 {
            return true;
        }
        let crowded = self.seats >= scheduler.max_num_seqs / 2
            || self.pages + job.pages() > scheduler.pool.size() / 2;
        self.reserved |= crowded && self.seats > 0;
        !self.reserved
    }
}
