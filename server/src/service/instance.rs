//! A loaded model of any kind, and the gate to its engine.

use std::sync::{Arc, Mutex, PoisonError};

use gyre_engine::{Engine, Generation, Prepared};

use super::ServiceError;
use crate::metrics::Metrics;

/// What the operator allows of each model.
#[derive(Clone, Copy)]
pub(crate) struct RequestLimits {
    /// Sequences that may wait for the engine.
    pub(crate) max_queued_sequences: usize,
    /// Core passes that one request may ask for.
    pub(crate) max_core_passes: u64,
}

impl RequestLimits {
    /// For the terminal, where nobody else is kept waiting.
    pub(crate) const NONE: Self =
        Self { max_queued_sequences: usize::MAX, max_core_passes: u64::MAX };
}

pub(crate) struct ModelInstance {
    pub(crate) name: String,
    /// The folder or hub id that it came from.
    pub(crate) root: String,
    pub(crate) engine: Engine,
    pub(crate) metrics: Arc<Metrics>,
    limits: RequestLimits,
    /// Makes looking at the queue and joining it one step.
    admission: Mutex<()>,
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
            limits,
            admission: Mutex::new(()),
        }
    }

    /// Queues all of a request's sequences, or none. Every request comes this way.
    pub(crate) fn submit(&self, sequences: Vec<Prepared>) -> Result<Vec<Generation>, ServiceError> {
        tracing::Span::current().record("model", &self.name);
        let RequestLimits { max_queued_sequences: queued, max_core_passes: passes } = self.limits;
        // What could never be admitted gets no 429, which would be retried.
        if sequences.len() > queued {
            let reason =
                format!("{} sequences are more than the queue's {queued}", sequences.len());
            return Err(ServiceError::invalid("n", reason));
        }
        let asked = sequences.iter().map(Prepared::cost).fold(0, u64::saturating_add);
        if asked > passes {
            return Err(ServiceError::TooCostly { asked, most: passes });
        }
        let _turn = self.admission.lock().unwrap_or_else(PoisonError::into_inner);
        if self.engine.stats().waiting + sequences.len() > queued {
            return Err(ServiceError::Busy);
        }
        Ok(sequences.into_iter().map(|sequence| self.engine.submit(sequence)).collect())
    }
}
