//! `/health`, `/metrics` and `/v1/models`. None of them waits for the engine.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use gyre_engine::{LatentInfo, LatentMethod, Search};
use schemars::JsonSchema;
use serde::Serialize;

use super::controls::{DepthCard, DiffusionCard};
use super::{ApiError, HttpState};
use crate::service::{ServedModel, ServiceError};

pub(super) async fn health(State(app): State<Arc<HttpState>>) -> Result<(), ApiError> {
    Ok(app.host.check_health()?)
}

pub(super) async fn metrics(
    State(app): State<Arc<HttpState>>,
) -> Result<impl IntoResponse, ApiError> {
    let text =
        app.host.render_metrics().map_err(|error| ServiceError::Failed(error.to_string()))?;
    Ok(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}

#[derive(Serialize, JsonSchema)]
pub(super) struct List {
    object: &'static str,
    data: Vec<Card>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Card {
    id: String,
    object: &'static str,
    created: u64,
    owned_by: &'static str,
    /// Where the model came from; vLLM's benchmark loads its tokenizer from there.
    root: String,
    /// Prompt and output tokens that a request with the default settings can use.
    max_model_len: usize,
    family: &'static str,
    parameters: u64,
    /// Whether it has a chat template.
    chat: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    depth: Option<DepthCard>,
    #[serde(skip_serializing_if = "Option::is_none")]
    diffusion: Option<DiffusionCard>,
    #[serde(skip_serializing_if = "Option::is_none")]
    latent: Option<LatentCard>,
    /// What `/v1/solve` takes.
    #[serde(skip_serializing_if = "Option::is_none")]
    puzzle: Option<PuzzleCard>,
    /// A recursive solver's defaults.
    #[serde(skip_serializing_if = "Option::is_none")]
    solver: Option<Search>,
}

#[derive(Serialize, JsonSchema)]
struct PuzzleCard {
    task: &'static str,
    size: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    r#box: Option<[usize; 2]>,
}

/// How a latent model thinks.
#[derive(Serialize, JsonSchema)]
struct LatentCard {
    #[schemars(with = "String")]
    method: LatentMethod,
    steps: u32,
    step_limit: u32,
}

fn card(app: &HttpState, model: &ServedModel) -> Card {
    let chat = matches!(model, ServedModel::Language(model) if model.chat_template().is_some());
    let (max_model_len, model) = (model.usable_context(), model.instance());
    Card {
        id: model.name.clone(),
        object: "model",
        created: app.created,
        owned_by: "gyre",
        root: model.root.clone(),
        max_model_len,
        family: model.engine.info().family,
        parameters: model.engine.info().parameters,
        chat,
        depth: DepthCard::of(&model.engine),
        diffusion: DiffusionCard::of(&model.engine),
        latent: model.engine.info().latent.as_ref().map(
            |&LatentInfo { method, steps, step_limit, .. }| LatentCard {
                method,
                steps,
                step_limit,
            },
        ),
        puzzle: model.engine.info().puzzle.as_ref().map(|puzzle| PuzzleCard {
            task: puzzle.task().name(),
            size: puzzle.size(),
            r#box: puzzle.boxes(),
        }),
        solver: model.engine.usual_search(),
    }
}

pub(super) async fn models(State(app): State<Arc<HttpState>>) -> Result<Json<List>, ApiError> {
    let data = app.host.models()?.iter().map(|model| card(&app, model)).collect();
    Ok(Json(List { object: "list", data }))
}

pub(super) async fn model(
    State(app): State<Arc<HttpState>>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<Card>, ApiError> {
    let Path(id) = id.map_err(|rejection| ApiError::bad_request(rejection.body_text()))?;
    Ok(Json(card(&app, app.host.model_named(&id)?)))
}
