//! `/health` and `/metrics`. Neither waits for an engine, so both answer under any load.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

use super::openapi::OperationDoc;
use super::{ApiError, HttpState};
use crate::service::ServiceError;

pub(super) fn health_doc() -> OperationDoc {
    OperationDoc::new("Whether work can be done").may_fail_with("503")
}

pub(super) async fn health(State(state): State<Arc<HttpState>>) -> Result<(), ApiError> {
    Ok(state.host.check_health()?)
}

pub(super) fn metrics_doc() -> OperationDoc {
    OperationDoc::new("Prometheus metrics").returns_text()
}

pub(super) async fn metrics(
    State(state): State<Arc<HttpState>>,
) -> Result<impl IntoResponse, ApiError> {
    let text =
        state.host.render_metrics().map_err(|error| ServiceError::Failed(error.to_string()))?;
    Ok(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}
