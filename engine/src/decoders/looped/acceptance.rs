//! How often a model's early loops draft the token that its last loop draws.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::decoders::speculation::RunningMean;
use crate::validate::ValidatedRequest;

/// How many drafts a request's own record remembers, and how many the model's does.
const REQUEST_MEMORY: f64 = 48.0;
const MODEL_MEMORY: f64 = 256.0;
/// For how many of its own drafts a request counts the model's record.
const MODEL_RECORD_WEIGHT: f64 = 24.0;
/// A margin counts as at most this many nats. It is infinite for a token without a rival.
const MAX_MARGIN: f32 = 16.0;

/// What is known of some drafts.
#[derive(Clone, Copy)]
struct DraftRecord {
    acceptance_rate: RunningMean,
    /// See [`SamplerOutput::margin`](gyre_kernels::SamplerOutput::margin).
    mean_margin: RunningMean,
}

impl Default for DraftRecord {
    /// Hopeful, so that drafts are tried, but given up after a few failures.
    fn default() -> Self {
        Self {
            acceptance_rate: RunningMean::new(0.8, 2.0),
            mean_margin: RunningMean::new(1.0, 0.1),
        }
    }
}

impl DraftRecord {
    fn record(&mut self, margin: Option<f32>, accepted: bool, memory: f64) {
        self.acceptance_rate.record(accepted, memory);
        if let Some(margin) = margin {
            self.mean_margin.record(margin.min(MAX_MARGIN), memory);
        }
    }
}

/// The settings that most affect whether a draft holds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct DraftKind {
    loops: usize,
    is_greedy: bool,
    /// Whether it samples by cumulative probability, and not by a race.
    is_seeded_sample: bool,
}

/// How the drafts of all of one model's requests have fared. A reply is often too short to learn
/// that by itself, so each request starts from here.
#[derive(Default)]
pub(crate) struct DraftHistory(Mutex<HashMap<DraftKind, DraftRecord>>);

impl DraftHistory {
    fn records(&self) -> MutexGuard<'_, HashMap<DraftKind, DraftRecord>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Estimates whether one request's drafts will be accepted.
pub(super) struct Acceptance {
    own: DraftRecord,
    kind: DraftKind,
    history: Arc<DraftHistory>,
}

impl Acceptance {
    pub(super) fn new(request: &ValidatedRequest, history: &Arc<DraftHistory>) -> Self {
        let sampling = &request.sampler.request().sampling;
        let is_greedy = sampling.temperature == 0.0;
        let is_seeded_sample = !is_greedy && sampling.seed.is_some();
        let kind = DraftKind { loops: request.depth.loops, is_greedy, is_seeded_sample };
        let shared = history.records().get(&kind).copied().unwrap_or_default();
        let own = DraftRecord {
            acceptance_rate: shared.acceptance_rate.with_max_weight(MODEL_RECORD_WEIGHT),
            mean_margin: shared.mean_margin.with_max_weight(MODEL_RECORD_WEIGHT),
        };
        Self { own, kind, history: Arc::clone(history) }
    }

    /// The chance that a draft is accepted, if those before it are.
    pub(super) fn rate(&self) -> f64 {
        self.own.acceptance_rate.get()
    }

    /// Like [`Self::rate`], for a draft that was drawn by this margin.
    ///
    /// The later loops overturn mostly the drafts that barely won. So the chance of failure is
    /// taken to fall exponentially with the margin, from about that of a coin toss at a tie, and as
    /// fast as gives the observed rate if margins are distributed exponentially.
    pub(super) fn chance(&self, margin: Option<f32>) -> f64 {
        let Some(margin) = margin else { return self.rate() };
        let failure_rate = 1.0 - self.rate();
        let failure_at_tie = f64::midpoint(1.0, failure_rate);
        let decay = failure_at_tie / failure_rate.max(f64::EPSILON) - 1.0;
        let mean_margin = self.own.mean_margin.get().max(f64::EPSILON);
        1.0 - failure_at_tie * (-decay * f64::from(margin.min(MAX_MARGIN)) / mean_margin).exp()
    }

    pub(super) fn record(&mut self, margin: Option<f32>, accepted: bool) {
        self.own.record(margin, accepted, REQUEST_MEMORY);
        self.history.records().entry(self.kind).or_default().record(margin, accepted, MODEL_MEMORY);
    }
}
