//! The task that serves one connection, and decides when to close it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::ConnectionLimits;
use super::activity::{Activity, EvictionReason, SharedActivity};
use super::exchange::{ExchangeService, StreamExecutor};
use super::request_log::RequestOutcome;
use super::socket::ClientSocket;

/// How long a client gets to take a closing connection's last bytes, and to close its own end.
const CLOSE_GRACE: Duration = Duration::from_secs(2);
/// The system does not announce acknowledgements, so a connection polls. These are the shortest
/// and the longest interval, and the interval while the connection is closing.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(5);
const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const CLOSING_CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// The server's order to close all connections.
#[derive(Clone, Copy)]
pub(super) struct ShutdownOrder {
    pub(super) given_at: Instant,
    /// When `--shutdown-timeout` runs out, which may already have happened.
    pub(super) deadline: Instant,
}

/// What a check finds that should happen to a connection.
enum NextStep {
    KeepServing,
    /// Take no more requests, and say so to the client: with GOAWAY, in HTTP/2.
    CloseGracefully,
    /// Close at once, and log the replies that are left with this outcome.
    Abandon(RequestOutcome),
}

pub(super) struct Connection {
    socket: ClientSocket,
    activity: Arc<SharedActivity>,
    limits: Arc<ConnectionLimits>,
    shutdown: watch::Receiver<Option<ShutdownOrder>>,
    /// When gyre began to close the connection gracefully.
    closing_since: Option<Instant>,
    /// When the streams were last checked. That is a pass over all of them, so it is done rarely.
    streams_checked_at: Instant,
}

impl Connection {
    pub(super) fn new(
        stream: TcpStream,
        activity: Arc<SharedActivity>,
        limits: Arc<ConnectionLimits>,
        shutdown: watch::Receiver<Option<ShutdownOrder>>,
    ) -> Self {
        Self {
            socket: ClientSocket::new(stream, activity.clone()),
            activity,
            limits,
            shutdown,
            closing_since: None,
            streams_checked_at: Instant::now(),
        }
    }

    pub(super) async fn serve(mut self, router: Router) {
        let service = ExchangeService {
            router: TowerToHyperService::new(router),
            activity: self.activity.clone(),
            free_streams: self.limits.free_streams.clone(),
        };
        let builder = self.limits.protocol_builder(StreamExecutor(self.activity.clone()));
        {
            let io = TokioIo::new(self.socket.clone());
            let mut protocol = pin!(builder.serve_connection(io, service));
            loop {
                let interval = self.check_interval();
                tokio::select! {
                    // hyper goes first, so that a check sees all that it can read and write.
                    biased;
                    _ = &mut protocol => break,
                    () = wait_for_change(&self.activity, &mut self.shutdown, interval) => {}
                }
                match self.check() {
                    NextStep::KeepServing => {}
                    NextStep::CloseGracefully => protocol.as_mut().graceful_shutdown(),
                    NextStep::Abandon(outcome) => {
                        return self.activity.lock().abandon_replies(outcome);
                    }
                }
            }
        }
        let outcome = self.linger().await;
        self.activity.lock().abandon_replies(outcome);
    }

    /// Keeps the socket open after hyper has finished with it, and returns the outcome of any reply
    /// that is still undelivered then. Input that is unread at a close, or arrives after it, resets
    /// the connection, which destroys the output that the client has not yet received.
    async fn linger(&mut self) -> RequestOutcome {
        self.socket.shutdown().await.ok();
        let began = Instant::now();
        let mut last_input = None;
        let mut is_input_open = true;
        self.activity.wake_connection();
        loop {
            let interval = Some(CLOSING_CHECK_INTERVAL);
            tokio::select! {
                biased;
                has_input = self.socket.discard_input(), if is_input_open => {
                    is_input_open = has_input;
                    last_input = Some(Instant::now());
                }
                () = wait_for_change(&self.activity, &mut self.shutdown, interval) => {}
            }
            let is_disconnected = self.socket.is_disconnected();
            if let NextStep::Abandon(outcome) = self.check() {
                return outcome;
            }
            let expects_input = is_input_open
                && began.elapsed() < self.limits.client_timeout
                && match last_input {
                    Some(last_input) => last_input.elapsed() < CLOSE_GRACE,
                    // A client that keeps its connection in a pool will not notice our close.
                    None => self.closing_since.is_none() && began.elapsed() < CLOSE_GRACE,
                };
            if is_disconnected || !(expects_input || self.activity.lock().delivery.is_pending()) {
                return RequestOutcome::HungUp;
            }
        }
    }

