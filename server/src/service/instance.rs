//! A loaded model of any kind, and the gate to its engine.

use std::sync::{Arc, Mutex, PoisonError};

use gyre_engine::{Engine, Generation, Prepared};

use super::Error;
use crate::metrics::Metrics;

/// What the operator allows of each model.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// Sequences that may wait for the engine.
    pub(crate) queued: usize,
    /// Core passes that one request may ask for.
    pub(crate) passes: u64,
}

impl Limits {
    /// For the terminal, where nobody else is kept waiting.
    pub(crate) const NONE: Self = Self { queued: usize::MAX, passes: u64::MAX };
}

pub(crate) struct Instance {
    pub(crate) name: String,
    /// The folder or hub id that it came from.
    pub(crate) root: String,
    pub(crate) engine: Engine,
    pub(crate) metrics: Arc<Metrics>,
    limits: Limits,
    /// Makes looking at the queue and joining it one step.
    admission: Mutex<()>,
}

impl Instance {
    pub(crate) fn new(root: String, engine: Engine, metrics: Arc<Metrics>, limits: Limits) -> Self {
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
    pub(crate) fn submit(&self, sequences: Vec<Prepared>) -> Result<Vec<Generation>, Error> {
        tracing::Span::current().record("model", &self.name);
        let Limits { queued, passes } = self.limits;
        // What could never be admitted gets no 429, which would be retried.
        if sequences.len() > queued {
            let reason =
                format!("{} sequences are more than the queue's {queued}", sequences.len());
            return Err(Error::invalid("n", reason));
        }
        let asked = sequences.iter().map(Prepared::cost).fold(0, u64::saturating_add);
        if asked > passes {
            return Err(Error::TooCostly { asked, most: passes });
        }
        let _turn = self.admission.lock().unwrap_or_else(PoisonError::into_inner);
        if self.engine.stats().waiting + sequences.len() > queued {
            return Err(Error::Busy);
        }
        Ok(sequences.into_iter().map(|sequence| self.engine.submit(sequence)).collect())
    }
}
