//! The one service behind every front end (HTTP, gRPC and the command line).
//!
//! A front end finds a model in the [`ModelHost`], and fills in a [`GenerationRequest`].
//! [`LanguageModel::validate`] turns that into a validated request, which is the only thing that
//! can reach the engine. [`LanguageModel::start`] queues it and returns a [`ReplyStream`] of
//! [`ChoiceDelta`]s. A reply that is not streamed is the same deltas joined, so the two cannot
//! differ.
//!
//! Puzzles take a shorter way, through a [`PuzzleSolver`].

mod blocking;
mod chat;
mod choice;
mod compile_grammar;
mod conversation;
mod cost;
mod delta;
mod encode;
mod engine_request;
mod error;
mod fields;
mod host;
mod infill;
mod instance;
mod language_model;
mod latent;
mod output_format;
mod params;
mod reply;
mod reply_estimate;
mod reply_memory;
mod request;
mod sampling_defaults;
mod served_model;
mod solve;
mod structured;
mod text_assets;
mod tools;
mod validate;
mod vote;

pub(crate) use blocking::run_blocking;
pub(crate) use conversation::{ChatMessage, Conversation};
pub(crate) use delta::{ChoiceDelta, ScoredToken, ScoredTokenRef, ToolCall};
pub(crate) use encode::Overlong;
pub(crate) use error::ServiceError;
pub(crate) use fields::{check_range, parse_seed};
pub(crate) use host::{ModelHost, RequestGuard};
pub(crate) use infill::{Infill, InfillPart};
pub(crate) use instance::{ModelInstance, RequestLimits};
pub(crate) use language_model::LanguageModel;
pub(crate) use latent::ThoughtTrace;
pub(crate) use params::{MAX_LOGPROBS, RequestParams};
pub(crate) use reply::{ComputeUsage, ReplyStream, ReplyTotals};
pub(crate) use reply_memory::{Delivery, ReplyMemory};
pub(crate) use request::{GenerationRequest, Prompt};
pub(crate) use served_model::{ModelKind, ServedModel};
pub(crate) use solve::{
    GridFrame, PuzzleInput, PuzzleSolver, SolveAnswer, SolveParams, SolveStream, SolveUpdate, grid,
};
pub(crate) use structured::StructuredOutputs;
pub(crate) use text_assets::TextAssets;
pub(crate) use validate::check_num_sequences;
pub(crate) use vote::Vote;
