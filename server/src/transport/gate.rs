//! The middleware in front of every route that does work.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderName, HeaderValue};
use axum::middleware::Next;
use axum::response::Response;
use tower_http::timeout::TimeoutBody;
use tracing::Instrument;

use super::Protocol;
use super::record::Record;
use super::relay::relay;
use crate::service::ModelHost;

pub(crate) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_ID_BYTES: usize = 128;

/// Names a request, checks its key, and keeps it on the books until its last byte has left.
pub(crate) async fn gate<P: Protocol>(
    State(host): State<Arc<ModelHost>>,
    request: Request,
    next: Next,
) -> Response {
    let id = request_id(&request);
    let mut record = Record::new(&id, request.uri().path());
    let span = record.span.clone();
    let answer = async {
        host.authorize(request.headers().get(AUTHORIZATION).map(HeaderValue::as_bytes))?;
        record.in_progress = host.admit_request()?;
        let request = request.map(|body| Body::new(TimeoutBody::new(host.client_timeout, body)));
        tokio::select! {
            response = next.run(request) => Ok(response),
            error = host.wait_for_abort() => Err(error),
        }
    };
    let mut response = answer.instrument(span).await.unwrap_or_else(P::refusal);
    response.headers_mut().extend(HeaderValue::try_from(id).map(|id| (REQUEST_ID, id)));
    relay::<P>(response, host, record)
}

/// A client's own id is only a label, which lets it find its request in the log.
fn request_id(request: &Request) -> String {
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok());
    match given.filter(|id| (1..=MAX_ID_BYTES).contains(&id.len())) {
        Some(id) => id.to_owned(),
        None => format!("{:032x}", rand::random::<u128>()),
    }
}
