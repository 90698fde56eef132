//! The HTTP face: OpenAI's routes, our own `/generate` and `/v1/likelihood`, and those that routers
//! and operators use.

mod body;
mod chat;
mod completions;
mod controls;
mod error;
mod generate;
mod likelihood;
mod openai;
mod playground;
mod respond;
mod solve;
mod status;
mod tokens;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::extract::DefaultBodyLimit;
use axum::http::header::RETRY_AFTER;
use axum::http::{HeaderValue, Method, StatusCode, Uri};
use axum::routing::{get, post};
use axum::{Router, middleware};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use crate::service::Host;
use crate::transport::{MAX_BYTES, REQUEST_ID, gate};
use error::ApiError;
use respond::respond;

/// What the routes share.
pub(crate) struct App {
    host: Arc<Host>,
    keep_alive: Option<Duration>,
    created: u64,
}

impl App {
    pub(crate) fn new(host: Arc<Host>, keep_alive: Option<Duration>) -> Self {
        Self { host, keep_alive, created: unix_time() }
    }
}

pub(crate) fn router(app: Arc<App>, origins: Vec<HeaderValue>) -> Router {
    let router = Router::new()
        .route("/v1/completions", post(respond::<completions::Completions>))
        .route("/v1/chat/completions", post(respond::<chat::Chat>))
        .route("/generate", post(respond::<generate::Generate>))
        // vllm-router takes `/generate` for a route that it knows, and drops our fields.
        .route("/v1/generate", post(respond::<generate::Generate>))
        .route("/v1/likelihood", post(respond::<likelihood::Likelihood>))
        .route("/v1/solve", post(solve::solve))
        .route("/v1/models", get(status::models))
        .route("/v1/models/{*id}", get(status::model))
        .route("/tokenize", post(tokens::tokenize))
        .route("/detokenize", post(tokens::detokenize))
        .route("/tokenizer_info", get(tokens::info))
        .route_layer(middleware::from_fn_with_state(app.host.clone(), gate::<App>))
        // The routes from here on need no key.
        .route("/health", get(status::health))
        .route("/metrics", get(status::metrics))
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
