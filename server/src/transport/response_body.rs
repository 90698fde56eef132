//! The body of an admitted request's response. It keeps the request counted as open, and ends a
//! stream with an error if a shutdown runs out of time.

use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::{Body, Bytes, HttpBody};
use axum::response::Response;
use futures_util::future::{BoxFuture, FutureExt};
use http_body::{Frame, SizeHint};

use super::ErrorEncoding;
use super::request_log::{RequestLog, RequestOutcome};
use crate::service::{ModelHost, RequestGuard};

/// Returns the response for hyper to send. `log` travels in its extensions to the connection, which
/// writes it once it knows whether the response was delivered.
pub(super) fn forward_response<E: ErrorEncoding>(
    response: Response,
    host: Arc<ModelHost>,
    mut log: RequestLog,
) -> Response {
    let (mut head, body) = response.into_parts();
    let request_guard = log.request_guard.take();
    log.was_admitted = request_guard.is_some();
    log.status = Some(head.status);
    log.record_grpc_status(&head.headers);
    let log = Arc::new(log);
    head.extensions.insert(log.clone());

    let is_stream = body.size_hint().exact().is_none();
    let abort_frame =
        is_stream.then(|| async move { E::error_frame(host.wait_for_abort().await) }.boxed());
    let body = ResponseBody { body, abort_frame, log, _request_guard: request_guard };
    Response::from_parts(head, Body::new(body))
}

struct ResponseBody {
    body: Body,
    /// Yields the frame that ends a stream, when a shutdown stops waiting for it.
    abort_frame: Option<BoxFuture<'static, Frame<Bytes>>>,
    log: Arc<RequestLog>,
    _request_guard: Option<RequestGuard>,
}

impl HttpBody for ResponseBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let Self { body, abort_frame, log, .. } = self.get_mut();
        let _in_span = log.span.enter();
        let frame = match abort_frame.as_mut().map(|frame| frame.poll_unpin(context)) {
            Some(Poll::Ready(frame)) => {
                log.record_cut_off();
                *abort_frame = None;
                *body = Body::empty();
                Some(Ok(frame))
            }
            _ => ready!(Pin::new(body).poll_frame(context)),
        };
        match frame.as_ref().map(|frame| frame.as_ref().map(Frame::trailers_ref)) {
            Some(Ok(Some(trailers))) => log.record_grpc_status(trailers),
            Some(Err(_)) => log.write(RequestOutcome::BrokenOff),
            _ => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        // Dropping the body cancels the generation, and what that logs belongs to the request.
        self.log.span.in_scope(|| drop(mem::take(&mut self.body)));
    }
}
