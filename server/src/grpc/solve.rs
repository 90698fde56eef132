//! The `Solve` and `SolveStream` methods of `gyre.v1.Gyre`.

use futures_util::stream::{self, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tonic::Request;

use super::proto::solve_event::Kind;
use super::proto::text::Form;
use super::proto::{Controls, SolveEvent, SolveRequest, SolveResponse};
use super::receive::message_and_memory;
use super::request::{non_empty, parse_as_json, parse_controls};
use super::{GrpcState, RpcStream};
use crate::service::{
    PuzzleInput, PuzzleSolver, ServiceError, SolveParams, SolveStream, SolveUpdate,
};

/// Which grids a call reports.
#[derive(PartialEq)]
enum ReportedGrids {
    SolutionOnly,
    EverySegment,
}

pub(super) async fn unary(
    state: &GrpcState,
    request: Request<SolveRequest>,
) -> Result<SolveResponse, ServiceError> {
    let updates = start(state, request, ReportedGrids::SolutionOnly).await?;
    to_message(&updates.finish().await?)
}

pub(super) async fn streaming(
    state: &GrpcState,
    request: Request<SolveRequest>,
) -> Result<RpcStream<SolveEvent>, ServiceError> {
    let updates = start(state, request, ReportedGrids::EverySegment).await?;
    let events = stream::unfold(updates, |mut updates| async move {
        let event = updates.next().await?.and_then(to_event);
        Some((event.map_err(Into::into), updates))
    });
    Ok(events.boxed())
}

async fn start(
    state: &GrpcState,
    request: Request<SolveRequest>,
    reported: ReportedGrids,
) -> Result<SolveStream, ServiceError> {
    let (message, memory) = message_and_memory(request)?;
    let solver = state.host.find_model::<PuzzleSolver>(non_empty(&message.model))?.clone();
    let puzzle = match message.puzzle.and_then(|puzzle| puzzle.form) {
        Some(Form::Text(text)) => PuzzleInput::Text(text),
        Some(Form::TokenIds(tokens)) => PuzzleInput::Tokens(tokens.ids),
        None => return Err(ServiceError::invalid("puzzle", "is required")),
    };
    let controls = Controls { diffusion: message.diffusion, ..Controls::default() };
    let params = SolveParams {
        search: parse_as_json(&message.search.unwrap_or_default())?,
        diffusion: parse_controls(Some(controls))?.diffusion,
        temperature: message.temperature,
        seed: message.seed,
        priority: message.priority,
        trace: message.trace,
        stream: reported == ReportedGrids::EverySegment,
    };
    let updates = solver.start(puzzle, &params).await?;
    memory.reply.hold(updates.memory());
    Ok(updates)
}

fn to_event(update: SolveUpdate) -> Result<SolveEvent, ServiceError> {
    let kind = match update {
        SolveUpdate::Frame(frame) => Kind::Segment(to_message(&frame)?),
        SolveUpdate::Answer(answer) => Kind::Solution(to_message(&answer)?),
    };
    Ok(SolveEvent { kind: Some(kind) })
}

/// Fills a message from the JSON that `/v1/solve` would send, which has the same field names.
fn to_message<T: DeserializeOwned>(reply: &impl Serialize) -> Result<T, ServiceError> {
    let failed = |error: serde_json::Error| ServiceError::Failed(error.to_string());
    let mut json = serde_json::to_value(reply).map_err(failed)?;
    // In JSON a given cell's step is null. A protobuf list cannot hold that, so it becomes -1.
    if let Some(Value::Array(steps)) = json.pointer_mut("/trace/steps") {
        for step in steps.iter_mut().filter(|step| step.is_null()) {
            *step = Value::from(-1);
        }
    }
    serde_json::from_value(json).map_err(failed)
}
