//! What the HTTP and gRPC front ends share: listening for connections, admitting and logging each
//! request, and dropping clients that stall.

mod admission;
mod listener;
mod request_body;
mod request_log;
mod response_body;
mod servers;

use axum::body::Bytes;
use axum::response::Response;
use http_body::Frame;

pub(crate) use admission::{REQUEST_ID, admit_request};
pub(crate) use listener::Listener;
pub(crate) use request_body::{BodyError, ReceivedBody, read_body};
pub(crate) use servers::RunningServers;

use crate::service::ServiceError;

/// The most bytes in the body of an HTTP request, or in a gRPC request's message.
pub(crate) const MAX_REQUEST_BYTES: usize = 8 << 20;

/// How a front end encodes the errors that arise outside its handlers, such as a wrong API key.
pub(crate) trait ErrorEncoding: 'static {
    /// The whole response to a request that fails before anything has been sent.
    fn error_response(error: ServiceError) -> Response;

    /// The frame that ends a streamed response whose headers have already been sent.
    fn error_frame(error: ServiceError) -> Frame<Bytes>;
}
