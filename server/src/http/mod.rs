//! The HTTP face: OpenAI's routes, our own `/generate` and `/v1/likelihood`, and those that routers
//! and operators use.

mod body;
mod chat;
mod completions;
mod controls;
mod error;
mod generate;
mod likelihood;
mod object_check;
mod openai;
mod openapi;
mod playground;
mod respond;
mod solve;
mod status;
mod tokens;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderValue, Method, StatusCode, Uri};
use axum::routing::get;
use axum::{Router, middleware};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use crate::service::ModelHost;
use crate::transport::{MAX_BYTES, REQUEST_ID, gate};
use error::ApiError;
use openapi::{Operation, Routes};
use respond::respond;

/// What the routes share.
pub(crate) struct HttpState {
    host: Arc<ModelHost>,
    keep_alive: Option<Duration>,
    created: u64,
}

impl HttpState {
    pub(crate) fn new(host: Arc<ModelHost>, keep_alive: Option<Duration>) -> Self {
        Self { host, keep_alive, created: unix_time() }
    }
}

pub(crate) fn router(app: Arc<HttpState>, origins: Vec<HeaderValue>) -> Router {
    let list = Operation::new("List the models").gives::<status::List>();
    let card = Operation::new("Describe a model").parameter("path", "id").gives::<status::Card>();
    let gated = Routes::default()
        .route("/v1/completions", respond::<completions::Completions>, completions::operation())
        .route("/v1/chat/completions", respond::<chat::Chat>, chat::operation())
        .route("/generate", respond::<generate::Generate>, generate::operation())
        // vllm-router takes `/generate` for a route that it knows, and drops our fields.
        .route("/v1/generate", respond::<generate::Generate>, generate::operation())
        .route("/v1/likelihood", respond::<likelihood::Likelihood>, likelihood::operation())
        .route("/v1/solve", solve::solve, solve::operation())
        .route("/v1/models", status::models, list)
        .route("/v1/models/{*id}", status::model, card)
        .route("/tokenize", tokens::tokenize, tokens::tokenizing())
        .route("/detokenize", tokens::detokenize, tokens::detokenizing())
        .route("/tokenizer_info", tokens::info, tokens::describing());
    let open = Routes::default()
        .route("/health", status::health, Operation::new("Whether work can be done").fails("503"))
        .route("/metrics", status::metrics, Operation::new("Prometheus metrics").gives_text());
    // As shared bytes, since a handler is cloned for each request.
    let document =
        Bytes::from(openapi::document(&gated, &open, app.host.has_api_key()).to_string());

    let router = gated
        .router
        .route_layer(middleware::from_fn_with_state(app.host.clone(), gate::<HttpState>))
        // The routes from here on need no key.
        .merge(open.router)
        .route("/openapi.json", get(([(CONTENT_TYPE, "application/json")], document)))
        .merge(playground::routes())
        .fallback(async |uri: Uri| {
            ApiError::new(StatusCode::NOT_FOUND, format!("there is no route {}", uri.path()))
        })
        .method_not_allowed_fallback(async |method: Method, uri: Uri| {
            let message = format!("{} does not take {method}", uri.path());
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, message)
        })
        .layer(DefaultBodyLimit::max(MAX_BYTES))
        .with_state(app);
    if origins.is_empty() { router } else { router.layer(cors(origins)) }
}

fn cors(origins: Vec<HeaderValue>) -> CorsLayer {
    let any = origins.iter().any(|origin| origin == "*");
    CorsLayer::new()
        .allow_origin(if any { AllowOrigin::any() } else { AllowOrigin::list(origins) })
        .allow_methods([Method::GET, Method::POST])
        // SDKs add headers of their own, and a wildcard would not cover `Authorization`.
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([REQUEST_ID, RETRY_AFTER])
}

fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
