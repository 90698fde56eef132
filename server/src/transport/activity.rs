//! What is going on in one connection, and who is waiting for whom. The socket and the bodies
//! record it, and the connection's task and the connection table act on it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::delivery::Delivery;
use super::request_log::{RequestLog, RequestOutcome};

/// A connection that has been idle for less is not evicted: its request may be on its way.
const MIN_IDLE_TO_EVICT: Duration = Duration::from_millis(250);
/// How long a client must have stalled all its requests before it may be evicted.
const MIN_STALL_TO_EVICT: Duration = Duration::from_secs(5);

/// Why a connection may be closed to make room for a new one. The first reason is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum EvictionReason {
    /// The client has never sent the whole headers of a request.
    Unused,
    /// The client is between requests.
    Idle,
    /// The client neither sends the bodies of its requests nor reads their replies.
    Stalled,
}

pub(super) type ExchangeId = u64;

/// A request and its reply, from the request's headers until hyper has consumed the whole reply.
#[derive(Default)]
pub(super) struct ExchangeState {
    /// Set once there is a reply, on the routes that are logged.
    pub(super) log: Option<Arc<RequestLog>>,
    /// The task that serves the request, if it is an HTTP/2 stream.
    task: Option<AbortHandle>,
    /// Since when the request's handler has been waiting for more of the body.
    pub(super) awaiting_body_since: Option<Instant>,
    /// The bytes of the reply that hyper has been given, and has not yet written.
    unwritten_bytes: usize,
    /// Since when there have been such bytes, with none of them written.
    unwritten_since: Option<Instant>,
    /// Whether hyper has been given the whole reply.
    pub(super) is_reply_complete: bool,
}

impl ExchangeState {
    pub(super) fn record_given(&mut self, bytes: usize) {
        self.unwritten_bytes += bytes;
        if bytes > 0 {
            self.unwritten_since.get_or_insert_with(Instant::now);
        }
    }

    pub(super) fn record_written(&mut self, bytes: usize) {
        self.unwritten_bytes -= bytes;
        self.unwritten_since = (self.unwritten_bytes > 0).then(Instant::now);
    }
}

pub(super) struct Activity {
    pub(super) delivery: Delivery,
    /// Set once the connection table has chosen this connection to close.
    pub(super) eviction: Option<EvictionReason>,
    /// When hyper last finished with a reply that an HTTP/2 client may take a while to read.
    pub(super) last_long_http2_reply: Option<Instant>,
    exchanges: BTreeMap<ExchangeId, ExchangeState>,
    /// How many requests the connection has carried, which is also the latest one's id.
    num_requests: u64,
    /// Since when a request's headers have been due: from the start of a new connection, and
    /// later from the first byte that arrives between requests.
    awaiting_headers_since: Option<Instant>,
    /// When the connection opened, or its latest exchange ended.
    idle_since: Instant,
}

impl Activity {
    /// Records that bytes have arrived. Returns whether that has started the wait for headers.
    pub(super) fn record_read(&mut self) -> bool {
        let starts_wait = self.exchanges.is_empty() && self.awaiting_headers_since.is_none();
        if starts_wait {
            self.awaiting_headers_since = Some(Instant::now());
        }
        starts_wait
    }

    pub(super) fn begin_exchange(&mut self) -> ExchangeId {
        self.awaiting_headers_since = None;
        self.num_requests += 1;
        self.exchanges.insert(self.num_requests, ExchangeState::default());
        self.num_requests
    }

    /// Records which task serves the exchange that began last.
    pub(super) fn set_latest_task(&mut self, task: AbortHandle) {
        if let Some(exchange) = self.exchanges.get_mut(&self.num_requests) {
            exchange.task = Some(task);
        }
    }

    pub(super) fn end_exchange(&mut self, id: ExchangeId) {
        self.idle_since = Instant::now();
        let Some(exchange) = self.exchanges.remove(&id) else { return };
        let Some(log) = exchange.log else { return };
        if exchange.is_reply_complete && exchange.unwritten_bytes == 0 {
            self.delivery.push_reply(log);
        } else {
            log.write(RequestOutcome::HungUp);
        }
    }

