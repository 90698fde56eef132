//! What every loaded model has, whatever its kind: an engine, and the limits on its queue.

use std::sync::{Arc, Mutex, PoisonError};

use gyre_engine::{Engine, Generation, Prepared};

use super::ServiceError;
use crate::budget::MemoryBudget;
use crate::metrics::Metrics;

/// The operator's limits on the work that requests may give one model.
#[derive(Clone, Copy)]
pub(crate) struct RequestLimits {
    /// The places in the engine's queue, each for one sequence. One large request may overflow them.
    pub(crate) max_queued_sequences: usize,
    /// The most core passes (one token through the model's core, once) that one request may cost.
    pub(crate) max_core_passes: u64,
}

impl RequestLimits {
    /// No limits, for commands that run a model for a single user.
    pub(crate) const NONE: Self =
        Self { max_queued_sequences: usize::MAX, max_core_passes: u64::MAX };
}

/// A running engine, with the name under which it is served.
pub(crate) struct ModelInstance {
    pub(crate) name: String,
    /// The folder or hub id that the model was loaded from.
    pub(crate) root: String,
    pub(crate) engine: Engine,
    pub(crate) metrics: Arc<Metrics>,
    /// The memory for requests, which all of a server's models share.
    pub(crate) budget: Arc<MemoryBudget>,
    limits: RequestLimits,
    /// The waiting sequences of a large request that lie beyond the queue's places. The lock is held
    /// while a request checks the queue and joins it, so that two cannot both take the last places.
    num_overflowing: Mutex<usize>,
}

impl ModelInstance {
    pub(crate) fn new(
        root: String,
        engine: Engine,
        metrics: Arc<Metrics>,
        limits: RequestLimits,
    ) -> Self {
        metrics.add_engine_series(&engine);
        Self {
            name: metrics.model_name.clone(),
            root,
            engine,
            metrics,
            budget: MemoryBudget::unlimited(),
            limits,
            num_overflowing: Mutex::new(0),
        }
    }

    /// Charges the model's requests to `budget`. Without this, their memory is not limited.
    pub(crate) fn with_budget(self, budget: Arc<MemoryBudget>) -> Self {
        Self { budget, ..self }
    }

    /// Refuses a request whose sequences may take more compute than one request is allowed.
    pub(super) fn check_cost(&self, sequences: &[Prepared]) -> Result<(), ServiceError> {
        let asked = sequences.iter().map(Prepared::cost).fold(0, u64::saturating_add);
        let most = self.limits.max_core_passes;
        if asked > most { Err(ServiceError::TooCostly { asked, most }) } else { Ok(()) }
    }

    /// Queues all of a request's sequences, or none. Every request reaches the engine through here.
    pub(crate) fn submit(&self, sequences: Vec<Prepared>) -> Result<Vec<Generation>, ServiceError> {
        tracing::Span::current().record("model", &self.name);
        let max_queued_sequences = self.limits.max_queued_sequences;
        // A request that even an empty queue could not hold is invalid. If it were told that the
        // server is busy, its client would retry for ever.
        if sequences.len() > max_queued_sequences {
            let count = sequences.len();
            let reason =
                format!("{count} sequences are more than the queue's {max_queued_sequences}");
            return Err(ServiceError::invalid("n", reason));
        }
        self.check_cost(&sequences)?;
        let mut num_overflowing =
            self.num_overflowing.lock().unwrap_or_else(PoisonError::into_inner);
        let (num_waiting, count) = (self.engine.stats().waiting, sequences.len());
        // If a large request needed a free place for each of its sequences, it would never get into
        // a queue that is in use. So it needs only an eighth of the queue to be free, and leaves that
        // eighth to the small requests that follow: the rest of it overflows.
        let places_for_large = max_queued_sequences - max_queued_sequences.div_ceil(8);
        *num_overflowing = num_waiting.saturating_sub(places_for_large).min(*num_overflowing);
        if num_waiting - *num_overflowing + count > max_queued_sequences {
            if num_waiting > places_for_large {
                return Err(ServiceError::Busy);
            }
            *num_overflowing = num_waiting + count - places_for_large;
        }
        Ok(self.engine.submit_together(sequences))
    }
}
