//! One use's part of the budget, and the queues for it.
//!
//! In a single queue, a small request would wait behind every large one. If it could overtake them,
//! a large one might never get its turn. So a share is divided into *lanes*, each of which is first
//! come, first served. The widest lane takes reservations of any size, and the narrower ones take
//! only small reservations, which therefore never wait for large ones.
//!
//! One more lane has no queue. It is kept for reservations that must grow, which cannot wait.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{BudgetError, MemoryUse, ShareUsage};

/// Bytes are counted in whole units of this size, because a semaphore grants at most `u32::MAX`.
const UNIT_BYTES: usize = 1024;

/// For each lane, narrowest first: its sixteenths of the share, and how many of its largest
/// reservations it holds.
const LANE_SHAPES: [(usize, usize); 3] = [(1, 256), (2, 8), (13, 1)];

pub(super) struct Share {
    memory_use: MemoryUse,
    limit_bytes: usize,
    lanes: [Lane; LANE_SHAPES.len()],
    growth_lane: Lane,
    /// The bytes in reservations. The semaphores cannot tell, because they also hold back what they
    /// have saved up for a waiter.
    pub(super) used_bytes: AtomicUsize,
    num_waiting: AtomicUsize,
}

struct Lane {
    free_units: Arc<Semaphore>,
    largest_reservation: usize,
}

/// Some of one lane's bytes, which go back to it on drop.
pub(super) struct Room(OwnedSemaphorePermit);

impl Share {
    pub(super) fn new(memory_use: MemoryUse, limit_bytes: usize) -> Self {
        let growth_bytes = limit_bytes / 8 * memory_use.growth_eighths();
        let sixteenth = (limit_bytes - growth_bytes) / 16;
        Self {
            memory_use,
            limit_bytes,
            lanes: LANE_SHAPES.map(|(width, count)| Lane::new(width * sixteenth, count)),
            growth_lane: Lane::new(growth_bytes, 1),
            used_bytes: AtomicUsize::new(0),
            num_waiting: AtomicUsize::new(0),
        }
    }

    fn widest_lane(&self) -> &Lane {
        let [.., widest] = &self.lanes;
        widest
    }

    pub(super) fn largest_reservation(&self) -> usize {
        self.widest_lane().largest_reservation
    }

    pub(super) fn check_fits(&self, needed: usize) -> Result<(), BudgetError> {
        let most = self.largest_reservation();
        if needed > most {
            return Err(BudgetError::TooLarge { memory_use: self.memory_use, needed, most });
        }
        Ok(())
    }

    /// The lanes that take a reservation of this size, narrowest first.
    fn lanes_for(&self, bytes: usize) -> impl Iterator<Item = &Lane> {
        self.lanes.iter().filter(move |lane| bytes <= lane.largest_reservation)
    }

    /// Takes room that is free now, and for which nobody waits.
    pub(super) fn try_take(&self, bytes: usize) -> Option<Room> {
        self.lanes_for(bytes).find_map(|lane| lane.try_take(bytes))
    }

    /// Waits for room in the narrowest lane that takes this size.
    pub(super) async fn take(&self, bytes: usize) -> Room {
        let _waiter = Waiter::new(&self.num_waiting);
        let lane = self.lanes_for(bytes).next().unwrap_or(self.widest_lane());
        let permit = lane.free_units.clone().acquire_many_owned(units(bytes)).await;
        Room(permit.expect("the semaphore is never closed"))
    }

    /// Takes `extra` bytes for a reservation that will then have `total`. The lane is chosen by the
    /// total, or a large reservation could fill the narrow lanes in small steps.
    pub(super) fn take_to_grow(&self, extra: usize, total: usize) -> Result<Room, BudgetError> {
        self.check_fits(total)?;
        let mut lanes = self.lanes_for(total).chain([&self.growth_lane]);
        lanes.find_map(|lane| lane.try_take(extra)).ok_or(BudgetError::Full(self.memory_use))
    }

    pub(super) fn usage(&self) -> ShareUsage {
        ShareUsage {
            limit_bytes: self.limit_bytes,
            used_bytes: self.used_bytes.load(Relaxed),
            num_waiting: self.num_waiting.load(Relaxed),
        }
    }
}

impl Lane {
    /// A lane of `bytes` that holds at least `count` reservations.
    fn new(bytes: usize, count: usize) -> Self {
        let num_units = (bytes / UNIT_BYTES).min(u32::MAX as usize);
        Self {
            free_units: Arc::new(Semaphore::new(num_units)),
            largest_reservation: num_units / count * UNIT_BYTES,
        }
    }

    fn try_take(&self, bytes: usize) -> Option<Room> {
        self.free_units.clone().try_acquire_many_owned(units(bytes)).ok().map(Room)
    }
}

impl Room {
    pub(super) fn bytes(&self) -> usize {
        self.0.num_permits() * UNIT_BYTES
    }

    /// Gives back up to `bytes`, in whole units, and returns how many bytes that was.
    pub(super) fn release(&mut self, bytes: usize) -> usize {
        let num_units = (bytes / UNIT_BYTES).min(self.0.num_permits());
        drop(self.0.split(num_units));
        num_units * UNIT_BYTES
    }

    /// Adds `other` to this room if both are in one lane, and otherwise returns it.
    pub(super) fn absorb(&mut self, other: Self) -> Option<Self> {
        if !Arc::ptr_eq(self.0.semaphore(), other.0.semaphore()) {
            return Some(other);
        }
        self.0.merge(other.0);
        None
    }
}

fn units(bytes: usize) -> u32 {
    bytes.div_ceil(UNIT_BYTES).try_into().unwrap_or(u32::MAX)
}

/// Counts one waiter for as long as it lives, so that a cancelled wait is no longer counted.
struct Waiter<'a>(&'a AtomicUsize);

impl<'a> Waiter<'a> {
    fn new(num_waiting: &'a AtomicUsize) -> Self {
        num_waiting.fetch_add(1, Relaxed);
        Self(num_waiting)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
