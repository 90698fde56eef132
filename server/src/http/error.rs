//! Errors in OpenAI's shape. Clients retry a 429 and any 5xx, so a bad request must get neither.

use axum::Json;
use axum::body::Bytes;
use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use http_body::Frame;
use schemars::JsonSchema;
use serde::Serialize;

use super::HttpState;
use crate::budget::{BudgetError, MemoryUse};
use crate::service::ServiceError;
use crate::transport::ErrorEncoding;

#[derive(Serialize, JsonSchema)]
pub(super) struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    error: ErrorDetail,
}

#[derive(Serialize, JsonSchema)]
struct ErrorDetail {
    message: String,
    r#type: &'static str,
    param: Option<String>,
    code: Option<&'static str>,
}

impl ApiError {
    pub(super) fn new(status: StatusCode, message: impl Into<String>) -> Self {
        let message = message.into();
        let r#type = match status {
            StatusCode::TOO_MANY_REQUESTS => "rate_limit_error",
            _ if status.is_server_error() => "server_error",
            _ => "invalid_request_error",
        };
        Self { status, error: ErrorDetail { message, r#type, param: None, code: None } }
    }

    pub(super) fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    fn code(mut self, code: &'static str) -> Self {
        self.error.code = Some(code);
        self
    }

    fn param(mut self, param: String) -> Self {
        self.error.param = Some(param);
        self
    }
}

impl From<ServiceError> for ApiError {
    fn from(error: ServiceError) -> Self {
        let message = error.client_message();
        match error {
            ServiceError::Invalid { field, .. } => Self::bad_request(message).param(field),
            ServiceError::TooLong { field, .. } => {
                // The code is repeated in the message, where LangChain looks for it.
                let code = "context_length_exceeded";
                Self::bad_request(format!("{message} ({code})")).param(field.into()).code(code)
            }
            ServiceError::TooCostly { .. } => {
                Self::bad_request(message).code("compute_limit_exceeded")
            }
            ServiceError::TooManyRows(_) => {
                Self::bad_request(message).code("memory_limit_exceeded")
            }
            ServiceError::Memory(BudgetError::TooLarge { memory_use, .. }) => {
                let status = match memory_use {
                    MemoryUse::Bodies | MemoryUse::Parsing => StatusCode::PAYLOAD_TOO_LARGE,
                    _ => StatusCode::BAD_REQUEST,
                };
                Self::new(status, message).code("memory_limit_exceeded")
            }
            ServiceError::Busy | ServiceError::Memory(BudgetError::Full(_)) => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, message)
            }
            ServiceError::Unauthorized => {
                Self::new(StatusCode::UNAUTHORIZED, message).code("invalid_api_key")
            }
            ServiceError::NotFound(_) => Self::new(StatusCode::NOT_FOUND, message)
                .param("model".into())
                .code("model_not_found"),
            ServiceError::Unavailable(_) => Self::new(StatusCode::SERVICE_UNAVAILABLE, message),
            ServiceError::Failed(_) => Self::new(StatusCode::INTERNAL_SERVER_ERROR, message),
        }
    }
}

impl ErrorEncoding for HttpState {
    fn error_response(error: ServiceError) -> Response {
        ApiError::from(error).into_response()
    }

    fn error_frame(error: ServiceError) -> Frame<Bytes> {
        let error = serde_json::json!(ApiError::from(error));
        Frame::data(format!("data: {error}\n\ndata: [DONE]\n\n").into())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let header = match self.status {
            StatusCode::TOO_MANY_REQUESTS => Some((RETRY_AFTER, "1")),
            StatusCode::UNAUTHORIZED => Some((WWW_AUTHENTICATE, "Bearer")),
            _ => None,
        };
        let header = header.map(|(name, value)| [(name, HeaderValue::from_static(value))]);
        (self.status, header, Json(self)).into_response()
    }
}
