//! Errors in OpenAI's shape. Clients retry a 429 and any 5xx, so a bad request must get neither.

use axum::Json;
use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::service::Error;

/// Messages quote the request, which may be megabytes long.
const MAX_MESSAGE_BYTES: usize = 1000;

#[derive(Serialize)]
pub(super) struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    error: Detail,
}

#[derive(Serialize)]
struct Detail {
    message: String,
    r#type: &'static str,
    param: Option<String>,
    code: Option<&'static str>,
}

impl ApiError {
    pub(super) fn new(status: StatusCode, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        let r#type = match status {
            StatusCode::TOO_MANY_REQUESTS => "rate_limit_error",
            _ if status.is_server_error() => "server_error",
            _ => "invalid_request_error",
        };
        Self { status, error: Detail { message, r#type, param: None, code: None } }
    }

    pub(super) fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub(super) fn internal(cause: impl ToString) -> Self {
        let message = cause.to_string();
        tracing::error!("a request failed: {message}");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, message)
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

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error {
            Error::Invalid { field, .. } => Self::bad_request(message).param(field),
            Error::TooLong { field, .. } => {
                // LangChain looks for the code in the message, which is all that the SDK shows it.
                let code = "context_length_exceeded";
                Self::bad_request(format!("{message} ({code})")).param(field.into()).code(code)
            }
            Error::Busy => Self::new(StatusCode::TOO_MANY_REQUESTS, message),
            Error::Unauthorized => {
                Self::new(StatusCode::UNAUTHORIZED, message).code("invalid_api_key")
            }
            Error::NotFound(_) => Self::new(StatusCode::NOT_FOUND, message)
                .param("model".into())
                .code("model_not_found"),
            Error::Unavailable(_) => Self::new(StatusCode::SERVICE_UNAVAILABLE, message),
            Error::Failed(_) => Self::internal(message),
        }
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
