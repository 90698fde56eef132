//! Engines that share a device take turns on it.
//!
//! The turn goes to the busy engine that has had the least time, so a model with short batches gets
//! as much of the device as one with long batches. Being idle earns nothing.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// How far an engine may get ahead. Changing over wakes a thread and cools the caches.
const LEAD: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(crate) struct Turns {
    ledger: Mutex<Ledger>,
    changed: Condvar,
}

#[derive(Default)]
struct Ledger {
    /// The time that each engine has had; `None` while it is idle.
    used: Vec<Option<Duration>>,
    holder: Option<usize>,
}

impl Ledger {
    fn neediest(&self) -> Option<(Duration, usize)> {
        self.used.iter().enumerate().filter_map(|(seat, used)| Some(((*used)?, seat))).min()
    }

    /// Notes that an engine has work, after a step that took it `elapsed`.
    fn ask(&mut self, seat: usize, elapsed: Duration) {
        let level = self.neediest().map_or(Duration::ZERO, |(used, _)| used);
        let used = self.used[seat].map_or(level, |used| used + elapsed);
        self.used[seat] = Some(used);
        if self.holder.is_none_or(|holder| holder == seat) {
            let behind = self.neediest().filter(|&(least, _)| used > least + LEAD);
            self.holder = Some(behind.map_or(seat, |(_, other)| other));
        }
    }

    fn leave(&mut self, seat: usize) {
        self.used[seat] = None;
        if self.holder == Some(seat) {
            self.holder = self.neediest().map(|(_, other)| other);
        }
    }
}

impl Turns {
    pub(crate) fn seat(self: &Arc<Self>) -> Seat {
        let mut ledger = self.ledger();
        ledger.used.push(None);
        Seat { turns: Arc::clone(self), index: ledger.used.len() - 1, since: Instant::now() }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One engine's place among them.
pub(crate) struct Seat {
    turns: Arc<Turns>,
    index: usize,
    /// When its latest step began.
    since: Instant,
}

impl Seat {
    /// Waits until the engine may take a step.
    pub(crate) fn wait(&mut self) {
        let mut ledger = self.turns.ledger();
        ledger.ask(self.index, self.since.elapsed());
        if ledger.holder != Some(self.index) {
            self.turns.changed.notify_all();
            drop(self.turns.changed.wait_while(ledger, |ledger| ledger.holder != Some(self.index)));
        }
        self.since = Instant::now();
    }

    /// Lets the others go on while the engine is idle.
    pub(crate) fn leave(&self) {
        self.turns.ledger().leave(self.index);
        self.turns.changed.notify_all();
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.leave();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds that each engine gets in the next ten seconds, if its steps take so long.
    fn shares<const N: usize>(ledger: &mut Ledger, steps: [u64; N]) -> [u64; N] {
        let mut shares = [0; N];
        while shares.iter().sum::<u64>() < 10_000 {
            let seat = ledger.holder.unwrap();
            shares[seat] += steps[seat];
            ledger.ask(seat, Duration::from_millis(steps[seat]));
        }
        shares
    }

    #[test]
    fn busy_engines_get_equal_time_whatever_their_batches_and_their_past() {
        let (mut ledger, steps) = (Ledger { used: vec![None; 3], holder: None }, [1, 100, 7]);
        ledger.ask(0, Duration::ZERO);
        assert_eq!(shares(&mut ledger, steps), [10_000, 0, 0]);

        ledger.ask(1, Duration::ZERO);
        ledger.ask(2, Duration::ZERO);
        let even = shares(&mut ledger, steps);
        assert!(even.iter().all(|share| share.abs_diff(3333) <= 100), "{even:?}");

        ledger.leave(0);
        ledger.leave(1);
        assert_eq!(shares(&mut ledger, steps), [0, 0, 10_003]);
    }
}
