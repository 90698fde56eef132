//! Follows a connection's output until the client's machine has acknowledged it. A write that has
//! succeeded proves little: its bytes may stay in the system's send buffer for ever.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::time::Instant;

use super::request_log::{RequestLog, RequestOutcome};

#[derive(Default)]
pub(super) struct Delivery {
    bytes_written: u64,
    bytes_acknowledged: u64,
    /// Whether the socket refused the latest write, so that hyper holds more output.
    is_blocked: bool,
    /// Since when output has been waiting, with none of it acknowledged.
    stalled_since: Option<Instant>,
    /// Complete replies whose last bytes may still be in hyper's write buffer.
    buffered_replies: Vec<Arc<RequestLog>>,
    /// Replies that are wholly in the socket, each with the `bytes_written` that includes it.
    written_replies: VecDeque<(u64, Arc<RequestLog>)>,
}

impl Delivery {
    /// Takes over a reply of which hyper has consumed every byte.
    pub(super) fn push_reply(&mut self, log: Arc<RequestLog>) {
        self.buffered_replies.push(log);
    }

    /// Records a write of this many bytes or, with `None`, one that has to wait.
    pub(super) fn record_write(&mut self, bytes: Option<usize>) {
        self.is_blocked = bytes.is_none();
        self.bytes_written += bytes.unwrap_or(0) as u64;
    }

    /// Records that hyper's write buffer is empty.
    pub(super) fn record_flush(&mut self) {
        for log in self.buffered_replies.drain(..) {
            log.stop_clock();
            self.written_replies.push_back((self.bytes_written, log));
        }
    }

    /// Records how much of the output is still in the socket, and logs the replies that are not.
    pub(super) fn record_unacknowledged(&mut self, bytes: u64) {
        let acknowledged = self.bytes_written.saturating_sub(bytes);
        if acknowledged > self.bytes_acknowledged {
            self.bytes_acknowledged = acknowledged;
            self.stalled_since = None;
        }
        self.stalled_since =
            self.is_pending().then(|| self.stalled_since.unwrap_or_else(Instant::now));
        let is_delivered = |(end, _): &mut (u64, _)| *end <= self.bytes_acknowledged;
        while let Some((_, log)) = self.written_replies.pop_front_if(is_delivered) {
            log.write(RequestOutcome::Answered);
        }
    }

    /// Whether any output has yet to reach the client.
    pub(super) fn is_pending(&self) -> bool {
        self.is_blocked || self.bytes_acknowledged < self.bytes_written
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.is_blocked
    }

    pub(super) fn stalled_since(&self) -> Option<Instant> {
        self.stalled_since
    }

    /// The complete replies that have yet to reach the client.
    pub(super) fn replies(&self) -> impl Iterator<Item = &Arc<RequestLog>> {
        self.buffered_replies.iter().chain(self.written_replies.iter().map(|(_, log)| log))
    }
}
