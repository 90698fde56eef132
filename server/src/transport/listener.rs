//! A TCP listener that outlasts the errors of `accept`.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use tokio::net::{TcpListener, TcpStream};

use super::connection_table::ConnectionTable;

/// How long to wait after `accept` has failed for lack of descriptors or memory. The connection
/// stays in the system's queue, so an immediate retry would spin.
const RETRY_DELAY: Duration = Duration::from_millis(50);

pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
}

impl Listener {
    pub(crate) async fn bind(host: &str, port: u16) -> anyhow::Result<Self> {
        let socket = (TcpListener::bind((host, port)).await)
            .with_context(|| format!("cannot listen on {host}:{port}"))?;
        Ok(Self { address: socket.local_addr()?, socket })
    }

    /// Waits for a connection. If the system has no room for it, one of `connections` is closed.
    pub(super) async fn accept(&self, connections: &ConnectionTable) -> TcpStream {
        let mut has_warned = false;
        loop {
            let error = match self.socket.accept().await {
                Ok((stream, _)) => return stream,
                Err(error) => error,
            };
            if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset) {
                // That client left while it was in the queue, and the next may be waiting.
                continue;
            }
            if !has_warned {
                tracing::warn!("cannot accept a connection at {}: {error}", self.address);
                has_warned = true;
            }
            connections.evict_one();
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }
}
