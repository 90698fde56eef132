//! Passes each request from hyper to the router, and its reply back, and records the progress of
//! both bodies in the connection's activity.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::Router;
use axum::body::{Body, Bytes, HttpBody};
use axum::http::{Request, Response, Version};
use futures_util::future::BoxFuture;
use http_body::{Frame, SizeHint};
use hyper::body::{Buf, Incoming};
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::activity::{ExchangeId, SharedActivity};

/// hyper takes a chunk of any size whenever its buffer is not full, so replies are cut this small.
const MAX_CHUNK_BYTES: usize = 16 << 10;
/// A reply of this size takes a client several reads. It is half of HTTP/2's default window.
const LONG_REPLY_BYTES: usize = 32 << 10;

/// The service that hyper calls for each request of one connection.
pub(super) struct ExchangeService {
    pub(super) router: TowerToHyperService<Router>,
    pub(super) activity: Arc<SharedActivity>,
    pub(super) free_streams: Arc<Semaphore>,
}

impl Service<Request<Incoming>> for ExchangeService {
    type Response = Response<ReplyBody>;
    type Error = h2::Error;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let is_http2 = request.version() == Version::HTTP_2;
        let id = self.activity.lock().begin_exchange();
        let permit = self.free_streams.clone().try_acquire_owned().ok();
        // A connection's only request is always taken, so that a probe gets its answer.
        let is_refused = is_http2 && permit.is_none() && self.activity.lock().num_exchanges() > 1;
        let exchange = Arc::new(Exchange { activity: self.activity.clone(), id, _permit: permit });
        if is_refused {
            return Box::pin(async { Err(h2::Reason::REFUSED_STREAM.into()) });
        }
        self.activity.wake_connection();

        let request = request.map(|body| RequestBody { body, activity: self.activity.clone(), id });
        let response = self.router.call(request);
        Box::pin(async move {
            let Ok(mut response) = response.await;
            let log = response.extensions_mut().remove();
            exchange.activity.update_exchange(id, |state| state.log = log);
            Ok(response.map(|body| ReplyBody {
                body,
                rest: Bytes::new(),
                bytes_given: 0,
                has_ended: false,
                is_http2,
                exchange,
            }))
        })
    }
}

/// Spawns the tasks of a connection's HTTP/2 streams, and keeps the means to end each one. hyper
/// does not poll a body while its client is not reading, so a body cannot time itself out.
#[derive(Clone)]
pub(super) struct StreamExecutor(pub(super) Arc<SharedActivity>);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        // hyper spawns a stream's task right after it has called the service for that stream.
        let task = tokio::spawn(stream).abort_handle();
        self.0.lock().set_latest_task(task);
    }
}

/// Ends an exchange when it is dropped. The reply's body and each of its chunks share it, so that
/// is when hyper has either written or discarded all of them.
struct Exchange {
    activity: Arc<SharedActivity>,
    id: ExchangeId,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.activity.lock().end_exchange(self.id);
        self.activity.wake_connection();
    }
}

struct RequestBody {
    body: Incoming,
    activity: Arc<SharedActivity>,
    id: ExchangeId,
}

impl HttpBody for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let poll = Pin::new(&mut self.body).poll_frame(context);
        self.activity.update_exchange(self.id, |state| {
            let since = state.awaiting_body_since;
            state.awaiting_body_since =
                poll.is_pending().then(|| since.unwrap_or_else(Instant::now));
        });
        poll
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub(super) struct ReplyBody {
    body: Body,
    /// What hyper has not yet been given of the latest frame of `body`.
    rest: Bytes,
    bytes_given: usize,
    /// Whether `body` has yielded its trailers or its end.
    has_ended: bool,
    is_http2: bool,
    exchange: Arc<Exchange>,
}

impl ReplyBody {
    fn give(&mut self, bytes: Bytes) -> ReplyChunk {
        let Exchange { activity, id, .. } = &*self.exchange;
        activity.update_exchange(*id, |state| state.record_given(bytes.len()));
        self.bytes_given += bytes.len();
        ReplyChunk { bytes, exchange: self.exchange.clone() }
    }
}

impl HttpBody for ReplyBody {
    type Data = ReplyChunk;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<ReplyChunk>, Self::Error>>> {
        if self.rest.is_empty() {
            let frame = ready!(Pin::new(&mut self.body).poll_frame(context)).transpose()?;
            self.has_ended = frame.as_ref().is_none_or(Frame::is_trailers);
            match frame.as_ref().and_then(Frame::data_ref) {
                Some(data) if data.len() > MAX_CHUNK_BYTES => self.rest = data.clone(),
                _ => return Poll::Ready(frame.map(|frame| Ok(frame.map_data(|d| self.give(d))))),
            }
        }
        // The chunk is copied, because in a stalled stream a slice would pin the whole frame.
        let len = self.rest.len().min(MAX_CHUNK_BYTES);
        let chunk = Bytes::copy_from_slice(&self.rest.split_to(len));
        Poll::Ready(Some(Ok(Frame::data(self.give(chunk)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        match self.body.size_hint().exact() {
            Some(len) => SizeHint::with_exact(len + self.rest.len() as u64),
            None => SizeHint::new(),
        }
    }
}

impl Drop for ReplyBody {
    fn drop(&mut self) {
        // hyper does not ask for the end of a body whose length it knows.
        let is_complete =
            self.has_ended || self.is_end_stream() || self.size_hint().exact() == Some(0);
        let Exchange { activity, id, .. } = &*self.exchange;
        activity.update_exchange(*id, |state| state.is_reply_complete = is_complete);
        if is_complete && self.is_http2 && self.bytes_given >= LONG_REPLY_BYTES {
            activity.lock().last_long_http2_reply = Some(Instant::now());
        }
    }
}

/// A part of a reply that records how much of it hyper has written.
pub(super) struct ReplyChunk {
    bytes: Bytes,
    exchange: Arc<Exchange>,
}

impl Buf for ReplyChunk {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, len: usize) {
        self.bytes.advance(len);
        if len > 0 {
            let Exchange { activity, id, .. } = &*self.exchange;
            activity.update_exchange(*id, |state| state.record_written(len));
        }
    }
}
