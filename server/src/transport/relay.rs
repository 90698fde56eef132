//! Carries a response's body to its client, and gives up on one that stops reading.
//!
//! A body that is not read is never polled, and so cannot time itself out. A task owns it instead:
//! when the task ends, the work behind the body is cancelled and its memory is freed.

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

use super::Protocol;
use super::record::Record;
use crate::service::ModelHost;

/// A client that has stalled keeps no more than these few pieces alive.
const PIECES: usize = 4;
const PIECE_BYTES: usize = 64 << 10;

/// `None` is the proper end. A channel that closes without it breaks the response off.
type Piece = Option<Frame<Bytes>>;

pub(super) fn relay<P: Protocol>(
    response: Response,
    host: Arc<ModelHost>,
    mut record: Record,
) -> Response {
    let (mut head, body) = response.into_parts();
    record.status = Some(head.status);
    record.read(&head.headers);
    if let Some(length) = body.size_hint().exact() {
        if length <= PIECE_BYTES as u64 {
            record.outcome = "answered";
            return Response::from_parts(head, body);
        }
        head.headers.insert(CONTENT_LENGTH, length.into());
    }

    let (sender, mut receiver) = mpsc::channel(PIECES);
    let span = record.span.clone();
    let task = async move {
        let outcome = carry::<P>(body, &sender, &host, &mut record).await;
        record.outcome = outcome.unwrap_or_else(|error| match error {
            SendTimeoutError::Timeout(_) => "stopped reading",
            SendTimeoutError::Closed(_) => "hung up",
        });
        drop(record);
    };
    tokio::spawn(task.instrument(span));
    let frames = stream::poll_fn(move |context| {
        receiver.poll_recv(context).map(|piece| match piece {
            Some(piece) => piece.map(Ok),
            None => Some(Err(io::Error::from(io::ErrorKind::TimedOut))),
        })
    });
    Response::from_parts(head, Body::new(StreamBody::new(frames)))
}

async fn carry<P: Protocol>(
    mut body: Body,
    sender: &Sender<Piece>,
    host: &ModelHost,
    record: &mut Record,
) -> Result<&'static str, SendTimeoutError<Piece>> {
    let send = |piece| sender.send_timeout(piece, host.client_timeout);
    let is_stream = body.size_hint().exact().is_none();
    let mut deadline = std::pin::pin!(host.wait_for_abort());
    let outcome = loop {
        let frame = tokio::select! {
            frame = body.frame() => frame,
            () = sender.closed() => return Ok("hung up"),
            error = &mut deadline, if is_stream => {
                send(Some(P::last_frame(error))).await?;
                break "cut off";
            }
        };
        let Some(frame) = frame else { break "answered" };
        let Ok(frame) = frame else { return Ok("broken off") };
        if let Some(trailers) = frame.trailers_ref() {
            record.read(trailers);
            send(Some(frame)).await?;
            break "answered";
        }
        match frame.data_ref().filter(|data| data.len() > PIECE_BYTES) {
            // Copies, because a slice would keep the whole alive.
            Some(data) => {
                for piece in data.chunks(PIECE_BYTES) {
                    send(Some(Frame::data(Bytes::copy_from_slice(piece)))).await?;
                }
            }
            None => send(Some(frame)).await?,
        }
        if body.is_end_stream() {
            break "answered";
        }
    };
    // After trailers or a stated length, nobody waits for this.
    send(None).await.ok();
    Ok(outcome)
}