    pub(super) fn num_exchanges(&self) -> usize {
        self.exchanges.len()
    }

    pub(super) fn is_unused(&self) -> bool {
        self.num_requests == 0
    }

    /// Whether no request is in progress, and no reply is on its way.
    pub(super) fn is_idle(&self) -> bool {
        self.exchanges.is_empty() && self.delivery.replies().next().is_none()
    }

    pub(super) fn awaiting_headers_since(&self) -> Option<Instant> {
        self.awaiting_headers_since
    }

    /// Resets each HTTP/2 stream whose client has kept its window shut for `timeout`. Ending the
    /// stream's task drops the reply's body, which cancels the generation and frees its memory.
    pub(super) fn reset_stalled_streams(&mut self, timeout: Duration) {
        // While the socket is full, a stream may only be waiting for its turn.
        if self.delivery.is_blocked() {
            return;
        }
        for exchange in self.exchanges.values_mut() {
            if exchange.unwritten_since.is_some_and(|since| since.elapsed() >= timeout)
                && let Some(task) = exchange.task.take()
            {
                if let Some(log) = exchange.log.take() {
                    log.write(RequestOutcome::StoppedReading);
                }
                task.abort();
            }
        }
    }

    /// Logs every reply that has not been delivered, because the connection is about to close.
    pub(super) fn abandon_replies(&self, outcome: RequestOutcome) {
        for log in self.undelivered_replies() {
            log.write(outcome);
        }
    }

    /// Whether the reply to a request that was admitted has yet to be delivered.
    pub(super) fn owes_replies(&self) -> bool {
        self.undelivered_replies().any(|log| log.was_admitted)
    }

    fn undelivered_replies(&self) -> impl Iterator<Item = &Arc<RequestLog>> {
        let in_progress = self.exchanges.values().filter_map(|exchange| exchange.log.as_ref());
        self.delivery.replies().chain(in_progress)
    }

    /// Why and since when this connection may be evicted, if it may. The lowest rank goes first.
    pub(super) fn eviction_rank(&self) -> Option<(EvictionReason, Instant)> {
        if self.eviction.is_some() {
            return None;
        }
        if self.is_idle() {
            let reason =
                if self.is_unused() { EvictionReason::Unused } else { EvictionReason::Idle };
            let rank = (reason, self.idle_since);
            return (self.idle_since.elapsed() >= MIN_IDLE_TO_EVICT).then_some(rank);
        }
        let since = self.delivery.stalled_since().or_else(|| self.all_exchanges_stalled_since())?;
        (since.elapsed() >= MIN_STALL_TO_EVICT).then_some((EvictionReason::Stalled, since))
    }

    /// Since when every exchange has been waiting for the client, if all of them are.
    fn all_exchanges_stalled_since(&self) -> Option<Instant> {
        let mut latest = None;
        for exchange in self.exchanges.values() {
            latest = latest.max(Some(exchange.awaiting_body_since.or(exchange.unwritten_since)?));
        }
        latest
    }
}

/// An [`Activity`], and the means to tell the connection's task that it has changed.
pub(super) struct SharedActivity {
    activity: Mutex<Activity>,
    changed: Notify,
}

impl SharedActivity {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        let activity = Activity {
            delivery: Delivery::default(),
            eviction: None,
            last_long_http2_reply: None,
            exchanges: BTreeMap::new(),
            num_requests: 0,
            awaiting_headers_since: Some(now),
            idle_since: now,
        };
        Self { activity: activity.into(), changed: Notify::new() }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Activity> {
        self.activity.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes an exchange's state, unless the exchange has ended.
    pub(super) fn update_exchange(&self, id: ExchangeId, change: impl FnOnce(&mut ExchangeState)) {
        if let Some(exchange) = self.lock().exchanges.get_mut(&id) {
            change(exchange);
        }
    }

    pub(super) fn wake_connection(&self) {
        self.changed.notify_one();
    }

    pub(super) async fn changed(&self) {
        self.changed.notified().await;
    }
}
