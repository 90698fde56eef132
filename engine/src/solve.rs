//! What a caller asks of a recursive solver, and what it gets back.

use gyre_models::Verdict;
use serde::{Deserialize, Serialize};

/// One puzzle to solve. Start from [`Solve::new`] and set the fields that matter.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Solve {
    /// The grid, as [`Puzzle::encode`](crate::Puzzle::encode) gives it.
    pub tokens: Vec<u32>,
    /// How the solver searches, and for how long.
    pub search: Search,
    /// The seed of all the search's random numbers.
    pub seed: u64,
    /// Send an [`Event::Segment`](crate::Event::Segment) for each segment.
    pub report_segments: bool,
    /// Among waiting requests, the one with the lowest value is admitted first.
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
/// A *trajectory* is one restart or one particle. It refines the model's latent states in *cycles*,
/// and reads out a grid after each *segment* of several cycles.
///
/// An absent key takes its default from `gyre.json`, or else the value that the model was trained
/// with.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Search {
    /// The segments that each trajectory runs. With `halt` or `verify`, it may stop sooner.
    pub segments: Option<u32>,
    /// A trajectory stops once its halt head says so.
    pub halt: Option<bool>,
    /// The halt logit above which a trajectory stops. Given alone, it implies `halt`.
    pub halt_threshold: Option<f32>,
    /// No trajectory halts before it has run this many segments.
    pub min_segments: Option<u32>,
    /// The standard deviation of the noise that is added to each update of a state.
    pub noise: Option<f32>,
    /// The share of the old state that each update keeps.
    pub damping: Option<f32>,
    /// The standard deviation of the noise on a trajectory's initial states.
    pub init_std: Option<f32>,
    /// The number of independent trajectories.
    pub restarts: Option<u32>,
    /// The most restarts that run at once. This bounds memory, and never changes the answer.
    pub wave: Option<u32>,
    /// Which restart's grid is returned.
    pub select: Option<Select>,
    /// A restart's convergence score is its mean change over this many of its last segments.
    pub window: Option<u32>,
    /// The number of particles in a particle filter (guided stochastic exploration); 0 is off.
    pub particles: Option<u32>,
    /// After each cycle, a particle's weight is multiplied by its halt probability to this power.
    pub guidance: Option<f32>,
    /// Particles are resampled when the effective sample size falls below this share of them.
    pub resample_below: Option<f32>,
    /// Check each segment's grid against the puzzle's rules, and stop at a valid one.
    pub verify: Option<bool>,
}

/// Which restart's grid is returned. A tie goes to the earliest restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "schemars", schemars(transform = crate::depth::aliases(&["q_halt", "halt_score"])))]
#[non_exhaustive]
pub enum Select {
    /// The restart whose logits changed least in its last segments.
    Convergence,
    /// The restart whose latent states changed least in its last segments.
    Residual,
    /// The whole grid that the most restarts give.
    Vote,
    /// The restart with the highest halt logit.
    #[serde(alias = "q_halt", alias = "halt_score")]
    Halt,
    /// The restart that halted soonest.
    Steps,
}

/// A grid as it stands after a segment.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Segment {
    /// The index of the restart, or of a particle that holds the grid with the most weight.
    pub trajectory: u32,
    /// The segments that the trajectory has run, this one included.
    pub number: u32,
    /// The trajectory's grid.
    pub tokens: Vec<u32>,
    /// The logit of halting, if the model has a halt head.
    pub halt_logit: Option<f32>,
}

/// A solver's answer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Solution {
    /// The grid.
    pub tokens: Vec<u32>,
    /// Whether the grid solves the puzzle.
    pub verdict: Verdict,
    /// The search checked grids against the puzzle's rules, so a success is not the model's alone.
    pub verifier_assisted: bool,
    /// The trajectories, by index. With `verify`, a list of restarts ends at the first that found a
    /// valid grid.
    pub trajectories: Vec<Trajectory>,
    /// The index of the trajectory whose grid is returned.
    pub chosen: usize,
    /// Present if the search used particles.
    pub diagnostics: Option<Diagnostics>,
}

/// The history of one restart, or of a particle and its ancestors.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Trajectory {
    /// The segments that the trajectory ran.
    pub segments: u32,
    /// The halt logit after each segment. Empty if the model has no halt head.
    pub halt_logits: Vec<f32>,
    /// How much a restart's logits changed in each segment but the first; with
    /// [`Select::Residual`], its latent states.
    pub deltas: Vec<f32>,
    /// A restart's mean delta over the window, or a particle's weight.
    pub score: f32,
}

/// What a search with particles can tell about its own answer, without knowing the solution.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Diagnostics {
    /// For each cell at the end: the entropy of the particles' weighted votes, from 0 to 1.
    pub cell_entropy: Vec<f32>,
    /// The mean entropy of the votes, over all cells and all cycles.
    pub path_entropy: f32,
    /// `path_entropy` less the mean of `cell_entropy`: how far the particles came to agree.
    pub contraction: f32,
    /// The largest standard deviation of the particles' log halt probabilities in any cycle. Near
    /// 0, the halt head cannot tell the particles apart, and `guidance` cannot help.
    pub guide_spread: f32,
    /// The number of times that the particles were resampled.
    pub resamplings: u32,
}
