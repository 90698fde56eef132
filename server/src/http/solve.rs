//! `POST /v1/solve`: a puzzle in, and its solution out, perhaps after the grid of each segment.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use gyre_engine::Search;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::body::{Body, Received, Target};
use super::openapi::Operation;
use super::respond::{Delivery, event, server_sent};
use super::{ApiError, HttpState, unix_time};
use crate::service::{
    GridFrame, PuzzleInput, PuzzleSolver, RequestParams, ServiceError, SolveAnswer, SolveParams,
    SolveUpdate, parse_seed,
};

/// The fields that are not those of a search.
const FIELDS: [&str; 9] = [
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
struct Fields {
    /// The grid as text. Either this or `tokens` is required.
    puzzle: Option<String>,
    tokens: Option<Vec<u32>>,
    /// On a diffusion model.
    temperature: Option<f32>,
    trace: bool,
}

/// Whether a field is as in any request.
fn is_shared(name: &str) -> bool {
    ["diffusion", "seed", "priority"].contains(&name)
}

#[derive(Serialize, JsonSchema)]
struct Envelope {
    id: String,
    created: u64,
    model: String,
}

#[derive(Serialize, JsonSchema)]
struct Wrapped<'a, T> {
    object: &'static str,
    #[serde(flatten)]
    envelope: &'a Envelope,
    #[serde(flatten)]
    content: T,
}

impl Envelope {
    fn wrap<T>(&self, object: &'static str, content: T) -> Wrapped<'_, T> {
        Wrapped { object, envelope: self, content }
    }
}

pub(super) fn operation() -> Operation {
    let solve = Operation::new("Solve a puzzle").takes::<Target>().takes::<Fields>();
    let solve = solve.takes::<Search>().takes_only::<RequestParams>(is_shared).takes::<Delivery>();
    solve
        .gives::<Wrapped<SolveAnswer>>()
        .streams::<Wrapped<GridFrame>>()
        .streams::<Wrapped<SolveAnswer>>()
}

pub(super) async fn solve(
    State(app): State<Arc<HttpState>>,
    received: Received<PuzzleSolver>,
) -> Result<Response, ApiError> {
    let (attempt, model, streamed) = received
        .process(|body, solver| {
            let (grid, question) = read(body)?;
            Ok((solver.start(grid, &question)?, solver.name.clone(), question.stream))
        })
        .await?;
    let envelope = Envelope {
        id: format!("solve-{:032x}", rand::random::<u128>()),
        created: unix_time(),
        model,
    };
    if !streamed {
        return Ok(Json(envelope.wrap("solution", attempt.finish().await?)).into_response());
    }
    let events = stream::unfold((attempt, envelope), |(mut attempt, envelope)| async move {
        let next = match attempt.next().await? {
            Ok(SolveUpdate::Frame(frame)) => event(&envelope.wrap("solution.segment", frame)),
            Ok(SolveUpdate::Answer(answer)) => event(&envelope.wrap("solution", answer)),
            Err(error) => event(&ApiError::from(error)),
        };
        Some((next, (attempt, envelope)))
    });
    Ok(server_sent(&app, events))
}

fn read(body: &Body) -> Result<(PuzzleInput, SolveParams), ServiceError> {
    let Fields { puzzle, tokens, temperature, trace } = body.fields()?;
    let shared: RequestParams = body.part(is_shared).fields()?;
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
    let question = SolveParams {
        // So a misspelt key is refused, and no search quietly runs without it.
        search: body.part(|name| !FIELDS.contains(&name)).fields()?,
        diffusion: shared.diffusion,
        temperature,
        seed: shared.seed.as_ref().map(parse_seed).transpose()?,
        priority: shared.priority,
        trace,
        stream: body.fields::<Delivery>()?.stream,
    };
    Ok((grid, question))
}
