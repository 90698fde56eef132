//! What a request to solve a puzzle returns, under the names on the wire.

use gyre_engine::{Diagnostics, Solution};
use schemars::JsonSchema;
use serde::Serialize;

/// The grid after a segment of a recursive solver, or after a step of a diffusion model.
#[derive(Serialize, JsonSchema)]
pub(crate) struct GridFrame {
    pub(crate) trajectory: u32,
    pub(crate) segment: u32,
    pub(crate) solution: String,
    pub(crate) tokens: Vec<u32>,
    pub(crate) valid: bool,
    pub(crate) halt_logit: Option<f32>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct SolveAnswer {
    pub(crate) solution: String,
    pub(crate) tokens: Vec<u32>,
    pub(crate) valid: bool,
    pub(crate) keeps_givens: bool,
    pub(crate) verifier_assisted: bool,
    pub(crate) seed: u64,
    pub(crate) compute: SolveCompute,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) diagnostics: Option<Diagnostics>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) trace: Option<SolveTrace>,
}

/// What the answer cost.
#[derive(Serialize, JsonSchema)]
pub(crate) struct SolveCompute {
    pub(crate) trajectories: u32,
    pub(crate) segments: u64,
    pub(crate) forward_passes: u64,
    pub(crate) core_passes: u64,
    pub(crate) core_passes_saved: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) flops: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub(crate) enum SolveTrace {
    /// A recursive solver's search. `halt_logits` and `deltas` follow the chosen trajectory.
    Search {
        halt_logits: Vec<f32>,
        deltas: Vec<f32>,
        chosen: usize,
        trajectories: Vec<TrajectorySummary>,
    },
    /// For each cell, the diffusion step that revealed it, or null if the puzzle gave it.
    Unmasking { steps: Vec<Option<u32>> },
}

/// How one trajectory ended.
#[derive(Serialize, JsonSchema)]
pub(crate) struct TrajectorySummary {
    pub(crate) segments: u32,
    pub(crate) halt_logit: Option<f32>,
    pub(crate) score: f32,
}

impl SolveTrace {
    pub(super) fn of_search(solution: &Solution) -> Self {
        let summaries = solution.trajectories.iter().map(|trajectory| TrajectorySummary {
            segments: trajectory.segments,
            halt_logit: trajectory.halt_logits.last().copied(),
            score: trajectory.score,
        });
        let chosen = &solution.trajectories[solution.chosen];
        Self::Search {
            halt_logits: chosen.halt_logits.clone(),
            deltas: chosen.deltas.clone(),
            chosen: solution.chosen,
            trajectories: summaries.collect(),
        }
    }
}
