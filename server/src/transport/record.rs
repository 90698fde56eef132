//! A request's line in the log. It holds nothing of a prompt or a reply, nor an error's message,
//! which may quote them.

use std::time::Instant;

use axum::http::{HeaderMap, StatusCode};
use tracing::Span;
use tracing::field::Empty;

use crate::service::RequestGuard;

const MAX_PATH_BYTES: usize = 128;

/// It is written when it is dropped, however the request has ended.
pub(super) struct Record {
    /// The service fills in its empty fields.
    pub(super) span: Span,
    pub(super) in_progress: Option<RequestGuard>,
    pub(super) status: Option<StatusCode>,
    pub(super) outcome: &'static str,
    grpc_status: Option<u8>,
    path: String,
    began: Instant,
}

impl Record {
    pub(super) fn new(id: &str, path: &str) -> Self {
        // At the highest level, so that errors have the id whatever the log leaves out.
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
            in_progress: None,
            status: None,
            outcome: "hung up",
            grpc_status: None,
            path: path[..path.floor_char_boundary(MAX_PATH_BYTES)].to_owned(),
            began: Instant::now(),
        }
    }

    /// gRPC has its status in the trailers or, if it fails at once, in the headers.
    pub(super) fn read(&mut self, headers: &HeaderMap) {
        self.grpc_status = headers.get("grpc-status").and_then(|s| s.to_str().ok()?.parse().ok());
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let Self { span, status, outcome, grpc_status, path, began, .. } = &*self;
        let (status, ms) = (status.map(|s| s.as_u16()), began.elapsed().as_millis() as u64);
        span.in_scope(|| tracing::info!(path, status, grpc_status, ms, "{outcome}"));
        // Only now may a drain end the process.
        self.in_progress.take();
    }
}
