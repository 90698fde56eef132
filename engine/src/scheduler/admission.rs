//! The waiting queue, and which of its requests start.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::Scheduler;
use super::context::ScheduledRequest;
use super::cost_tiers::{TierRoom, TierUsage};
use crate::kv::{CacheablePrompt, Reservation};

/// How many more urgent or cheaper requests may overtake a waiting one. The limit prevents
/// starvation.
const MAX_TIMES_OVERTAKEN: u32 = 64;

/// What one scan of the waiting queue has learnt from the requests that it could not admit.
#[derive(Default)]
struct Scan {
    /// The tiers in which an earlier request waits for its own tier.
    full_tiers: BTreeSet<u32>,
    /// If set, this tier and all higher ones wait behind an earlier request.
    first_closed_tier: Option<u32>,
    /// The requests that wait for room which cheaper requests may take first, each with the
    /// lowest tier that competes for that room.
    passed_over: Vec<(Rc<ScheduledRequest>, u32)>,
}

impl Scan {
    fn is_open(&self, tier: u32) -> bool {
        let is_closed = self.first_closed_tier.is_some_and(|first| tier >= first);
        !is_closed && !self.full_tiers.contains(&tier)
    }

    fn close_from(&mut self, tier: u32) {
        self.first_closed_tier = Some(self.first_closed_tier.map_or(tier, |first| first.min(tier)));
    }

    /// Lets only cheaper requests go before `request`. Once it has been overtaken too often, it also
    /// holds back its cheaper rivals for room, which are those from `first_rival_tier` on.
    fn pass_over(&mut self, request: &Rc<ScheduledRequest>, first_rival_tier: u32) {
        let is_overdue = request.times_overtaken.get() >= MAX_TIMES_OVERTAKEN;
        self.close_from(if is_overdue { first_rival_tier } else { request.cost_tier.get() });
        self.passed_over.push((Rc::clone(request), first_rival_tier));
    }
}

impl Scheduler {
    /// Queues a request ahead of the less urgent ones, but behind any that has been overtaken too
    /// often.
    pub(crate) fn enqueue(&mut self, request: ScheduledRequest) {
        let mut index = self.waiting.len();
        for other in self.waiting.iter().rev() {
            let times_overtaken = other.times_overtaken.get();
            if other.priority <= request.priority || times_overtaken >= MAX_TIMES_OVERTAKEN {
                break;
            }
            other.times_overtaken.set(times_overtaken + 1);
            index -= 1;
        }
        self.assign_cost_tier(&request);
        self.waiting.insert(index, Rc::new(request));
    }

    /// Puts a request that was running at the head of the queue.
    pub(super) fn requeue(&mut self, request: Rc<ScheduledRequest>) {
        self.assign_cost_tier(&request);
        self.waiting.push_front(request);
    }

    /// The part of a prompt that the prefix cache holds costs nothing, so the next turn of a long
    /// chat is a cheap request.
    fn assign_cost_tier(&self, request: &ScheduledRequest) {
        let prompt = request.cacheable_prompt();
        let num_cached = prompt.map_or(0, |prompt| self.pool.num_cached_tokens(&prompt));
        request
            .cost_tier
            .set(request.workload.cost_tier(num_cached, request.num_committed_tokens()));
    }

    /// Starts the waiting requests that have room, in the order of the queue.
    pub(super) fn admit(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        let mut tier_usage = TierUsage::count(self);
        let mut scan = Scan::default();
        let mut index = 0;
        while self.running.len() < self.max_num_seqs && scan.first_closed_tier != Some(0) {
            let Some(request) = self.waiting.get(index).cloned() else { return };
            let Some(reservation) = self.try_reserve(&request, &tier_usage, &mut scan) else {
                index += 1;
                continue;
            };
            for (overtaken, first_rival_tier) in &scan.passed_over {
                if request.cost_tier.get() >= *first_rival_tier {
                    overtaken.times_overtaken.update(|times| times.saturating_add(1));
                }
            }
            self.waiting.remove(index);
            self.start_task(request, reservation);
            tier_usage = TierUsage::count(self);
        }
    }

    /// Reserves the request's KV pages if it may start now. Otherwise it tells `scan` whom the request
    /// holds back.
    fn try_reserve(
        &self,
        request: &Rc<ScheduledRequest>,
        tier_usage: &TierUsage,
        scan: &mut Scan,
    ) -> Option<Reservation> {
        let tier = request.cost_tier.get();
        if !scan.is_open(tier) {
            return None;
        }
        match tier_usage.room_for(request, self) {
            TierRoom::Enough => {}
            TierRoom::TakenByOwnTier => {
                scan.full_tiers.insert(tier);
                return None;
            }
            TierRoom::TakenByOtherTiers => {
                scan.pass_over(request, 1);
                return None;
            }
        }
        let prompt = request.cacheable_prompt();
        if prompt.as_ref().is_some_and(|prompt| self.is_computing_next_block(prompt)) {
            return None;
        }
        let rows = self.activation_rows() + request.workload.rows_at_start;
        // A spare page for each running request makes it rare to admit one only to preempt it.
        let headroom = self.running.len();
        let reservation = (self.activation_sizes.bytes(rows) <= self.activation_limit)
            .then(|| self.pool.reserve(request.pages_needed(), headroom, prompt.as_ref()))
            .flatten();
        if reservation.is_none() {
            scan.pass_over(request, 0);
        }
        reservation
    }

    /// Whether a running request is computing this prompt's first uncached block. The prompt's
    /// request then waits for that block, which is how the samples of one prompt come to share it.
    fn is_computing_next_block(&self, prompt: &CacheablePrompt) -> bool {
        let block_end = self.pool.num_cached_tokens(prompt) + prompt.block_len();
        self.pool.caches_prefixes()
            && block_end <= prompt.reusable
            && self.running.iter().any(|task| task.context.will_publish(prompt, block_end))
    }
}
