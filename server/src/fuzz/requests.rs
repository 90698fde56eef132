//! Fuzzes the HTTP routes. Every request must be answered or refused with a client error, and none
//! may cause a server error.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::header::CONTENT_TYPE;
use axum::http::{Request, StatusCode};
use gyre_engine::Checkpoint;
use gyre_models::ModelSource;
use serde_json::Value;
use tokio::runtime::Runtime;
use tower::ServiceExt;

use super::edits::{self, DocumentInput, EditableField};
use super::request_seeds::{LANGUAGE_MODELS, SOLVER, seeds};
use super::{FuzzTarget, Validation, golden, load};
use crate::http::{HttpState, router};
use crate::metrics::Metrics;
use crate::service::{ModelHost, ModelInstance, RequestLimits, ServedModel, TextAssets};
use crate::text::TemplateArgument;

/// Sends a request to a server that has a model of each kind. An input's title is the method and
/// the path, and its document is the body.
pub const REQUEST: FuzzTarget = FuzzTarget { name: "request", property: check_request, seeds };

const TEMPLATE: &str = "{% for tool in tools or [] %}{{ tool.function.name }}{% endfor %}\
    {% for message in messages %}{{ message.content | tojson }}{% endfor %}";
const KV_CACHE_SIZE: u64 = 16 << 20;

static SERVER: LazyLock<TestServer> = LazyLock::new(|| TestServer::start().unwrap());

struct TestServer {
    runtime: Runtime,
    router: Router,
    /// For each operation of the OpenAPI document, such as `POST /generate`, its body's fields.
    body_fields: BTreeMap<String, Vec<EditableField>>,
}

impl TestServer {
    fn start() -> anyhow::Result<Self> {
        let mut models = Vec::new();
        for name in LANGUAGE_MODELS.into_iter().chain([SOLVER]) {
            let engine = load(Checkpoint::open(&golden(name), None)?, KV_CACHE_SIZE)?;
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
        let mut server = Self { runtime: Runtime::new()?, router, body_fields: BTreeMap::new() };

        let (_, document) = server.send(Request::get("/openapi.json").body(Body::empty())?);
        let document: Value = serde_json::from_str(&document)?;
        for (path, operations) in document["paths"].as_object().into_iter().flatten() {
            for (method, operation) in operations.as_object().into_iter().flatten() {
                let schema = &operation["requestBody"]["content"]["application/json"]["schema"];
                let mut fields = Vec::new();
                edits::collect_schema_fields(schema, &[], &mut fields);
                server.body_fields.insert(format!("{} {path}", method.to_uppercase()), fields);
            }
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

fn check_request(input: &[u8]) -> Validation {
    let input = DocumentInput::parse(input)?;
    let (method, path) = input.title.split_once(' ').ok_or("no path")?;
    let fields = SERVER.body_fields.get(input.title).map_or(&[][..], Vec::as_slice);
    // A body that is not a JSON object is sent as it is.
    let body = match input.edited_document(fields) {
        Some(body) => body.to_string().into_bytes(),
        None => input.document.to_vec(),
    };
    let request = Request::builder()
        .method(method)
        .uri(path)
        .header(CONTENT_TYPE, "application/json")
        .body(body.clone().into())
        .map_err(|error| error.to_string())?;

    let (status, reply) = SERVER.send(request);
    let failed = status.is_server_error()
        || (status.is_success() && reply.lines().any(|line| line.starts_with("data: {\"error\"")));
    assert!(!failed, "{} {}: {status} {reply}", input.title, String::from_utf8_lossy(&body));
    if status.is_success() { Ok(()) } else { Err(reply) }
}

#[test]
fn every_route_has_a_seed() {
    let seeds = seeds();
    for operation in SERVER.body_fields.keys() {
        let before_parameter = operation.split('{').next().unwrap();
        let has_seed = seeds.iter().any(|seed| seed.starts_with(before_parameter.as_bytes()));
        assert!(has_seed, "add a request for {operation} to request_seeds.rs");
    }
}
