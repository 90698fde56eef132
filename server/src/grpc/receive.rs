//! A message waits for its turn as bytes, since decoding can multiply its size a hundredfold.

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use http_body_util::LengthLimitError;
use tonic::Status;

use crate::service::{ParsePermit, ServiceError};
use crate::transport::MAX_BYTES;

/// A flag and a length come before a message.
const PREFIX_BYTES: usize = 5;

/// The middleware. Every method behind it takes a single message.
pub(super) async fn receive(request: Request, next: Next) -> Response {
    let (mut head, body) = request.into_parts();
    let status =
        match to_bytes(body, PREFIX_BYTES + MAX_BYTES).await.map_err(axum::Error::into_inner) {
            Ok(bytes) => {
                head.extensions.insert(ParsePermit::acquire(bytes.len()).await);
                return next.run(Request::from_parts(head, Body::from(bytes))).await;
            }
            Err(error) if error.is::<LengthLimitError>() => {
                Status::out_of_range(format!("the message is over {MAX_BYTES} bytes"))
            }
            Err(error) => Status::invalid_argument(format!("the message broke off: {error}")),
        };
    status.into_http()
}

/// The message, and the turn in which it was decoded.
pub(super) fn open<T>(request: tonic::Request<T>) -> Result<(T, ParsePermit), ServiceError> {
    let (_, mut extensions, message) = request.into_parts();
    let turn =
        extensions.remove().ok_or_else(|| ServiceError::Failed("the call had no turn".into()))?;
    Ok((message, turn))
}
