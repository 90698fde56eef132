//! `POST /v1/solve`: solves a puzzle. A stream sends the grid after each segment, and then the
//! solution.

use std::io::Write;
use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use futures_util::stream;
use gyre_engine::Search;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::{JsonBody, ModelField, ParsedBody, UnparsedBody};
use super::json_reply::json_reply;
use super::openapi::OperationDoc;
use super::sse::{StreamField, json_event, sse_response};
use super::{ApiError, HttpState, unix_time};
use crate::service::{
    GridFrame, PuzzleInput, PuzzleSolver, RequestParams, ServiceError, SolveAnswer, SolveParams,
    SolveUpdate, parse_seed,
};

/// The fields of the body that are not search settings. All others are parsed as a [`Search`].
const NON_SEARCH_FIELDS: [&str; 9] = [
    "model",
    "puzzle",
    "tokens",
    "diffusion",
    "temperature",
    "seed",
    "priority",
    "trace",
    "stream",
];

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct SolveFields {
    /// The grid as text. Either this or `tokens` is required.
    puzzle: Option<String>,
    tokens: Option<Vec<u32>>,
    /// The sampling temperature, for a diffusion model only.
    temperature: Option<f32>,
    trace: bool,
}

/// Whether a field is parsed by `RequestParams`, as on the routes that generate text.
fn is_generation_param(name: &str) -> bool {
    ["diffusion", "seed", "priority"].contains(&name)
}

// The fields that all the events of one streamed response have in common.
#[derive(Serialize, JsonSchema)]
struct SolveHeader {
    id: String,
    created: u64,
    model: String,
}

#[derive(Serialize, JsonSchema)]
struct SolveResponse<'a, T> {
    object: &'static str,
    #[serde(flatten)]
    header: &'a SolveHeader,
    #[serde(flatten)]
    content: T,
}

impl SolveHeader {
    fn wrap<T>(&self, object: &'static str, content: T) -> SolveResponse<'_, T> {
        SolveResponse { object, header: self, content }
    }
}

pub(super) fn doc() -> OperationDoc {
    OperationDoc::new("Solve a puzzle")
        .accepts::<ModelField>()
        .accepts::<SolveFields>()
        .accepts::<Search>()
        .accepts_only::<RequestParams>(is_generation_param)
        .accepts::<StreamField>()
        .returns::<SolveResponse<SolveAnswer>>()
        .streams::<SolveResponse<GridFrame>>()
        .streams::<SolveResponse<SolveAnswer>>()
}

pub(super) async fn solve(
    State(state): State<Arc<HttpState>>,
    unparsed: UnparsedBody<PuzzleSolver>,
) -> Result<Response, ApiError> {
    let ParsedBody { fields: (grid, params), model: solver, memory } =
        unparsed.parse(|body, _| parse_body(body)).await?;
    let updates = solver.start(grid, &params).await?;
    drop(memory);
    let header = SolveHeader {
        id: format!("solve-{:032x}", rand::random::<u128>()),
        created: unix_time(),
        model: solver.name.clone(),
    };
    if !params.stream {
        let memory = updates.memory();
        let answer = updates.finish().await?;
        let data_bytes = size_of_val(&answer.tokens[..]);
        let write = move |out: &mut dyn Write| {
            let _memory = &memory;
            serde_json::to_writer(out, &header.wrap("solution", &answer))
        };
        return Ok(json_reply(data_bytes, write).await?);
    }
    let events = stream::unfold((updates, header), |(mut updates, header)| async move {
        let next = match updates.next().await? {
            Ok(SolveUpdate::Frame(frame)) => json_event(&header.wrap("solution.segment", frame)),
            Ok(SolveUpdate::Answer(answer)) => json_event(&header.wrap("solution", answer)),
            Err(error) => json_event(&ApiError::from(error)),
        };
        Some((next, (updates, header)))
    });
    Ok(sse_response(&state, events))
}

fn parse_body(body: &JsonBody) -> Result<(PuzzleInput, SolveParams), ServiceError> {
    let SolveFields { puzzle, tokens, temperature, trace } = body.fields()?;
    let generation_params: RequestParams = body.subset(is_generation_param).fields()?;
    let grid = match (puzzle, tokens) {
        (Some(text), None) => PuzzleInput::Text(text),
        (None, Some(tokens)) => PuzzleInput::Tokens(tokens),
        (None, None) => {
            return Err(ServiceError::invalid("puzzle", "is required, unless `tokens` is given"));
        }
        (Some(_), Some(_)) => {
            return Err(ServiceError::invalid("tokens", "cannot go with `puzzle`"));
        }
    };
    let params = SolveParams {
        // `Search` refuses unknown keys, so a misspelt setting is an error, and is not ignored.
        search: body.subset(|name| !NON_SEARCH_FIELDS.contains(&name)).fields()?,
        diffusion: generation_params.diffusion,
        temperature,
        seed: generation_params.seed.as_ref().map(parse_seed).transpose()?,
        priority: generation_params.priority,
        trace,
        stream: body.fields::<StreamField>()?.stream,
    };
    Ok((grid, params))
}
