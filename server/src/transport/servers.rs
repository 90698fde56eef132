//! Runs the HTTP and gRPC servers, and shuts them down together.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::connection::{Connection, ShutdownOrder};
use super::connection_table::ConnectionTable;
use super::{ConnectionLimits, Listener};

const DELIVERY_POLL_INTERVAL: Duration = Duration::from_millis(10);

pub(crate) struct RunningServers {
    accept_loops: JoinSet<()>,
    connections: Arc<ConnectionTable>,
    limits: Arc<ConnectionLimits>,
    /// Every connection holds a receiver, so the channel closes when the last connection has.
    shutdown: watch::Sender<Option<ShutdownOrder>>,
}

impl RunningServers {
    pub(crate) fn new(limits: ConnectionLimits) -> Self {
        Self {
            accept_loops: JoinSet::new(),
            connections: ConnectionTable::new(limits.max_connections).into(),
            limits: limits.into(),
            shutdown: watch::Sender::new(None),
        }
    }

    pub(crate) fn start(&mut self, listener: Listener, router: Router) {
        // This builds the router's services once. axum would otherwise do so for each request.
        let router: Router = router.with_state(());
        let connections = self.connections.clone();
        let limits = self.limits.clone();
        let shutdown = self.shutdown.subscribe();
        self.accept_loops.spawn(async move {
            loop {
                let stream = listener.accept(&connections).await;
                let slot = connections.insert().await;
                let connection = Connection::new(
                    stream,
                    slot.activity.clone(),
                    limits.clone(),
                    shutdown.clone(),
                );
                let router = router.clone();
                tokio::spawn(async move {
                    connection.serve(router).await;
                    drop(slot);
                });
            }
        });
    }

    /// Waits until every reply that an admitted request has got so far has reached its client.
    pub(crate) async fn deliver_replies(&self) {
        while self.connections.owes_replies() {
            sleep(DELIVERY_POLL_INTERVAL).await;
        }
    }

    /// Stops accepting connections, and closes the open ones. That takes at most two seconds, or
    /// until `deadline` if an HTTP/2 client may still be reading.
    pub(crate) async fn shut_down(mut self, deadline: Instant) {
        self.accept_loops.shutdown().await;
        self.shutdown.send_replace(Some(ShutdownOrder { given_at: Instant::now(), deadline }));
        self.shutdown.closed().await;
    }
}
