//! A loaded model of any kind, and the gate to its engine.

use std::sync::{Arc, Mutex, PoisonError};

use gyre_engine::{Engine, Generation, Prepared};

use super::Error;
use crate::metrics::Metrics;

/// Sequences that may wait for the engine.
const MAX_WAITING: usize = 1024;

pub(crate) struct Instance {
    pub(crate) name: String,
    /// The folder or hub id that it came from.
    pub(crate) root: String,
    pub(crate) engine: Engine,
    pub(crate) metrics: Arc<Metrics>,
    /// Makes looking at the queue and joining it one step.
    admission: Mutex<()>,
}

impl Instance {
    pub(crate) fn new(root: String, engine: Engine, metrics: Arc<Metrics>) -> Self {
        metrics.describe(&engine);
        Self { name: metrics.model_name.clone(), root, engine, metrics, admission: Mutex::new(()) }
    }

    /// Queues all of a request's sequences, or none. Every request comes this way.
    pub(crate) fn submit(&self, sequences: Vec<Prepared>) -> Result<Vec<Generation>, Error> {
        let _turn = self.admission.lock().unwrap_or_else(PoisonError::into_inner);
        if self.engine.stats().waiting + sequences.len() > MAX_WAITING {
            return Err(Error::Busy);
        }
        Ok(sequences.into_iter().map(|sequence| self.engine.submit(sequence)).collect())
    }
}
