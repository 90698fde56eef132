//! Engines that share a device take turns on it, one scheduler step at a time.
//!
//! The turn goes to the busy engine that has had the least time, so a model with short batches gets
//! as much of the device as one with long batches. An engine saves up no time while it is idle.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// How much more time an engine may have had than another before it gives up the device. Switching
/// is not free: it wakes a thread, and leaves the processor's caches cold.
const MAX_LEAD: Duration = Duration::from_millis(2);

/// A lock on the device that is fair by time.
#[derive(Default)]
pub(crate) struct DeviceArbiter {
    shares: Mutex<TimeShares>,
    holder_changed: Condvar,
}

#[derive(Default)]
struct TimeShares {
    /// The time that each engine has had on the device; `None` while it is idle.
    time_used: Vec<Option<Duration>>,
    /// The engine whose turn it is.
    holder: Option<usize>,
}

impl TimeShares {
    /// The time and the index of the busy engine that has had the least time.
    fn least_served(&self) -> Option<(Duration, usize)> {
        self.time_used
            .iter()
            .enumerate()
            .filter_map(|(engine, time)| Some(((*time)?, engine)))
            .min()
    }

    /// Records that an engine has more work, after a step that took `elapsed`. If the turn was its
    /// own or nobody's, this decides whose it is next.
    fn request_turn(&mut self, engine: usize, elapsed: Duration) {
        let time_used = match self.time_used[engine] {
            Some(time_used) => time_used + elapsed,
            // An engine that was idle starts level with the least served.
            None => self.least_served().map_or(Duration::ZERO, |(time, _)| time),
        };
        self.time_used[engine] = Some(time_used);
        if self.holder.is_none_or(|holder| holder == engine) {
            let far_behind = self.least_served().filter(|&(least, _)| time_used > least + MAX_LEAD);
            self.holder = Some(far_behind.map_or(engine, |(_, other)| other));
        }
    }

    fn mark_idle(&mut self, engine: usize) {
        self.time_used[engine] = None;
        if self.holder == Some(engine) {
            self.holder = self.least_served().map(|(_, other)| other);
        }
    }
}

impl DeviceArbiter {
    /// Adds an engine, which starts idle.
    pub(crate) fn register(self: &Arc<Self>) -> DeviceShare {
        let mut shares = self.lock();
        let engine = shares.time_used.len();
        shares.time_used.push(None);
        DeviceShare { arbiter: Arc::clone(self), engine, step_began: Instant::now() }
    }

    fn lock(&self) -> MutexGuard<'_, TimeShares> {
        self.shares.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One engine's handle to the [`DeviceArbiter`].
pub(crate) struct DeviceShare {
    arbiter: Arc<DeviceArbiter>,
    engine: usize,
    step_began: Instant,
}

impl DeviceShare {
    /// Waits until the engine may take a step.
    pub(crate) fn wait_for_turn(&mut self) {
        let mut shares = self.arbiter.lock();
        shares.request_turn(self.engine, self.step_began.elapsed());
        if shares.holder != Some(self.engine) {
            let holder_changed = &self.arbiter.holder_changed;
            holder_changed.notify_all();
            drop(holder_changed.wait_while(shares, |shares| shares.holder != Some(self.engine)));
        }
        self.step_began = Instant::now();
    }

    /// Lets the other engines go on while this one is idle.
    pub(crate) fn mark_idle(&self) {
        self.arbiter.lock().mark_idle(self.engine);
        self.arbiter.holder_changed.notify_all();
    }
}

impl Drop for DeviceShare {
    fn drop(&mut self) {
        self.mark_idle();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds that each engine gets of the next ten seconds, given the length of its
    /// steps.
    fn simulate<const N: usize>(shares: &mut TimeShares, step_millis: [u64; N]) -> [u64; N] {
        let mut totals = [0; N];
        while totals.iter().sum::<u64>() < 10_000 {
            let engine = shares.holder.unwrap();
            totals[engine] += step_millis[engine];
            shares.request_turn(engine, Duration::from_millis(step_millis[engine]));
        }
        totals
    }

    #[test]
    fn busy_engines_get_equal_time_whatever_their_batches_and_their_past() {
        let step_millis = [1, 100, 7];
        let mut shares = TimeShares { time_used: vec![None; 3], holder: None };
        shares.request_turn(0, Duration::ZERO);
        assert_eq!(simulate(&mut shares, step_millis), [10_000, 0, 0]);

        shares.request_turn(1, Duration::ZERO);
        shares.request_turn(2, Duration::ZERO);
        let totals = simulate(&mut shares, step_millis);
        assert!(totals.iter().all(|total| total.abs_diff(3333) <= 100), "{totals:?}");

        shares.mark_idle(0);
        shares.mark_idle(1);
        assert_eq!(simulate(&mut shares, step_millis), [0, 0, 10_003]);
    }
}
