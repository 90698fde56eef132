//! Charges a call's memory to the budget: its message before that is read, what decoding makes of
//! the message before it is decoded, and its reply until that has been sent.

use std::sync::{Arc, OnceLock};

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http_body_util::BodyExt;
use tonic::Status;

use super::decode_cost::decode_cost;
use crate::budget::Reservation;
use crate::service::{ModelHost, ReplyMemory, ServiceError};
use crate::transport::{BodyError, MAX_REQUEST_BYTES, read_body};

/// gRPC puts a compression flag of 1 byte and a length of 4 bytes before each message.
const PREFIX_BYTES: usize = 5;

/// The memory of a call, which [`receive_message`] attaches to its request.
#[derive(Clone)]
pub(super) struct CallMemory {
    /// Pays for the decoded message.
    pub(super) parsing: Arc<Reservation>,
    pub(super) reply: ReplyHolder,
}

/// Keeps a reply's memory charged for as long as the response's body lives. tonic encodes a message
/// after the method has returned it, and so after the method has dropped its reply.
#[derive(Clone, Default)]
pub(super) struct ReplyHolder(Arc<OnceLock<Arc<ReplyMemory>>>);

impl ReplyHolder {
    pub(super) fn hold(&self, memory: Arc<ReplyMemory>) {
        self.0.get_or_init(|| memory);
    }
}

/// Middleware that reads a request's whole body, and waits for the memory to decode it. It suits
/// only methods that take a single message, and not a stream of them.
pub(super) async fn receive_message(
    State(host): State<Arc<ModelHost>>,
    request: Request,
    next: Next,
) -> Response {
    let (mut head, body) = request.into_parts();
    let (bytes, parsing) = match receive(&host, body).await {
        Ok(received) => received,
        Err(status) => return status.into_http(),
    };
    let reply = ReplyHolder::default();
    head.extensions.insert(CallMemory { parsing, reply: reply.clone() });
    let response = next.run(Request::from_parts(head, Body::from(bytes))).await;
    if response.body().is_end_stream() {
        return response;
    }
    response.map(|body| {
        Body::new(body.map_frame(move |frame| {
            let _reply = &reply;
            frame
        }))
    })
}

async fn receive(host: &ModelHost, body: Body) -> Result<(Bytes, Arc<Reservation>), Status> {
    let received = read_body(host, body, PREFIX_BYTES + MAX_REQUEST_BYTES, declared_len).await;
    let received = received.map_err(|error| match error {
        BodyError::TooLong => {
            Status::out_of_range(format!("the message is over {MAX_REQUEST_BYTES} bytes"))
        }
        BodyError::BrokenOff(error) => {
            Status::invalid_argument(format!("the message broke off: {error}"))
        }
        BodyError::Refused(error) => error.into(),
    })?;
    let measure = |body: &[u8]| decode_cost(body.get(PREFIX_BYTES..).unwrap_or_default());
    let (received, parsing) = received.reserve_for_parsing(host.budget()?, measure).await?;
    Ok((Bytes::from_owner(received), parsing))
}

/// The length of a body that begins with these bytes, once its prefix is among them.
fn declared_len(start: &[u8]) -> Option<usize> {
    let [_is_compressed, len @ ..] = *start.first_chunk::<PREFIX_BYTES>()?;
    Some(PREFIX_BYTES + u32::from_be_bytes(len) as usize)
}

/// Splits a request into its message and the memory that [`receive_message`] attached.
pub(super) fn message_and_memory<T>(
    request: tonic::Request<T>,
) -> Result<(T, CallMemory), ServiceError> {
    let (_, mut extensions, message) = request.into_parts();
    let memory = extensions
        .remove()
        .ok_or_else(|| ServiceError::Failed("the call had no memory reserved".into()))?;
    Ok((message, memory))
}
