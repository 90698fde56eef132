//! What a scheduler is told when it starts.

use std::sync::Arc;

use gyre_models::ModelStructure;

use crate::activations::ActivationSizes;
use crate::validate::RequestValidator;
use crate::{Batching, Capacity, Observer, Options};

pub(crate) struct SchedulerConfig {
    pub(super) capacity: Capacity,
    pub(super) structure: ModelStructure,
    pub(super) activation_sizes: ActivationSizes,
    /// See [`BackendEconomics::free_rows`](gyre_kernels::BackendEconomics::free_rows).
    pub(super) free_rows: usize,
    pub(super) batching: Batching,
    pub(super) observer: Option<Arc<dyn Observer>>,
    pub(super) measures_costs: bool,
}

impl SchedulerConfig {
    /// The settings of a scheduler whose order of batches repeats from run to run, because it takes
    /// each batch to cost what the back end's economics state.
    pub(crate) fn new(validator: &RequestValidator, options: &Options) -> Self {
        Self {
            capacity: validator.capacity.clone(),
            structure: validator.structure,
            activation_sizes: validator.activation_sizes(),
            free_rows: validator.economics.free_rows,
            batching: options.batching,
            observer: options.observer.clone(),
            measures_costs: false,
        }
    }

    /// Has the scheduler learn what batches cost from the time that they take.
    pub(crate) fn with_measured_costs(self) -> Self {
        Self { measures_costs: true, ..self }
    }
}
