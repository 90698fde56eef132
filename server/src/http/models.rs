//! `/v1/models`: which models are served, and what each can be asked for.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use gyre_engine::{LatentMethod, Search};
use schemars::JsonSchema;
use serde::Serialize;

use super::controls::{DepthControls, DiffusionControls};
use super::openapi::OperationDoc;
use super::{ApiError, HttpState};
use crate::service::ServedModel;

#[derive(Serialize, JsonSchema)]
pub(super) struct ModelList {
    object: &'static str,
    data: Vec<ModelCard>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct ModelCard {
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
    /// Whether the model has a chat template.
    chat: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    depth: Option<DepthControls>,
    #[serde(skip_serializing_if = "Option::is_none")]
    diffusion: Option<DiffusionControls>,
    #[serde(skip_serializing_if = "Option::is_none")]
    latent: Option<LatentSettings>,
    /// The kind of puzzle that the model solves at `/v1/solve`.
    #[serde(skip_serializing_if = "Option::is_none")]
    puzzle: Option<PuzzleShape>,
    /// A recursive solver's default search settings.
    #[serde(skip_serializing_if = "Option::is_none")]
    solver: Option<Search>,
}

#[derive(Serialize, JsonSchema)]
struct PuzzleShape {
    task: &'static str,
    size: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    r#box: Option<[usize; 2]>,
}

/// A latent model's method, its default number of latent steps, and the most that it allows.
#[derive(Serialize, JsonSchema)]
struct LatentSettings {
    #[schemars(with = "String")]
    method: LatentMethod,
    steps: u32,
    step_limit: u32,
}

fn model_card(state: &HttpState, served: &ServedModel) -> ModelCard {
    let model = served.instance();
    let info = model.engine.info();
    ModelCard {
        id: model.name.clone(),
        object: "model",
        created: state.started_at,
        owned_by: "gyre",
        root: model.root.clone(),
        max_model_len: served.usable_context(),
        family: info.family,
        parameters: info.parameters,
        chat: matches!(served, ServedModel::Language(model) if model.chat_template().is_some()),
        depth: DepthControls::of(&model.engine),
        diffusion: DiffusionControls::of(&model.engine),
        latent: info.latent.as_ref().map(|latent| LatentSettings {
            method: latent.method,
            steps: latent.steps,
            step_limit: latent.step_limit,
        }),
        puzzle: info.puzzle.as_ref().map(|puzzle| PuzzleShape {
            task: puzzle.task().name(),
            size: puzzle.size(),
            r#box: puzzle.boxes(),
        }),
        solver: model.engine.usual_search(),
    }
}

pub(super) fn list_models_doc() -> OperationDoc {
    OperationDoc::new("List the models").returns::<ModelList>()
}

pub(super) async fn list_models(
    State(state): State<Arc<HttpState>>,
) -> Result<Json<ModelList>, ApiError> {
    let data = state.host.models()?.iter().map(|model| model_card(&state, model)).collect();
    Ok(Json(ModelList { object: "list", data }))
}

pub(super) fn get_model_doc() -> OperationDoc {
    OperationDoc::new("Describe a model").path_parameter("id").returns::<ModelCard>()
}

pub(super) async fn get_model(
    State(state): State<Arc<HttpState>>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<ModelCard>, ApiError> {
    let Path(id) = id.map_err(|rejection| ApiError::bad_request(rejection.body_text()))?;
    Ok(Json(model_card(&state, state.host.model_named(&id)?)))
}
