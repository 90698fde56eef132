//! The line that each request gets in the log. The line never holds a prompt or a reply, nor an
//! error's message, which may quote them.

use std::time::Instant;

use axum::http::{HeaderMap, StatusCode};
use tracing::Span;
use tracing::field::Empty;

use crate::service::RequestGuard;

const MAX_PATH_BYTES: usize = 128;

/// How a request ended.
#[derive(Clone, Copy)]
pub(super) enum RequestOutcome {
    /// The whole response was sent, whatever its status.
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

/// Collects a request's log line, and writes it when dropped, so that a cancelled request has one.
pub(super) struct RequestLog {
    /// The request's span. Handlers fill in its empty fields, such as the model and token counts.
    pub(super) span: Span,
    /// Keeps a shutdown waiting until the line has been written.
    pub(super) request_guard: Option<RequestGuard>,
    pub(super) status: Option<StatusCode>,
    /// `HungUp` until the request ends otherwise, since a hang-up just drops the request's future.
    pub(super) outcome: RequestOutcome,
    grpc_status: Option<u8>,
    path: String,
    arrived: Instant,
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
            status: None,
            outcome: RequestOutcome::HungUp,
            grpc_status: None,
            path: path[..path.floor_char_boundary(MAX_PATH_BYTES)].to_owned(),
            arrived: Instant::now(),
        }
    }

    /// Takes the gRPC status from a response's trailers, or from its headers, where a call that
    /// fails at once has it.
    pub(super) fn record_grpc_status(&mut self, headers: &HeaderMap) {
        self.grpc_status = headers.get("grpc-status").and_then(|s| s.to_str().ok()?.parse().ok());
    }
}

impl Drop for RequestLog {
    fn drop(&mut self) {
        let Self { span, status, outcome, grpc_status, path, arrived, .. } = &*self;
        let status = status.map(|status| status.as_u16());
        let ms = arrived.elapsed().as_millis() as u64;
        let message = outcome.log_message();
        span.in_scope(|| tracing::info!(path, status, grpc_status, ms, "{message}"));
        // The guard is released last, or a shutdown could end the process before the line is out.
        self.request_guard.take();
    }
}
