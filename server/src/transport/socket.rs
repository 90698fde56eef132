//! A client's socket, which records its reads and writes in the connection's activity.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::activity::SharedActivity;
use crate::os;

/// hyper owns one clone. The connection's task keeps another, so that it can watch the delivery of
/// the output, and close the socket only when that is safe.
#[derive(Clone)]
pub(super) struct ClientSocket {
    stream: Arc<Mutex<TcpStream>>,
    activity: Arc<SharedActivity>,
}

impl ClientSocket {
    pub(super) fn new(stream: TcpStream, activity: Arc<SharedActivity>) -> Self {
        stream.set_nodelay(true).ok();
        // Linux would otherwise hold up to 4 MiB for each client that does not read, and count it
        // against our cgroup. Bytes in flight are not limited, so this does not slow a fast client.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_notsent_lowat(64 << 10).ok();
        Self { stream: Arc::new(stream.into()), activity }
    }

    /// Asks the system how much of the output the client has acknowledged, and records that.
    pub(super) fn update_delivery(&self) {
        let is_pending = self.activity.lock().delivery.is_pending();
        let bytes = if is_pending { os::unacknowledged_bytes(&self.stream()) } else { 0 };
        self.activity.lock().delivery.record_unacknowledged(bytes);
    }

    /// Whether the connection has been reset, or closed at both ends.
    pub(super) fn is_disconnected(&self) -> bool {
        self.stream().peer_addr().is_err()
    }

    /// Waits for input and throws it away. Returns false if no more can come.
    pub(super) async fn discard_input(&self) -> bool {
        poll_fn(|context| {
            let mut bytes = [0; 16 << 10];
            let mut buffer = ReadBuf::new(&mut bytes);
            let result = ready!(Pin::new(&mut *self.stream()).poll_read(context, &mut buffer));
            Poll::Ready(result.is_ok() && !buffer.filled().is_empty())
        })
        .await
    }

    fn stream(&self) -> MutexGuard<'_, TcpStream> {
        self.stream.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let filled_before = buffer.filled().len();
        ready!(Pin::new(&mut *self.stream()).poll_read(context, buffer))?;
        if buffer.filled().len() > filled_before && self.activity.lock().record_read() {
            self.activity.wake_connection();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut *self.stream()).poll_write_vectored(context, slices)?;
        let written = if let Poll::Ready(bytes) = poll { Some(bytes) } else { None };
        self.activity.lock().delivery.record_write(written);
        poll.map(Ok)
    }

    /// This makes hyper write a reply's chunks from where they are, and not from a copy.
    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes whenever it has emptied its write buffer. A socket has nothing to flush.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        self.activity.lock().delivery.record_flush();
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        // The system counts the end of the output as one more byte, which may go unacknowledged.
        self.update_delivery();
        Pin::new(&mut *self.stream()).poll_shutdown(context)
    }
}
