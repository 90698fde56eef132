//! Sends a JSON reply without ever holding all of its text, which with logprobs is several times
//! the size of the data that it is made from.

use std::borrow::Cow;
use std::io::{self, BufWriter, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::thread;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use http_body::{Frame, SizeHint};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Serialize, Serializer};
use tokio::sync::mpsc;

use crate::service::{ServiceError, run_blocking};

/// A reply of up to this size is sent in one piece, and a longer one in pieces of this size.
const PIECE_BYTES: usize = 32 << 10;
const WRITER_STACK_BYTES: usize = 128 << 10;

/// The response whose body `write` writes. `write` may be called twice, and is kept until the body
/// has been sent, so it should own the reservation for its data. `data_bytes` says roughly how much
/// data that is.
pub(super) async fn json_reply(
    data_bytes: usize,
    write: impl Fn(&mut dyn Write) -> serde_json::Result<()> + Send + 'static,
) -> Result<Response, ServiceError> {
    let body = run_blocking(data_bytes, move || {
        into_body(write).map_err(|error| ServiceError::Failed(format!("cannot reply: {error}")))
    });
    Ok(([(CONTENT_TYPE, "application/json")], body.await?).into_response())
}

fn into_body(
    write: impl Fn(&mut dyn Write) -> serde_json::Result<()> + Send + 'static,
) -> io::Result<Body> {
    let mut measure = MeasuringWriter::default();
    write(&mut measure)?;
    if measure.len <= PIECE_BYTES {
        return Ok(measure.start.into());
    }
    // A serialiser can only be paused by blocking it, and a client may take minutes to read. So a
    // long reply gets a small thread of its own, which ends when its client has gone.
    let (sender, pieces) = mpsc::channel(1);
    let thread = thread::Builder::new().name("gyre-reply".into()).stack_size(WRITER_STACK_BYTES);
    thread.spawn(move || {
        let mut writer = BufWriter::with_capacity(PIECE_BYTES, PieceSender(sender));
        write(&mut writer).map_err(io::Error::from).and_then(|()| writer.flush())
    })?;
    Ok(Body::new(PiecewiseBody { pieces, remaining: measure.len }))
}

/// Counts the bytes that it is given, and keeps them as long as they fit in one piece.
#[derive(Default)]
struct MeasuringWriter {
    start: Vec<u8>,
    len: usize,
}

impl Write for MeasuringWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.len += bytes.len();
        if self.len <= PIECE_BYTES {
            self.start.extend_from_slice(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct PieceSender(mpsc::Sender<Bytes>);

impl Write for PieceSender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        let sent = self.0.blocking_send(Bytes::copy_from_slice(piece));
        sent.map(|()| piece.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A body whose length is known, and whose bytes come from a [`PieceSender`].
struct PiecewiseBody {
    pieces: mpsc::Receiver<Bytes>,
    remaining: usize,
}

impl HttpBody for PiecewiseBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.remaining == 0 {
            return Poll::Ready(None);
        }
        let piece = ready!(self.pieces.poll_recv(context)).ok_or(io::ErrorKind::UnexpectedEof);
        let piece = piece.map_err(io::Error::from)?;
        self.remaining = self.remaining.saturating_sub(piece.len());
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.remaining == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.remaining as u64)
    }
}

/// A list in a reply whose items are made one at a time, as they are serialised.
pub(super) struct LazyList<'a, T>(Box<dyn Fn() -> Box<dyn Iterator<Item = T> + 'a> + 'a>);

impl<'a, T> LazyList<'a, T> {
    pub(super) fn new<I: Iterator<Item = T> + 'a>(items: impl Fn() -> I + 'a) -> Self {
        Self(Box::new(move || Box::new(items())))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0().next().is_none()
    }
}

impl<T: Serialize> Serialize for LazyList<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0())
    }
}

impl<T: JsonSchema> JsonSchema for LazyList<'_, T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        Vec::<T>::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        Vec::<T>::json_schema(generator)
    }
}
