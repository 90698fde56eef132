//! The metrics of a model that solves puzzles.

use gyre_engine::Solution;
use prometheus::{Histogram, IntCounter, IntCounterVec, Opts, Result};

use super::{Metrics, Registrar};

const SEGMENT_BUCKETS: &[f64] =
    &[1., 2., 3., 4., 6., 8., 12., 16., 24., 32., 64., 128., 256., 1024.];

pub(super) struct SolverMetrics {
    puzzles: IntCounterVec,
    segments: Histogram,
    resamplings: IntCounter,
}

impl SolverMetrics {
    pub(super) fn new(registrar: &Registrar) -> Result<Self> {
        let puzzles = Opts::new("gyre_puzzles_total", "Puzzles answered.");
        let solver = Self {
            puzzles: registrar.add(IntCounterVec::new(puzzles, &["valid"]))?,
            segments: registrar.histogram(
                "gyre_trajectory_segments",
                "Segments that a trajectory ran.",
                SEGMENT_BUCKETS,
            )?,
            resamplings: registrar
                .counter("gyre_resamplings_total", "Times that particles were resampled.")?,
        };
        for valid in ["true", "false"] {
            solver.puzzles.with_label_values(&[valid]);
        }
        Ok(solver)
    }
}

impl Metrics {
    /// Counts an answered puzzle. `search` is `None` unless a recursive solver answered it.
    pub(crate) fn record_solve(&self, valid: bool, search: Option<&Solution>) {
        let SolverMetrics { puzzles, segments, resamplings } = &self.solver;
        puzzles.with_label_values(&[valid.to_string()]).inc();
        let Some(search) = search else { return };
        for trajectory in &search.trajectories {
            segments.observe(trajectory.segments.into());
        }
        if let Some(diagnostics) = &search.diagnostics {
            resamplings.inc_by(diagnostics.resamplings.into());
        }
    }
}
