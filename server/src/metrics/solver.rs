//! The series of a model that solves puzzles.

use gyre_engine::Solution;
use prometheus::{Histogram, IntCounter, IntCounterVec, Opts, Result};

use super::{Metrics, Series};

const SEGMENTS: &[f64] = &[1., 2., 3., 4., 6., 8., 12., 16., 24., 32., 64., 128., 256., 1024.];

pub(super) struct Solves {
    puzzles: IntCounterVec,
    segments: Histogram,
    resamplings: IntCounter,
}

impl Solves {
    pub(super) fn new(new: &Series) -> Result<Self> {
        let puzzles = Opts::new("gyre_puzzles_total", "Puzzles answered.");
        let solves = Self {
            puzzles: new.add(IntCounterVec::new(puzzles, &["valid"]))?,
            segments: new.histogram(
                "gyre_trajectory_segments",
                "Segments that a trajectory ran.",
                SEGMENTS,
            )?,
            resamplings: new
                .counter("gyre_resamplings_total", "Times that particles were resampled.")?,
        };
        for valid in ["true", "false"] {
            solves.puzzles.with_label_values(&[valid]);
        }
        Ok(solves)
    }
}

impl Metrics {
    /// Counts an answer, and the search behind it if it is a recursive solver's.
    pub(crate) fn record_solve(&self, valid: bool, search: Option<&Solution>) {
        let Solves { puzzles, segments, resamplings } = &self.solves;
        puzzles.with_label_values(&[valid.to_string()]).inc();
        let Some(search) = search else { return };
        search.trajectories.iter().for_each(|run| segments.observe(run.segments.into()));
        resamplings.inc_by(search.diagnostics.as_ref().map_or(0, |found| found.resamplings.into()));
    }
}
