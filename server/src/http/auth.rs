//! The API key.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::HeaderValue;
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::Response;

use super::{ApiError, App};

pub(super) async fn require_key(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    app.host.authorize(request.headers().get(AUTHORIZATION).map(HeaderValue::as_bytes))?;
    Ok(next.run(request).await)
}
