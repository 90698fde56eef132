//! Finding the request that has made a batch fail.
//!
//! A pass changes its rows in place, so one that has half run cannot simply be run again. Instead
//! every request of the failed batch is a *suspect*. It restarts as after a preemption, which gives
//! the same answer, and its passes share no batch with another request's. A request fails only when
//! a batch of its own passes does.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Scheduler;

/// Why a request's passes run alone, and until when.
pub(super) struct Suspicion {
    /// The suspects of one batch share this. It is set once one of them has failed alone.
    culprit_is_found: Arc<AtomicBool>,
    /// The tokens that the request had committed when the batch failed.
    num_committed_tokens: usize,
}

impl Suspicion {
    /// A suspect is cleared when the culprit is found, or when it has itself got past the point of
    /// the failure. The second rule matters if the failure never comes again.
    pub(super) fn holds(&self, num_committed_tokens: usize) -> bool {
        !self.culprit_is_found.load(Relaxed) && num_committed_tokens <= self.num_committed_tokens
    }
}

impl Scheduler {
    /// Deals with a batch that has failed, and had passes of these tasks.
    pub(super) fn isolate_failure(&mut self, mut task_ids: Vec<u64>, cause: String) {
        task_ids.sort_unstable();
        task_ids.dedup();
        if let [task_id] = task_ids[..] {
            if let Some(index) = self.index_of(task_id)
                && let Some(suspicion) = self.running[index].context.request().suspicion.take()
            {
                suspicion.culprit_is_found.store(true, Relaxed);
            }
            return self.finish(task_id, Err(cause));
        }
        tracing::warn!(
            "a batch failed, so its {} requests run again alone: {cause}",
            task_ids.len()
        );
        let culprit_is_found = Arc::new(AtomicBool::new(false));
        // The youngest goes back first, so that the oldest ends up at the head of the queue.
        for task_id in task_ids.into_iter().rev() {
            let Some(index) = self.index_of(task_id) else { continue };
            let request = self.remove(index);
            request.suspicion.replace(Some(Suspicion {
                culprit_is_found: Arc::clone(&culprit_is_found),
                num_committed_tokens: request.num_committed_tokens(),
            }));
            self.requeue(request);
        }
    }
}
