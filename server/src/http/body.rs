//! Reading a request's JSON, with errors that name the field.

use std::marker::PhantomData;
use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::object_check::check_objects;
use super::parse_cost::parse_cost;
use super::{ApiError, HttpState};
use crate::budget::Reservation;
use crate::service::{LanguageModel, ModelHost, ModelKind, ServiceError, run_blocking};
use crate::transport::{BodyError, MAX_REQUEST_BYTES, ReceivedBody, read_body};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// The `model` field, which every route accepts.
#[derive(Deserialize, JsonSchema)]
pub(super) struct ModelField {
    /// The model to use. The default is the first served model that can answer this route.
    pub(super) model: Option<String>,
}

/// The bytes of a request's body, for a route that needs a model of the kind `M`.
pub(super) struct UnparsedBody<M = LanguageModel> {
    host: Arc<ModelHost>,
    bytes: ReceivedBody,
    kind: PhantomData<M>,
}

/// What a route has read from a body.
pub(super) struct ParsedBody<T, M> {
    pub(super) fields: T,
    /// The model that the body names.
    pub(super) model: Arc<M>,
    /// Pays for `fields`, and must live as long as they do.
    pub(super) memory: Arc<Reservation>,
}

impl<M: ModelKind> FromRequest<Arc<HttpState>> for UnparsedBody<M> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &Arc<HttpState>) -> Result<Self, ApiError> {
        // Only JSON is accepted, because a browser lets any web page post a form or plain text to
        // localhost without a CORS preflight.
        let media_type = request.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let is_json = (media_type.and_then(|value| value.split(';').next()))
            .is_some_and(|value| value.trim().eq_ignore_ascii_case("application/json"));
        let length = request.headers().get(CONTENT_LENGTH);
        let length = length.and_then(|value| value.to_str().ok()?.parse().ok());
        let bytes = read_body(&state.host, request.into_body(), MAX_REQUEST_BYTES, |_| length);
        let bytes = bytes.await.map_err(|error| match error {
            BodyError::TooLong => {
                let message = format!("the body is over {MAX_REQUEST_BYTES} bytes");
                ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message)
            }
            BodyError::BrokenOff(error) => {
                ApiError::bad_request(format!("the body broke off: {error}"))
            }
            BodyError::Refused(error) => error.into(),
        })?;
        if !is_json {
            return Err(ApiError::bad_request("the Content-Type must be application/json"));
        }
        Ok(Self { host: state.host.clone(), bytes, kind: PhantomData })
    }
}

impl<M: ModelKind> UnparsedBody<M> {
    /// Waits for the memory to parse the body, finds the model that it names, and calls `read` with
    /// both. That runs on a blocking thread, because it takes time in proportion to the body.
    pub(super) async fn parse<T: Send + 'static>(
        self,
        read: impl FnOnce(&JsonBody, &Arc<M>) -> Result<T, ServiceError> + Send + 'static,
    ) -> Result<ParsedBody<T, M>, ApiError> {
        let Self { host, bytes, .. } = self;
        let measure = |bytes: &[u8]| parse_cost(without_byte_order_mark(bytes));
        let (bytes, memory) = bytes.reserve_for_parsing(host.budget()?, measure).await?;
        run_blocking(bytes.as_ref().len(), move || {
            let body = JsonBody::parse(bytes.as_ref())?;
            drop(bytes);
            let ModelField { model } = body.fields()?;
            let model = host.find_model::<M>(model.as_deref())?.clone();
            Ok(ParsedBody { fields: read(&body, &model)?, model, memory })
        })
        .await
    }
}

fn without_byte_order_mark(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes)
}

/// A JSON object, in which a null is the same as an absent field.
///
/// A handler reads several small structs from one body, and fields that none of them has are
/// ignored, as OpenAI's clients expect. One struct with `serde(flatten)` would do the same, but its
/// errors would not say which field is wrong.
pub(super) struct JsonBody(Map<String, Value>);

impl JsonBody {
    fn parse(bytes: &[u8]) -> Result<Self, ApiError> {
        match serde_json::from_slice(without_byte_order_mark(bytes)) {
            Ok(Value::Object(mut fields)) => {
                fields.retain(|_, value| !value.is_null());
                Ok(Self(fields))
            }
            Ok(_) => Err(ApiError::bad_request("the body must be a JSON object")),
            Err(error) => Err(ApiError::bad_request(format!("the body is not JSON: {error}"))),
        }
    }

    pub(super) fn get(&self, name: &str) -> Option<&Value> {
        self.0.get(name)
    }

    /// A copy of the body with only the fields whose names are `wanted`.
    pub(super) fn subset(&self, wanted: impl Fn(&str) -> bool) -> Self {
        let fields = self.0.iter().filter(|(name, _)| wanted(name));
        Self(fields.map(|(name, value)| (name.clone(), value.clone())).collect())
    }

    /// Reads the fields that the struct `T` has. An error names the field at fault.
    pub(super) fn fields<T: DeserializeOwned + JsonSchema + 'static>(
        &self,
    ) -> Result<T, ServiceError> {
        check_objects::<T>(&self.0)?;
        serde_path_to_error::deserialize(&self.0).map_err(|error| {
            let reason = error.inner().to_string();
            // serde reports a missing field at the path of its parent, which here is the root.
            let is_at_root = error.path().iter().len() == 0;
            match reason.strip_prefix("missing field `").filter(|_| is_at_root) {
                Some(field) => ServiceError::invalid(field.trim_end_matches('`'), "is required"),
                None => ServiceError::invalid(error.path().to_string(), reason),
            }
        })
    }

    pub(super) fn field<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, ServiceError> {
        self.get(name)
            .map(T::deserialize)
            .transpose()
            .map_err(|error| ServiceError::invalid(name, error))
    }
}
