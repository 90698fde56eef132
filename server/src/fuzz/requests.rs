//! A request is answered, or refused as its sender's fault.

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

use super::edits::{self, Field};
use super::{golden, load};
use crate::http::{HttpState, router};
use crate::metrics::Metrics;
use crate::service::{ModelHost, ModelInstance, RequestLimits, ServedModel, TextAssets};
use crate::text::TemplateArgument;

const LANGUAGE: [&str; 6] = ["ouro", "huginn", "llada", "sdar", "colar", "ponderlm2"];
const SOLVER: &str = "eqr";
const TEMPLATE: &str = "{% for message in messages %}{{ message | tojson }}{% endfor %}";

struct Server {
    runtime: Runtime,
    router: Router,
    /// Each with a body that it takes, and every field that the API describes.
    routes: Vec<(&'static str, Value, Vec<Field>)>,
}

impl Server {
    fn start() -> anyhow::Result<Self> {
        let mut models = Vec::new();
        for name in LANGUAGE.into_iter().chain([SOLVER]) {
            let (engine, metrics) =
                (load(Checkpoint::open(&golden(name), None)?)?, Metrics::new(name)?);
            let limits = RequestLimits { max_queued_sequences: 16, max_core_passes: 1000 };
            let instance = ModelInstance::new(name.into(), engine, metrics.into(), limits);
            let text = golden(if name == "colar" { "colar/base" } else { name });
            let template = TemplateArgument::Inline(TEMPLATE.into());
            let frontend = (name != SOLVER)
                .then(|| TextAssets::read(&ModelSource::folder(text), Some(&template)));
            models.push(ServedModel::new(instance, frontend.transpose()?)?);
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
            let (content, mut fields) =
                (&document["paths"][path]["post"]["requestBody"]["content"], Vec::new());
            edits::properties(&content["application/json"]["schema"], &[], &mut fields);
            server.routes.push((path, body, fields));
        }
        Ok(server)
    }

    fn send(&self, request: Request<Body>) -> (StatusCode, String) {
        self.runtime.block_on(async {
            let Ok(response) = self.router.clone().oneshot(request).await;
            let (status, body) = (response.status(), to_bytes(response.into_body(), usize::MAX));
            (status, String::from_utf8(body.await.unwrap().into()).unwrap())
        })
    }
}

/// Any values in the fields of any route, on a model of each kind.
pub fn request(bytes: &mut Unstructured) -> Result<()> {
    static SERVER: LazyLock<Server> = LazyLock::new(|| Server::start().unwrap());
    let (path, body, fields) = bytes.choose(&SERVER.routes)?;
    let mut body = body.clone();
    body["model"] = json!(if *path == "/v1/solve" { SOLVER } else { *bytes.choose(&LANGUAGE)? });
    edits::apply(bytes, fields, &mut body)?;

    let request = Request::post(*path).header(CONTENT_TYPE, "application/json");
    let (status, reply) = SERVER.send(request.body(body.to_string().into()).unwrap());
    let failed = status.is_server_error() || reply.contains("data: {\"error\"");
    assert!(!failed, "{path} {body}: {status} {reply}");
    Ok(())
}
