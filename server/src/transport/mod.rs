//! What HTTP and gRPC share below their routes: connections, and the gate that a request passes.

mod gate;
mod listener;
mod record;
mod relay;

use axum::body::Bytes;
use axum::response::Response;
use http_body::Frame;

pub(crate) use gate::{REQUEST_ID, gate};
pub(crate) use listener::Listener;

use crate::service::ServiceError;

/// The most bytes in a request's body or message.
pub(crate) const MAX_BYTES: usize = 8 << 20;

/// How a face spells the errors that do not come from its handlers.
pub(crate) trait Protocol: 'static {
    fn refusal(error: ServiceError) -> Response;

    /// Ends a stream that has begun.
    fn last_frame(error: ServiceError) -> Frame<Bytes>;
}
