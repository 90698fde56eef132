//! The gauges of the memory budget. A server's models share all of it but the activations, so each
//! reports the same values for the other kinds.

use gyre_engine::Stats;
use prometheus::{IntGaugeVec, Opts, Result};

use super::Registrar;
use crate::budget::{MemoryBudget, MemoryUse};

pub(super) struct BudgetMetrics {
    limit: IntGaugeVec,
    used: IntGaugeVec,
    waiting: IntGaugeVec,
}

impl BudgetMetrics {
    pub(super) fn new(registrar: &Registrar) -> Result<Self> {
        let gauge = |name, help| registrar.add(IntGaugeVec::new(Opts::new(name, help), &["kind"]));
        Ok(Self {
            limit: gauge("gyre_request_memory_limit_bytes", "A share of the memory for requests.")?,
            used: gauge("gyre_request_memory_used_bytes", "What requests hold of a share.")?,
            waiting: gauge("gyre_request_memory_waiting", "Requests that wait for a share.")?,
        })
    }

    pub(super) fn update(&self, budget: &MemoryBudget, engine: Stats) {
        for memory_use in MemoryUse::ALL {
            let mut usage = budget.usage(memory_use);
            // The engine keeps the account of its activations.
            if memory_use == MemoryUse::Activations {
                usage.limit_bytes = engine.activation_limit as usize;
                usage.used_bytes = engine.activation_bytes as usize;
            }
            let kind = [memory_use.label()];
            self.limit
                .with_label_values(&kind)
                .set(i64::try_from(usage.limit_bytes).unwrap_or(i64::MAX));
            self.used.with_label_values(&kind).set(usage.used_bytes as i64);
            self.waiting.with_label_values(&kind).set(usage.num_waiting as i64);
        }
    }
}
