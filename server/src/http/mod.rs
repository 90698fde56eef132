//! The HTTP front end: OpenAI's routes, our own `/generate`, `/v1/likelihood` and `/v1/solve`, and
//! the routes that routers and operators use.

mod body;
mod chat;
mod completion_logprobs;
mod completions;
mod controls;
mod error;
mod generate;
mod generation;
mod json_reply;
mod likelihood;
mod models;
mod monitoring;
mod object_check;
mod openai;
mod openapi;
mod parse_cost;
mod playground;
mod prompt;
mod reply_parts;
mod solve;
mod sse;
mod tokens;
mod unsupported;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Bytes;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderValue, Method, StatusCode, Uri};
use axum::routing::get;
use axum::{Router, middleware};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use crate::service::ModelHost;
use crate::transport::{REQUEST_ID, admit_request};
use chat::ChatRoute;
use completions::CompletionsRoute;
use error::ApiError;
use generate::GenerateRoute;
use generation::handle_generation;
use likelihood::LikelihoodRoute;
use openapi::DocumentedRoutes;

/// The state that all HTTP handlers share.
pub(crate) struct HttpState {
    host: Arc<ModelHost>,
    /// How long a stream may be idle before it gets a keep-alive comment, if it gets any.
    sse_keep_alive: Option<Duration>,
    /// When the server started, in Unix seconds. `/v1/models` reports it as `created`.
    started_at: u64,
}

impl HttpState {
    pub(crate) fn new(host: Arc<ModelHost>, sse_keep_alive: Option<Duration>) -> Self {
        Self { host, sse_keep_alive, started_at: unix_time() }
    }
}

pub(crate) fn router(state: Arc<HttpState>, origins: Vec<HeaderValue>) -> Router {
    let protected = DocumentedRoutes::default()
        .route("/v1/completions", handle_generation::<CompletionsRoute>, completions::doc())
        .route("/v1/chat/completions", handle_generation::<ChatRoute>, chat::doc())
        .route("/generate", handle_generation::<GenerateRoute>, generate::doc())
        // This alias is for vllm-router, which parses `/generate` itself and drops our fields.
        .route("/v1/generate", handle_generation::<GenerateRoute>, generate::doc())
        .route("/v1/likelihood", handle_generation::<LikelihoodRoute>, likelihood::doc())
        .route("/v1/solve", solve::solve, solve::doc())
        .route("/v1/models", models::list_models, models::list_models_doc())
        .route("/v1/models/{*id}", models::get_model, models::get_model_doc())
        .route("/tokenize", tokens::tokenize, tokens::tokenize_doc())
        .route("/detokenize", tokens::detokenize, tokens::detokenize_doc())
        .route("/tokenizer_info", tokens::tokenizer_info, tokens::tokenizer_info_doc());
    let public = DocumentedRoutes::default()
        .route("/health", monitoring::health, monitoring::health_doc())
        .route("/metrics", monitoring::metrics, monitoring::metrics_doc());
    let document = openapi::document(&protected, &public, state.host.has_api_key());
    // axum clones a handler for each request, and `Bytes` makes that cheap.
    let document = Bytes::from(document.to_string());

    let router = protected
        .router
        .route_layer(middleware::from_fn_with_state(state.host.clone(), admit_request::<HttpState>))
        // The routes from here on need no API key.
        .merge(public.router)
        .route("/openapi.json", get(([(CONTENT_TYPE, "application/json")], document)))
        .merge(playground::routes())
        .fallback(async |uri: Uri| {
            ApiError::new(StatusCode::NOT_FOUND, format!("there is no route {}", uri.path()))
        })
        .method_not_allowed_fallback(async |method: Method, uri: Uri| {
            let message = format!("{} does not take {method}", uri.path());
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, message)
        })
        .with_state(state);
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
