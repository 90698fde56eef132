//! The middleware in front of every HTTP route and gRPC method that needs the API key.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderName, HeaderValue};
use axum::middleware::Next;
use axum::response::Response;
use tower_http::timeout::TimeoutBody;
use tracing::Instrument;

use super::ErrorEncoding;
use super::request_log::RequestLog;
use super::response_body::forward_response;
use crate::service::ModelHost;

pub(crate) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_ID_BYTES: usize = 128;

/// Gives a request its id, checks its API key, and counts it as open until its response is sent.
/// The request fails if its body stalls, or if a shutdown runs out of time.
pub(crate) async fn admit_request<E: ErrorEncoding>(
    State(host): State<Arc<ModelHost>>,
    request: Request,
    next: Next,
) -> Response {
    let id = request_id(&request);
    let mut log = RequestLog::new(&id, request.uri().path());
    let span = log.span.clone();
    let handling = async {
        host.authorize(request.headers().get(AUTHORIZATION).map(HeaderValue::as_bytes))?;
        log.request_guard = host.admit_request()?;
        let request = request.map(|body| Body::new(TimeoutBody::new(host.client_timeout, body)));
        tokio::select! {
            response = next.run(request) => Ok(response),
            error = host.wait_for_abort() => Err(error),
        }
    };
    let mut response = handling.instrument(span).await.unwrap_or_else(E::error_response);
    if let Ok(id) = HeaderValue::try_from(id) {
        response.headers_mut().insert(REQUEST_ID, id);
    }
    forward_response::<E>(response, host, log)
}

/// The client's `x-request-id`, or else a random id. The id only labels the request's lines in the
/// log, so it need not be unique.
fn request_id(request: &Request) -> String {
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok());
    match given.filter(|id| (1..=MAX_ID_BYTES).contains(&id.len())) {
        Some(id) => id.to_owned(),
        None => format!("{:032x}", rand::random::<u128>()),
    }
}
