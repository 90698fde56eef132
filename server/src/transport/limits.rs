//! How many connections and streams there may be, and how much each may buffer. The memory of
//! connections is bounded by the products of these numbers.

use std::sync::Arc;
use std::time::Duration;

use hyper_util::server::conn::auto;
use tokio::sync::Semaphore;

/// How many connections there may be beyond `--max-open-requests`, for idle clients, probes and
/// requests that get a 429. The HTTP/2 streams of all connections together have the same margin.
const SPARE_CONNECTIONS: usize = 1024;
/// How many streams one HTTP/2 connection may have beyond `--max-open-requests`, for health checks.
const SPARE_STREAMS: usize = 128;
/// Descriptors that are left for checkpoints, downloads and template renderers.
const RESERVED_DESCRIPTORS: usize = 256;

/// The size of an HTTP/1 connection's read buffer, which must hold a request's headers, and of its
/// write buffer.
const HTTP1_BUFFER_BYTES: usize = 64 << 10;
/// How much of its body an HTTP/2 request may send before gyre reads it.
const STREAM_WINDOW_BYTES: usize = 128 << 10;
/// How much of a reply may wait in an HTTP/2 stream for the client's window to open.
const STREAM_SEND_BUFFER_BYTES: usize = 32 << 10;
/// The largest window that HTTP/2 can express.
const MAX_WINDOW_BYTES: usize = i32::MAX as usize;

pub(crate) struct ConnectionLimits {
    pub(super) max_connections: usize,
    /// How long a client may stall while it sends headers or reads a reply.
    pub(super) client_timeout: Duration,
    /// A permit for each request that the connections may carry together.
    pub(super) free_streams: Arc<Semaphore>,
    max_streams_per_connection: usize,
}

impl ConnectionLimits {
    /// Also raises the process's limit on descriptors as far as it may.
    pub(crate) fn new(max_open_requests: usize, client_timeout: Duration) -> Self {
        // A larger number would overflow HTTP/2's settings, and no machine could serve it.
        let max_open_requests = max_open_requests.min(1 << 28);
        let wanted = max_open_requests + SPARE_CONNECTIONS;
        let descriptors = raise_descriptor_limit();
        let max_connections = wanted.min(descriptors - RESERVED_DESCRIPTORS.min(descriptors / 2));
        if max_connections < max_open_requests {
            tracing::info!("{descriptors} file descriptors allow {max_connections} connections");
        }
        Self {
            max_connections,
            client_timeout,
            free_streams: Semaphore::new(wanted).into(),
            max_streams_per_connection: max_open_requests + SPARE_STREAMS,
        }
    }

    /// hyper's settings for a connection of either HTTP version.
    pub(super) fn protocol_builder<E>(&self, executor: E) -> auto::Builder<E> {
        let max_streams = self.max_streams_per_connection;
        // The connection's window has room for all its streams' windows. Otherwise the bodies that
        // wait to be read could fill it, and block both health checks and the bodies being read.
        let window = max_streams.saturating_mul(STREAM_WINDOW_BYTES).min(MAX_WINDOW_BYTES);
        let mut builder = auto::Builder::new(executor);
        builder.http1().max_buf_size(HTTP1_BUFFER_BYTES);
        builder
            .http2()
            .max_concurrent_streams(max_streams as u32)
            // A client may cancel all its calls at once, even before gyre has seen them.
            .max_pending_accept_reset_streams(max_streams)
            .initial_stream_window_size(STREAM_WINDOW_BYTES as u32)
            .initial_connection_window_size(window as u32)
            .max_send_buf_size(STREAM_SEND_BUFFER_BYTES);
        builder
    }
}

/// Raises the soft limit on open descriptors to the hard one, and returns the limit in force.
#[cfg(unix)]
fn raise_descriptor_limit() -> usize {
    let limit =
        rlimit::increase_nofile_limit(u64::MAX).or_else(|_| rlimit::Resource::NOFILE.get_soft());
    limit.ok().and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

/// Windows has no such limit on sockets.
#[cfg(not(unix))]
fn raise_descriptor_limit() -> usize {
    usize::MAX
}
