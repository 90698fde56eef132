//! Keeps the number of connections, on all ports together, below a cap.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::activity::SharedActivity;

/// How long a new connection waits for an evicted one to close, before it evicts another.
const EVICTION_INTERVAL: Duration = Duration::from_millis(10);

pub(super) struct ConnectionTable {
    free_slots: Arc<Semaphore>,
    connections: Mutex<HashMap<u64, Arc<SharedActivity>>>,
    next_id: AtomicU64,
}

/// A connection's place in the table, which it gives up when this is dropped.
pub(super) struct ConnectionSlot {
    pub(super) activity: Arc<SharedActivity>,
    table: Arc<ConnectionTable>,
    id: u64,
    _permit: OwnedSemaphorePermit,
}

impl ConnectionTable {
    pub(super) fn new(max_connections: usize) -> Self {
        Self {
            free_slots: Semaphore::new(max_connections).into(),
            connections: Mutex::default(),
            next_id: AtomicU64::new(0),
        }
    }

    /// Waits for a slot. While there is none, it evicts the connections that will be missed least.
    pub(super) async fn insert(self: &Arc<Self>) -> ConnectionSlot {
        let permit = loop {
            if self.free_slots.available_permits() == 0 {
                self.evict_one();
            }
            let acquire = self.free_slots.clone().acquire_owned();
            if let Ok(Ok(permit)) = timeout(EVICTION_INTERVAL, acquire).await {
                break permit;
            }
        };
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let activity = Arc::new(SharedActivity::new());
        self.connections().insert(id, activity.clone());
        ConnectionSlot { activity, table: self.clone(), id, _permit: permit }
    }

    /// Tells the connection of the lowest rank to close, if any may be evicted.
    pub(super) fn evict_one(&self) {
        let connections = self.connections();
        let ranked = connections
            .values()
            .filter_map(|activity| Some((activity.lock().eviction_rank()?, activity)));
        if let Some(((reason, _), activity)) = ranked.min_by_key(|&(rank, _)| rank) {
            activity.lock().eviction = Some(reason);
            activity.wake_connection();
        }
    }

    /// Whether any connection has yet to deliver the reply to a request that was admitted.
    pub(super) fn owes_replies(&self) -> bool {
        self.connections().values().any(|activity| activity.lock().owes_replies())
    }

    fn connections(&self) -> MutexGuard<'_, HashMap<u64, Arc<SharedActivity>>> {
        self.connections.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.table.connections().remove(&self.id);
    }
}
