//! Admission by cost. Requests of similar cost form a *tier*, and queue apart from the others.
//!
//! A long prompt, a beam search or a solver's search may cost thousands of times what a cheap request
//! does, so in a single queue a few of them would hold up everyone. Instead each tier gets its own
//! allowance of rows. And the *costly* tiers, which are all but tier 0, leave half of `max_num_seqs`,
//! of the KV pool and of the activation memory to cheaper ones. That costs little throughput, because
//! a few costly requests fill every batch.

use std::collections::BTreeMap;

use super::Scheduler;
use super::context::ScheduledRequest;

/// Amounts of the three things that requests hold: places among `max_num_seqs`, KV pages, and bytes
/// of the rows that they keep on the device.
type Resources = [u64; 3];

/// Whether a request may join the running ones, as far as its tier goes.
pub(super) enum TierRoom {
    Enough,
    /// The request must wait for others of its tier, which are running.
    TakenByOwnTier,
    /// No request of its tier is running, so it waits for those of other costly tiers.
    TakenByOtherTiers,
}

/// What the running requests of each tier use.
pub(super) struct TierUsage {
    /// The queued rows in passes that have more than one row.
    queued_rows: BTreeMap<u32, usize>,
    /// What each costly tier holds, if it has a running request.
    held: BTreeMap<u32, Resources>,
}

impl TierUsage {
    pub(super) fn count(scheduler: &Scheduler) -> Self {
        let mut held = BTreeMap::<u32, Resources>::new();
        for task in &scheduler.running {
            let tier = task.cost_tier();
            if tier > 0 {
                let needs = needs_of(task.context.request(), scheduler);
                for (held, need) in held.entry(tier).or_default().iter_mut().zip(needs) {
                    *held += need;
                }
            }
        }
        let mut queued_rows = BTreeMap::new();
        for (task_id, rows) in scheduler.queue.multi_row_passes() {
            if let Some(index) = scheduler.index_of(task_id) {
                // A long pass counts as one batch at most, since other passes share its batches or
                // run between its chunks.
                let tier = scheduler.running[index].cost_tier();
                *queued_rows.entry(tier).or_default() += rows.min(scheduler.limits.row_budget);
            }
        }
        Self { queued_rows, held }
    }

    pub(super) fn room_for(&self, request: &ScheduledRequest, scheduler: &Scheduler) -> TierRoom {
        let tier = request.cost_tier.get();
        // Rows beyond two batches' worth would only wait, and hold memory while they do.
        if self.queued_rows.get(&tier).is_some_and(|&rows| rows >= 2 * scheduler.limits.row_budget)
        {
            return TierRoom::TakenByOwnTier;
        }
        // One costly request may always run, however large it is.
        if tier == 0 || self.held.is_empty() || self.leaves_half(request, scheduler) {
            TierRoom::Enough
        } else if self.held.contains_key(&tier) {
            TierRoom::TakenByOwnTier
        } else {
            TierRoom::TakenByOtherTiers
        }
    }

    /// Whether the costly tiers up to that of `request` would hold at most half of what the higher
    /// tiers leave. So a crowd in one tier leaves room for every tier below it.
    fn leaves_half(&self, request: &ScheduledRequest, scheduler: &Scheduler) -> bool {
        let tier = request.cost_tier.get();
        let needs = needs_of(request, scheduler);
        let totals: Resources = [
            scheduler.max_num_seqs as u64,
            scheduler.pool.num_pages() as u64,
            scheduler.activation_limit,
        ];
        (0..totals.len()).all(|resource| {
            let amount = |(_, held): (_, &Resources)| held[resource];
            let up_to_own: u64 = self.held.range(..=tier).map(amount).sum();
            let higher: u64 = self.held.range(tier + 1..).map(amount).sum();
            up_to_own + needs[resource] <= totals[resource].saturating_sub(higher) / 2
        })
    }
}

fn needs_of(request: &ScheduledRequest, scheduler: &Scheduler) -> Resources {
    let activation_bytes = scheduler.activation_sizes.kept_bytes(request.workload.rows_at_start);
    [1, request.pages_needed() as u64, activation_bytes]
}
