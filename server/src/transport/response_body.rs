//! Sends a response's body to the client, and gives up on a client that stops reading.
//!
//! While a client is not reading, hyper does not poll the body, so the body cannot time itself out.
//! A separate task therefore owns the body, and passes its frames to hyper through a small channel.
//! When that task gives up, it drops the body, which cancels the generation and frees its memory.

use std::io;
use std::sync::Arc;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::header::CONTENT_LENGTH;
use axum::response::Response;
use futures_util::stream;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::sync::mpsc::{self, Sender};
use tracing::Instrument;

use super::ErrorEncoding;
use super::request_log::{RequestLog, RequestOutcome};
use crate::service::ModelHost;

/// The channel's capacity. A stalled client pins at most this many frames of `MAX_FRAME_BYTES`.
const BUFFERED_FRAMES: usize = 4;
const MAX_FRAME_BYTES: usize = 64 << 10;

/// What the channel carries: a frame, or `None` once the body is complete. If the channel closes
/// without a `None`, the response ends with an error, so that the client sees it is incomplete.
type FrameOrEnd = Option<Frame<Bytes>>;

/// Returns the response for hyper to send, and writes `log` once its body has been handed over.
pub(super) fn forward_response<E: ErrorEncoding>(
    response: Response,
    host: Arc<ModelHost>,
    mut log: RequestLog,
) -> Response {
    let (mut head, body) = response.into_parts();
    log.status = Some(head.status);
    log.record_grpc_status(&head.headers);
    if let Some(length) = body.size_hint().exact() {
        // A small, finished body holds too little memory to need a task.
        if length <= MAX_FRAME_BYTES as u64 {
            log.outcome = RequestOutcome::Answered;
            return Response::from_parts(head, body);
        }
        head.headers.insert(CONTENT_LENGTH, length.into());
    }

    let (sender, mut receiver) = mpsc::channel(BUFFERED_FRAMES);
    let span = log.span.clone();
    let task = async move {
        log.outcome = match forward_frames::<E>(body, &sender, &host, &mut log).await {
            Ok(outcome) => outcome,
            Err(SendTimeoutError::Timeout(_)) => RequestOutcome::StoppedReading,
            Err(SendTimeoutError::Closed(_)) => RequestOutcome::HungUp,
        };
        drop(log);
    };
    tokio::spawn(task.instrument(span));
    let frames = stream::poll_fn(move |context| {
        receiver.poll_recv(context).map(|received| match received {
            Some(frame_or_end) => frame_or_end.map(Ok),
            None => Some(Err(io::Error::from(io::ErrorKind::TimedOut))),
        })
    });
    Response::from_parts(head, Body::new(StreamBody::new(frames)))
}

/// Moves the frames of `body` into the channel, until the body ends or the client is gone.
async fn forward_frames<E: ErrorEncoding>(
    mut body: Body,
    sender: &Sender<FrameOrEnd>,
    host: &ModelHost,
    log: &mut RequestLog,
) -> Result<RequestOutcome, SendTimeoutError<FrameOrEnd>> {
    let send = |frame_or_end| sender.send_timeout(frame_or_end, host.client_timeout);
    let is_stream = body.size_hint().exact().is_none();
    let mut shutdown_abort = std::pin::pin!(host.wait_for_abort());
    let outcome = loop {
        let frame = tokio::select! {
            frame = body.frame() => frame,
            () = sender.closed() => return Ok(RequestOutcome::HungUp),
            error = &mut shutdown_abort, if is_stream => {
                send(Some(E::error_frame(error))).await?;
                break RequestOutcome::CutOff;
            }
        };
        let Some(frame) = frame else { break RequestOutcome::Answered };
        let Ok(frame) = frame else { return Ok(RequestOutcome::BrokenOff) };
        if let Some(trailers) = frame.trailers_ref() {
            log.record_grpc_status(trailers);
            send(Some(frame)).await?;
            break RequestOutcome::Answered;
        }
        match frame.data_ref().filter(|data| data.len() > MAX_FRAME_BYTES) {
            // The chunks are copied, because a slice of `Bytes` would keep the whole frame alive.
            Some(data) => {
                for chunk in data.chunks(MAX_FRAME_BYTES) {
                    send(Some(Frame::data(Bytes::copy_from_slice(chunk)))).await?;
                }
            }
            None => send(Some(frame)).await?,
        }
        if body.is_end_stream() {
            break RequestOutcome::Answered;
        }
    };
    // hyper stops reading after trailers or a full `Content-Length`, so this send may well fail.
    send(None).await.ok();
    Ok(outcome)
}
