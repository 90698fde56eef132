//! Limits how many request messages are decoded at once. Decoding can multiply the size of a
//! message a hundredfold, so a message waits as raw bytes until it has a [`ParsePermit`].

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use http_body_util::LengthLimitError;
use tonic::Status;

use crate::service::{ParsePermit, ServiceError};
use crate::transport::MAX_REQUEST_BYTES;

/// gRPC puts a compression flag of 1 byte and a length of 4 bytes before each message.
const PREFIX_BYTES: usize = 5;

/// Middleware that reads a request's whole body, waits for a permit, and attaches that to the
/// request. It suits only methods that take a single message, and not a stream of them.
pub(super) async fn receive_message(request: Request, next: Next) -> Response {
    let (mut head, body) = request.into_parts();
    let status = match to_bytes(body, PREFIX_BYTES + MAX_REQUEST_BYTES)
        .await
        .map_err(axum::Error::into_inner)
    {
        Ok(bytes) => {
            head.extensions.insert(ParsePermit::acquire(bytes.len()).await);
            return next.run(Request::from_parts(head, Body::from(bytes))).await;
        }
        Err(error) if error.is::<LengthLimitError>() => {
            Status::out_of_range(format!("the message is over {MAX_REQUEST_BYTES} bytes"))
        }
        Err(error) => Status::invalid_argument(format!("the message broke off: {error}")),
    };
    status.into_http()
}

/// Splits a request into its message and the permit that [`receive_message`] attached.
pub(super) fn message_and_permit<T>(
    request: tonic::Request<T>,
) -> Result<(T, ParsePermit), ServiceError> {
    let (_, mut extensions, message) = request.into_parts();
    let permit = extensions
        .remove()
        .ok_or_else(|| ServiceError::Failed("the call had no parse permit".into()))?;
    Ok((message, permit))
}
