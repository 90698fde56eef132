//! What the HTTP and gRPC front ends share: listening for connections, admitting and logging each
//! request, and dropping clients that stall.
//!
//! A `connection` task runs hyper on a `socket`, and each request passes through an `exchange` to
//! the router, where `admission` checks it. The socket and the exchanges record their progress in
//! the connection's `activity`, from which the task learns when a reply has been delivered, and
//! when a client has stalled.

mod activity;
mod admission;
mod connection;
mod connection_table;
mod delivery;
mod exchange;
mod limits;
mod listener;
mod request_body;
mod request_log;
mod response_body;
mod servers;
mod socket;

use axum::body::Bytes;
use axum::response::Response;
use http_body::Frame;

pub(crate) use admission::{REQUEST_ID, admit_request};
pub(crate) use limits::ConnectionLimits;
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
