//! Fuzzes the HTTP routes. Every request must be answered or refused with a client error, and none
//! may cause a server error.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arbitrary::{Result, Unstructured};
use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::header::CONTENT_TYPE;
use axum::http::{Request, StatusCode};
use gyre_engine::Checkpoint;
use gyre_models::ModelSource;
use serde_json::{Value, json};
use tokio::runtime::Runtime;
use tower::ServiceExt;

use super::edits::{self, EditableField};
use super::{golden, load};
use crate::http::{HttpState, router};
use crate::metrics::Metrics;
use crate::service::{ModelHost, ModelInstance, RequestLimits, ServedModel, TextAssets};
use crate::text::TemplateArgument;

const LANGUAGE_MODELS: [&str; 6] = ["ouro", "huginn", "llada", "sdar", "colar", "ponderlm2"];
const SOLVER: &str = "eqr";
const TEMPLATE: &str = "{% for message in messages %}{{ message | tojson }}{% endfor %}";

struct TestServer {
    runtime: Runtime,
    router: Router,
    routes: Vec<FuzzedRoute>,
}

struct FuzzedRoute {
    path: &'static str,
    /// A valid request, which the edits start from.
    body: Value,
    /// Every field that the OpenAPI document describes for this route.
    fields: Vec<EditableField>,
}

impl TestServer {
    fn start() -> anyhow::Result<Self> {
        let mut models = Vec::new();
        for name in LANGUAGE_MODELS.into_iter().chain([SOLVER]) {
            let engine = load(Checkpoint::open(&golden(name), None)?)?;
            let metrics = Metrics::new(name)?;
            let limits = RequestLimits { max_queued_sequences: 16, max_core_passes: 1000 };
            let instance = ModelInstance::new(name.into(), engine, metrics.into(), limits);
            let text = golden(if name == "colar" { "colar/base" } else { name });
            let template = TemplateArgument::Inline(TEMPLATE.into());
            let text_assets = (name != SOLVER)
                .then(|| TextAssets::read(&ModelSource::folder(text), Some(&template)));
            models.push(ServedModel::new(instance, text_assets.transpose()?)?);
        }
        let host = Arc::new(ModelHost::new(Vec::new(), None, 16, Duration::from_secs(60)));
        host.start_serving(models);
        let router = router(HttpState::new(host, None).into(), Vec::new());
        let mut server = Self { runtime: Runtime::new()?, router, routes: Vec::new() };

        let (_, document) = server.send(Request::get("/openapi.json").body(Body::empty())?);
        let document: Value = serde_json::from_str(&document)?;
        let messages = json!([{"role": "user", "content": "a"}]);
        for (path, body) in [
            ("/v1/completions", json!({"prompt": "ab", "max_tokens": 3, "seed": 0})),
            ("/v1/chat/completions", json!({"messages": messages, "max_tokens": 3, "seed": 0})),
            ("/generate", json!({"prompt": [5], "max_tokens": 3, "seed": 0})),
            ("/v1/likelihood", json!({"prompt": "a", "completion": "bc", "seed": 0})),
            ("/v1/solve", json!({"puzzle": ".".repeat(81), "segments": 1, "seed": 0})),
            ("/tokenize", json!({"prompt": "a"})),
            ("/detokenize", json!({"tokens": [5]})),
        ] {
            let content = &document["paths"][path]["post"]["requestBody"]["content"];
            let mut fields = Vec::new();
            edits::collect_schema_fields(&content["application/json"]["schema"], &[], &mut fields);
            server.routes.push(FuzzedRoute { path, body, fields });
        }
        Ok(server)
    }

    fn send(&self, request: Request<Body>) -> (StatusCode, String) {
        self.runtime.block_on(async {
            let Ok(response) = self.router.clone().oneshot(request).await;
            let status = response.status();
            let body = to_bytes(response.into_body(), usize::MAX);
            (status, String::from_utf8(body.await.unwrap().into()).unwrap())
        })
    }
}

/// Sends a request with random values in its fields to a random route, on a model of a random kind.
pub fn request(bytes: &mut Unstructured) -> Result<()> {
    static SERVER: LazyLock<TestServer> = LazyLock::new(|| TestServer::start().unwrap());
    let FuzzedRoute { path, body, fields } = bytes.choose(&SERVER.routes)?;
    let mut body = body.clone();
    body["model"] =
        json!(if *path == "/v1/solve" { SOLVER } else { *bytes.choose(&LANGUAGE_MODELS)? });
    edits::apply(bytes, fields, &mut body)?;

    let request = Request::post(*path).header(CONTENT_TYPE, "application/json");
    let (status, reply) = SERVER.send(request.body(body.to_string().into()).unwrap());
    let failed = status.is_server_error() || reply.contains("data: {\"error\"");
    assert!(!failed, "{path} {body}: {status} {reply}");
    Ok(())
}