    /// Logs the replies that have been delivered, and applies the timeouts and the orders to close.
    fn check(&mut self) -> NextStep {
        self.socket.update_delivery();
        let mut activity = self.activity.lock();
        let timeout = self.limits.client_timeout;
        let has_timed_out =
            |since: Option<Instant>| since.is_some_and(|at| at.elapsed() >= timeout);
        let shutdown = *self.shutdown.borrow();

        if has_timed_out(activity.delivery.stalled_since())
            || activity.eviction == Some(EvictionReason::Stalled)
        {
            return NextStep::Abandon(RequestOutcome::StoppedReading);
        }
        if shutdown.is_some_and(|order| Instant::now() >= self.cut_off_time(order, &activity)) {
            return NextStep::Abandon(RequestOutcome::CutOff);
        }
        if self.streams_checked_at.elapsed() >= self.longest_check_interval() {
            self.streams_checked_at = Instant::now();
            activity.reset_stalled_streams(timeout);
        }

        let must_close_when_idle =
            activity.eviction.is_some() || has_timed_out(activity.awaiting_headers_since());
        let Some(closing_since) = self.closing_since else {
            if !must_close_when_idle && shutdown.is_none() {
                return NextStep::KeepServing;
            }
            self.closing_since = Some(Instant::now());
            self.activity.wake_connection();
            return NextStep::CloseGracefully;
        };
        // The grace is for a client whose next request has crossed our GOAWAY.
        let is_grace_over = activity.is_unused() || closing_since.elapsed() >= CLOSE_GRACE;
        if must_close_when_idle && is_grace_over && activity.is_idle() {
            return NextStep::Abandon(RequestOutcome::HungUp);
        }
        NextStep::KeepServing
    }

    /// When a shutdown stops waiting for this connection to close.
    fn cut_off_time(&self, order: ShutdownOrder, activity: &Activity) -> Instant {
        // An HTTP/2 client writes while it reads, and fails if we have closed, even when the whole
        // reply has reached its machine. hyper ends the connection once the client has answered a
        // last ping, which comes after the reply.
        let may_be_reading = (activity.last_long_http2_reply)
            .is_some_and(|sent_at| sent_at.elapsed() < self.limits.client_timeout);
        let grace_end = order.given_at + CLOSE_GRACE;
        if may_be_reading { grace_end.max(order.deadline) } else { grace_end }
    }

    /// How long until the next check, or `None` if the connection waits for nothing.
    fn check_interval(&self) -> Option<Duration> {
        let activity = self.activity.lock();
        let longest = self.longest_check_interval();
        if self.closing_since.is_some() {
            Some(CLOSING_CHECK_INTERVAL)
        } else if activity.delivery.replies().next().is_some() {
            // Most replies are acknowledged at once, so the interval starts short and doubles.
            let waited = activity.delivery.stalled_since().map(|since| since.elapsed());
            Some(waited.unwrap_or_default().clamp(MIN_CHECK_INTERVAL, longest))
        } else {
            let is_waiting = !activity.is_idle()
                || activity.delivery.is_pending()
                || activity.awaiting_headers_since().is_some();
            is_waiting.then_some(longest)
        }
    }

    fn longest_check_interval(&self) -> Duration {
        (self.limits.client_timeout / 8).clamp(MIN_CHECK_INTERVAL, MAX_CHECK_INTERVAL)
    }
}

/// Waits until the activity changes, a shutdown is ordered, or `interval` has passed.
async fn wait_for_change(
    activity: &SharedActivity,
    shutdown: &mut watch::Receiver<Option<ShutdownOrder>>,
    interval: Option<Duration>,
) {
    tokio::select! {
        () = activity.changed() => {}
        Ok(()) = shutdown.changed() => {}
        () = sleep(interval.unwrap_or_default()), if interval.is_some() => {}
    }
}
