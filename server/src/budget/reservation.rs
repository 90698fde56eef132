//! The guard that holds bytes of the budget.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::share::{Room, Share};
use super::{BudgetError, MemoryBudget, MemoryUse};

/// Bytes of the budget, which go back to it on drop. Keep it beside the memory that it pays for.
/// It can be resized through a shared reference, from any thread.
pub(crate) struct Reservation {
    share: Arc<Share>,
    /// At most one room in each of the share's lanes.
    rooms: Mutex<Vec<Room>>,
}

impl Reservation {
    pub(super) fn new(share: Arc<Share>, rooms: Vec<Room>) -> Self {
        share.used_bytes.fetch_add(total_bytes(&rooms), Relaxed);
        Self { share, rooms: Mutex::new(rooms) }
    }

    /// A reservation that can always grow, for work that no request has caused.
    pub(crate) fn unlimited() -> Self {
        MemoryBudget::unlimited().empty_reservation(MemoryUse::Parsing)
    }

    /// The bytes that are held, which are those asked for, rounded up to whole KiB.
    pub(crate) fn bytes(&self) -> usize {
        total_bytes(&self.rooms())
    }

    /// Makes the reservation hold at least `bytes`, if there is room now. It never waits.
    pub(crate) fn try_grow_to(&self, bytes: usize) -> Result<(), BudgetError> {
        let mut rooms = self.rooms();
        let held = total_bytes(&rooms);
        if bytes <= held {
            return Ok(());
        }
        let extra = self.share.take_to_grow(bytes - held, bytes)?;
        self.share.used_bytes.fetch_add(extra.bytes(), Relaxed);
        let unabsorbed = rooms.iter_mut().try_fold(extra, |extra, room| room.absorb(extra));
        rooms.extend(unabsorbed);
        Ok(())
    }

    /// Gives back whatever is held beyond `bytes`.
    pub(crate) fn shrink_to(&self, bytes: usize) {
        let mut rooms = self.rooms();
        let mut surplus = total_bytes(&rooms).saturating_sub(bytes);
        for room in rooms.iter_mut().rev() {
            let released = room.release(surplus);
            self.share.used_bytes.fetch_sub(released, Relaxed);
            surplus -= released;
        }
    }

    fn rooms(&self) -> MutexGuard<'_, Vec<Room>> {
        self.rooms.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

fn total_bytes(rooms: &[Room]) -> usize {
    rooms.iter().map(Room::bytes).sum()
}
