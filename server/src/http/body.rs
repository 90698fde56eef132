//! Reading a request's JSON, with errors that name the field.

use std::marker::PhantomData;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::object_check::check_objects;
use super::{ApiError, HttpState};
use crate::service::{LanguageModel, ModelHost, ModelKind, ParsePermit, ServiceError};
use crate::transport::MAX_BYTES;

/// What any body may say.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Target {
    /// By default, the first that can answer.
    pub(super) model: Option<String>,
}

/// A body for a model of this kind, which has been received but not parsed.
pub(super) struct Received<M = LanguageModel> {
    host: Arc<ModelHost>,
    bytes: Bytes,
    kind: PhantomData<M>,
}

impl<M: ModelKind> FromRequest<Arc<HttpState>> for Received<M> {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &Arc<HttpState>) -> Result<Self, ApiError> {
        // A web page can post other types to localhost without the browser asking first.
        let media_type = request.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let is_json = (media_type.and_then(|value| value.split(';').next()))
            .is_some_and(|value| value.trim().eq_ignore_ascii_case("application/json"));
        let bytes = Bytes::from_request(request, app).await.map_err(|rejection| {
            if rejection.status() == StatusCode::PAYLOAD_TOO_LARGE {
                ApiError::new(rejection.status(), format!("the body is over {MAX_BYTES} bytes"))
            } else {
                ApiError::bad_request(rejection.body_text())
            }
        })?;
        if !is_json {
            return Err(ApiError::bad_request("the Content-Type must be application/json"));
        }
        Ok(Self { host: app.host.clone(), bytes, kind: PhantomData })
    }
}

impl<M: ModelKind> Received<M> {
    /// Parses the body and does `work` on it, off the async threads: both grow with its size.
    pub(super) async fn process<T: Send + 'static>(
        self,
        work: impl FnOnce(&Body, &Arc<M>) -> Result<T, ServiceError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let turn = ParsePermit::acquire(self.bytes.len()).await;
        turn.run_blocking(move || {
            let body = Body::parse(&self.bytes)?;
            let Target { model } = body.fields()?;
            Ok(work(&body, self.host.find_model(model.as_deref())?)?)
        })
        .await
    }
}

/// A JSON object, in which a null is the same as an absent field.
///
/// Each part of the server reads the fields that it knows; any others are ignored, as clients
/// expect. (`serde(flatten)` would do that too, but loses the path to a bad value.)
pub(super) struct Body(Map<String, Value>);

impl Body {
    fn parse(bytes: &[u8]) -> Result<Self, ApiError> {
        match serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes)) {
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

    /// The fields whose names are `wanted`.
    pub(super) fn part(&self, wanted: impl Fn(&str) -> bool) -> Self {
        let fields = self.0.iter().filter(|(name, _)| wanted(name));
        Self(fields.map(|(name, value)| (name.clone(), value.clone())).collect())
    }

    /// Reads the fields of a struct.
    pub(super) fn fields<T: DeserializeOwned + JsonSchema + 'static>(
        &self,
    ) -> Result<T, ServiceError> {
        check_objects::<T>(&self.0)?;
        serde_path_to_error::deserialize(&self.0).map_err(|error| {
            let reason = error.inner().to_string();
            // serde blames a missing field on the object around it.
            match reason.strip_prefix("missing field `").filter(|_| error.path().iter().len() == 0)
            {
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
