//! Sharing the device's time among running requests of different cost.
//!
//! Passes wait in *service classes*, and the classes take turns to lead a batch. The batch has a key
//! that its leader wants, and other classes' passes with that key ride along if they fit. Every class
//! gets equal time, so a cheap request gets as much as a whole crowd of costly ones, and neither
//! starves.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Among classes with an equal claim, the one that sorts first leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ServiceClass {
    /// The requests that are sending tokens, and have only cheap work left.
    Streams,
    /// The other requests of one cost tier.
    Tier(u32),
}

#[derive(Default)]
pub(super) struct ClassTimes {
    accounts: BTreeMap<ServiceClass, Account>,
    /// The least time that any class with a pass had had at the latest batch. No class counts as
    /// having had less, so a class saves up no time while it is empty.
    floor: Duration,
}

#[derive(Clone, Copy, Default)]
struct Account {
    time_used: Duration,
    /// The charge for the latest batch that the class has led.
    latest_turn: Duration,
}

impl ClassTimes {
    /// Picks the leader among the classes that have a pass: the one that will have had the least
    /// time after another turn like its latest. So a class of short batches does not wait for one
    /// long batch of every other class before it has had as much time itself.
    pub(super) fn pick_leader(&mut self, classes: &BTreeSet<ServiceClass>) -> Option<ServiceClass> {
        self.floor = classes.iter().map(|&class| self.account(class).time_used).min()?;
        classes.iter().copied().min_by_key(|&class| {
            let Account { time_used, latest_turn } = self.account(class);
            time_used.saturating_add(latest_turn)
        })
    }

    /// Charges the classes of a batch, given the time that each one's rows would have taken alone.
    ///
    /// A rider pays no more than the leader. Otherwise a prompt that has ridden along with a stream
    /// would long be unable to lead, and would wait for the stream to come to each of its stages.
    pub(super) fn charge(
        &mut self,
        leader: ServiceClass,
        times_alone: &BTreeMap<ServiceClass, Duration>,
    ) {
        let Some(&leader_time) = times_alone.get(&leader) else { return };
        for (&class, &time) in times_alone {
            let mut account = self.account(class);
            account.time_used = account.time_used.saturating_add(time.min(leader_time));
            if class == leader {
                account.latest_turn = time;
            }
            self.accounts.insert(class, account);
        }
    }

    fn account(&self, class: ServiceClass) -> Account {
        match self.accounts.get(&class) {
            Some(&account) if account.time_used >= self.floor => account,
            // The class has been empty, so its latest turn says nothing of its next.
            _ => Account { time_used: self.floor, latest_turn: Duration::ZERO },
        }
    }
}
