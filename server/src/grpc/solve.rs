//! The messages of `gyre.v1.Gyre`'s `Solve` and `SolveStream`.

use futures_util::stream::{self, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tonic::Request;

use super::proto::solve_event::Kind;
use super::proto::text::Form;
use super::proto::{Controls, SolveEvent, SolveRequest};
use super::query::{as_json, name, params};
use super::{Grpc, Stream, receive};
use crate::service::{
    PuzzleInput, PuzzleSolver, ServiceError, SolveParams, SolveStream, SolveUpdate,
};

pub(super) async fn start(
    grpc: &Grpc,
    request: Request<SolveRequest>,
    stream: bool,
) -> Result<SolveStream, ServiceError> {
    let (request, turn) = receive::open(request)?;
    let solver = grpc.host.find_model::<PuzzleSolver>(name(&request.model))?.clone();
    turn.run_blocking(move || {
        let grid = match request.puzzle.and_then(|puzzle| puzzle.form) {
            Some(Form::Text(text)) => PuzzleInput::Text(text),
            Some(Form::TokenIds(tokens)) => PuzzleInput::Tokens(tokens.ids),
            None => return Err(ServiceError::invalid("puzzle", "is required")),
        };
        let controls = Controls { diffusion: request.diffusion, ..Controls::default() };
        let question = SolveParams {
            search: as_json(&request.search.unwrap_or_default())?,
            diffusion: params(Some(controls))?.diffusion,
            temperature: request.temperature,
            seed: request.seed,
            priority: request.priority,
            trace: request.trace,
            stream,
        };
        solver.start(grid, &question)
    })
    .await
}

pub(super) fn events(attempt: SolveStream) -> Stream<SolveEvent> {
    let events = stream::unfold(attempt, |mut attempt| async move {
        let kind = attempt.next().await?.and_then(|update| match update {
            SolveUpdate::Frame(frame) => message(&frame).map(Kind::Segment),
            SolveUpdate::Answer(answer) => message(&answer).map(Kind::Solution),
        });
        Some((kind.map(|kind| SolveEvent { kind: Some(kind) }).map_err(Into::into), attempt))
    });
    events.boxed()
}

/// The message that has the fields of this JSON reply.
pub(super) fn message<T: DeserializeOwned>(reply: &impl Serialize) -> Result<T, ServiceError> {
    let failed = |error: serde_json::Error| ServiceError::Failed(error.to_string());
    let mut json = serde_json::to_value(reply).map_err(failed)?;
    // A message's lists hold no nulls, so a given cell's step is -1.
    let steps = json.pointer_mut("/trace/steps").and_then(Value::as_array_mut);
    steps.into_iter().flatten().filter(|step| step.is_null()).for_each(|step| *step = (-1).into());
    serde_json::from_value(json).map_err(failed)
}
