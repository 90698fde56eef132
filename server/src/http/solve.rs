//! `POST /v1/solve`: a puzzle in, and its solution out, perhaps after the grid of each segment.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use serde::Serialize;

use super::body::{Body, Received};
use super::respond::{event, server_sent};
use super::{ApiError, App, unix_time};
use crate::service::{Error, Grid, Params, Question, Solver, Update, seed};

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

#[derive(Serialize)]
struct Envelope {
    id: String,
    created: u64,
    model: String,
}

#[derive(Serialize)]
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

pub(super) async fn solve(
    State(app): State<Arc<App>>,
    received: Received<Solver>,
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
            Ok(Update::Frame(frame)) => event(&envelope.wrap("solution.segment", frame)),
            Ok(Update::Answer(answer)) => event(&envelope.wrap("solution", answer)),
            Err(error) => event(&ApiError::from(error)),
        };
        Some((next, (attempt, envelope)))
    });
    Ok(server_sent(&app, events))
}

fn read(body: &Body) -> Result<(Grid, Question), Error> {
    let grid = match (body.field("puzzle")?, body.field("tokens")?) {
        (Some(text), None) => Grid::Text(text),
        (None, Some(tokens)) => Grid::Tokens(tokens),
        (None, None) => {
            return Err(Error::invalid("puzzle", "is required, unless `tokens` is given"));
        }
        (Some(_), Some(_)) => return Err(Error::invalid("tokens", "cannot go with `puzzle`")),
    };
    let question = Question {
        // So a misspelt key is refused, and no search quietly runs without it.
        search: body.part(|name| !FIELDS.contains(&name)).fields()?,
        diffusion: body.part(|name| name == "diffusion").fields::<Params>()?.diffusion,
        temperature: body.field("temperature")?,
        seed: body.field("seed")?.as_ref().map(seed).transpose()?,
        priority: body.field("priority")?.unwrap_or(0),
        trace: body.field("trace")?.unwrap_or(false),
        stream: body.field("stream")?.unwrap_or(false),
    };
    Ok((grid, question))
}
