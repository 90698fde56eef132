//! The line that each request gets in the log. The line never holds a prompt or a reply, nor an
//! error's message, which may quote them.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use axum::http::{HeaderMap, StatusCode};
use tracing::Span;
use tracing::field::Empty;

use crate::service::RequestGuard;

const MAX_PATH_BYTES: usize = 128;

/// How a request ended.
#[derive(Clone, Copy)]
pub(super) enum RequestOutcome {
    /// The client's machine has acknowledged the whole response, whatever its status.
    Answered,
    /// The client closed the connection first.
    HungUp,
    /// The client took none of the response for `--client-timeout`.
    StoppedReading,
    /// The server is shutting down, and `--shutdown-timeout` ran out.
    CutOff,
    /// The response's body failed on our side.
    BrokenOff,
}

impl RequestOutcome {
    fn log_message(self) -> &'static str {
        match self {
            Self::Answered => "answered",
            Self::HungUp => "hung up",
            Self::StoppedReading => "stopped reading",
            Self::CutOff => "cut off",
            Self::BrokenOff => "broken off",
        }
    }
}

/// Collects a request's log line. If nothing has written the line by the time that this is dropped,
/// the client has hung up, since a hang-up just drops the request's future.
pub(super) struct RequestLog {
    /// The request's span. Handlers fill in its empty fields, such as the model and token counts.
    pub(super) span: Span,
    /// Counts the request as open until it has a response, whose body then takes the guard.
    pub(super) request_guard: Option<RequestGuard>,
    /// Whether the response's request had a guard, so that a drain waits for its delivery.
    pub(super) was_admitted: bool,
    pub(super) status: Option<StatusCode>,
    grpc_status: OnceLock<u8>,
    /// Whether a shutdown has replaced the end of the response with an error.
    is_cut_off: AtomicBool,
    is_written: AtomicBool,
    path: String,
    arrived: Instant,
    duration: OnceLock<Duration>,
}

impl RequestLog {
    pub(super) fn new(id: &str, path: &str) -> Self {
        // The span has the level `error`, so that errors carry the request id at any `--log-level`.
        let span = tracing::error_span!(
            "request",
            request_id = id,
            grpc_request_id = Empty,
            model = Empty,
            prompt_tokens = Empty,
            completion_tokens = Empty,
        );
        Self {
            span,
            request_guard: None,
            was_admitted: false,
            status: None,
            grpc_status: OnceLock::new(),
            is_cut_off: AtomicBool::new(false),
            is_written: AtomicBool::new(false),
            path: path[..path.floor_char_boundary(MAX_PATH_BYTES)].to_owned(),
            arrived: Instant::now(),
            duration: OnceLock::new(),
        }
    }

    /// Takes the gRPC status from a response's trailers, or from its headers, where a call that
    /// fails at once has it.
    pub(super) fn record_grpc_status(&self, headers: &HeaderMap) {
        if let Some(status) = headers.get("grpc-status").and_then(|s| s.to_str().ok()?.parse().ok())
        {
            self.grpc_status.get_or_init(|| status);
        }
    }

    pub(super) fn record_cut_off(&self) {
        self.is_cut_off.store(true, Ordering::Relaxed);
    }

    /// Fixes the request's duration, and returns it. The clock stops when the last byte is written,
    /// because a client may delay its acknowledgement for longer than a small request takes.
    pub(super) fn stop_clock(&self) -> Duration {
        *self.duration.get_or_init(|| self.arrived.elapsed())
    }

    /// Writes the line, unless it has been written already.
    pub(super) fn write(&self, outcome: RequestOutcome) {
        if self.is_written.swap(true, Ordering::Relaxed) {
            return;
        }
        let is_cut_off = self.is_cut_off.load(Ordering::Relaxed);
        let message = if is_cut_off { RequestOutcome::CutOff } else { outcome }.log_message();
        let path = &self.path;
        let status = self.status.map(|status| status.as_u16());
        let grpc_status = self.grpc_status.get();
        let ms = self.stop_clock().as_millis() as u64;
        self.span.in_scope(|| tracing::info!(path, status, grpc_status, ms, "{message}"));
    }
}

impl Drop for RequestLog {
    fn drop(&mut self) {
        // The guard is dropped after this, so a shutdown cannot end before the line is out.
        self.write(RequestOutcome::HungUp);
    }
}
