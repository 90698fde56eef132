//! Where an engine's reports of its work go: the loading bar, the metrics, and `gyre run`'s status.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use gyre_engine::Observer;

use crate::metrics::Metrics;
use crate::progress::Progress;

/// The observer of one engine.
pub(crate) struct EngineObserver {
    loading_bar: Progress,
    metrics: Arc<Metrics>,
    /// True while the engine runs the server's own timing batches, which the metrics leave out.
    muted: AtomicBool,
    core_rows: AtomicU64,
}

impl EngineObserver {
    pub(super) fn new(metrics: Arc<Metrics>) -> Self {
        Self {
            loading_bar: Progress::loading(),
            metrics,
            muted: AtomicBool::new(false),
            core_rows: AtomicU64::new(0),
        }
    }

    pub(super) fn clear_loading_bar(&self) {
        self.loading_bar.clear();
    }

    /// The rows that have gone through the model's core since it was loaded.
    pub(crate) fn core_rows(&self) -> u64 {
        self.core_rows.load(Relaxed)
    }

    /// Keeps the batches that run during `work` out of the metrics. No request may be in progress.
    pub(super) fn without_metrics<T>(&self, work: impl FnOnce() -> T) -> T {
        self.muted.store(true, Relaxed);
        let outcome = work();
        self.muted.store(false, Relaxed);
        outcome
    }
}

impl Observer for EngineObserver {
    fn loading(&self, done: u64, total: u64) {
        self.loading_bar.set(done, total);
    }

    fn batch(&self, stage: &'static str, rows: usize, elapsed: Duration) {
        if stage == "core" {
            self.core_rows.fetch_add(rows as u64, Relaxed);
        }
        if !self.muted.load(Relaxed) {
            self.metrics.batch(stage, rows, elapsed);
        }
    }

    fn preempted(&self) {
        self.metrics.preempted();
    }

    fn drafted(&self, accepted: bool) {
        self.metrics.drafted(accepted);
    }

    fn drafted_by_ngram(&self, accepted: bool) {
        self.metrics.drafted_by_ngram(accepted);
    }
}
