//! What a caller asks of a recursive solver, and what it gets back.

use gyre_models::Verdict;
use serde::{Deserialize, Serialize};

/// One puzzle to solve. Start from [`Solve::new`] and set the fields that matter.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Solve {
    /// The grid, as [`Puzzle::encode`](crate::Puzzle::encode) gives it.
    pub tokens: Vec<u32>,
    /// How hard to look.
    pub search: Search,
    /// Decides all the noise.
    pub seed: u64,
    /// Send an [`Event::Segment`](crate::Event::Segment) for each segment.
    pub report_segments: bool,
    /// Among requests that wait, the lowest is admitted first.
    pub priority: i64,
}

impl Solve {
    /// A request with every setting at its default.
    pub fn new(tokens: Vec<u32>) -> Self {
        Self { tokens, ..Self::default() }
    }
}

/// How a recursive solver looks for an answer: with independent `restarts`, or with `particles`.
///
/// An absent key takes the operator's default from `gyre.json`, or else the model's as trained.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Search {
    /// The segments of a trajectory; with `halt` or `verify`, the most.
    pub segments: Option<u32>,
    /// A trajectory stops once its halt head says so.
    pub halt: Option<bool>,
    /// The logit above which it does. Given alone, it implies `halt`.
    pub halt_threshold: Option<f32>,
    /// None halts sooner than this.
    pub min_segments: Option<u32>,
    /// The deviation of the noise on each call's output.
    pub noise: Option<f32>,
    /// The share of the old state that each call keeps.
    pub damping: Option<f32>,
    /// The deviation of the noise on the first states.
    pub init_std: Option<f32>,
    /// Independent trajectories.
    pub restarts: Option<u32>,
    /// The most of them that run at once. It never changes the answer.
    pub wave: Option<u32>,
    /// Whose answer is returned.
    pub select: Option<Select>,
    /// The last segments whose change makes up a trajectory's score.
    pub window: Option<u32>,
    /// Guided stochastic exploration with this many trajectories; 0 is off.
    pub particles: Option<u32>,
    /// The power of the halt probability by which a particle is weighted after each cycle.
    pub guidance: Option<f32>,
    /// Particles are resampled when their effective share falls below this.
    pub resample_below: Option<f32>,
    /// Check each segment's grid against the rules, and stop at a valid one.
    pub verify: Option<bool>,
}

/// Which restart's answer is returned. Among equals it is the earliest's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "schemars", schemars(transform = crate::depth::aliases(&["q_halt", "halt_score"])))]
#[non_exhaustive]
pub enum Select {
    /// The one whose logits moved least at the end.
    Convergence,
    /// The one whose states moved least at the end.
    Residual,
    /// The whole grid that most of them give.
    Vote,
    /// The one with the highest halt logit.
    #[serde(alias = "q_halt", alias = "halt_score")]
    Halt,
    /// The one that halted soonest.
    Steps,
}

/// A grid as it stands after a segment.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Segment {
    /// The restart, or the particle that has the heaviest grid, from 0.
    pub trajectory: u32,
    /// The segments that it has run.
    pub number: u32,
    /// Its grid.
    pub tokens: Vec<u32>,
    /// What the halt head says, if there is one.
    pub halt_logit: Option<f32>,
}

/// A solver's answer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Solution {
    /// The grid.
    pub tokens: Vec<u32>,
    /// Whether it solves the puzzle.
    pub verdict: Verdict,
    /// The search consulted the rules, so its success is not the model's alone.
    pub verifier_assisted: bool,
    /// In order. With `verify`, none comes after the first that found a valid grid.
    pub trajectories: Vec<Trajectory>,
    /// The one whose grid this is.
    pub chosen: usize,
    /// Of guided exploration.
    pub diagnostics: Option<Diagnostics>,
}

/// The course of one restart, or of a particle and its ancestors.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Trajectory {
    /// The segments that it ran.
    pub segments: u32,
    /// After each segment, if the model has a halt head.
    pub halt_logits: Vec<f32>,
    /// How far a restart moved in each segment but the first.
    pub deltas: Vec<f32>,
    /// A restart's mean delta over the window, or a particle's weight.
    pub score: f32,
}

/// What guided exploration can tell of its own answer, with no label.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Diagnostics {
    /// For each cell at the end: the entropy of the particles' weighted votes, from 0 to 1.
    pub cell_entropy: Vec<f32>,
    /// Its mean over the cells and over all cycles.
    pub path_entropy: f32,
    /// That, less its mean at the end.
    pub contraction: f32,
    /// The most that the halt head told them apart in a cycle. Near 0, guidance cannot help.
    pub guide_spread: f32,
    /// Times that the particles were resampled.
    pub resamplings: u32,
}
