//! What a request's passes cost, by the device's measured times and the engine's present load.

use gyre_models::op::BatchKey;

use crate::scheduler::{BatchSize, DecoderContext};

/// Drafts must promise to save this share of the time, because the estimates are rough.
const MIN_SAVING: f64 = 0.05;

/// Whether to draft, given the expected time for each token with drafts and without.
pub(in crate::decoders) fn is_worth_drafting(with_drafts: f64, without: f64) -> bool {
    with_drafts < (1.0 - MIN_SAVING) * without
}

/// Estimates the seconds of a batch, supposing that every running request does as this one does.
/// So the busier the engine is, the more each further row costs beside the reading of the weights.
pub(in crate::decoders) struct PassCosts<'a> {
    context: &'a DecoderContext,
    /// The keys that a row attends to.
    num_keys: usize,
}

impl<'a> PassCosts<'a> {
    pub(in crate::decoders) fn new(context: &'a DecoderContext, num_keys: usize) -> Self {
        Self { context, num_keys }
    }

    pub(in crate::decoders) fn num_running(&self) -> usize {
        self.context.num_running()
    }

    /// A batch with one pass of this request. The pass's `rows` share their reads of the KV cache.
    pub(in crate::decoders) fn pass(&self, key: BatchKey, rows: usize) -> f64 {
        self.seconds(key, self.pass_size(key, rows) * self.num_running())
    }

    /// A batch with a mean of `num_passes` passes of this request, each of one row that reads the
    /// KV cache by itself.
    pub(in crate::decoders) fn single_rows(&self, key: BatchKey, num_passes: f64) -> f64 {
        let total = num_passes * self.num_running() as f64;
        let seconds = |count: f64| self.seconds(key, self.pass_size(key, 1) * count as usize);
        let (below, above) = (seconds(total.floor()), seconds(total.ceil()));
        below + total.fract() * (above - below)
    }

    /// The coda and the head on `rows`.
    pub(in crate::decoders) fn readout(&self, rows: usize) -> f64 {
        self.pass(BatchKey::Coda, rows) + self.pass(BatchKey::Logits, rows)
    }

    fn pass_size(&self, key: BatchKey, rows: usize) -> BatchSize {
        BatchSize::of_pass(rows, if key == BatchKey::Logits { 0 } else { self.num_keys })
    }

    fn seconds(&self, key: BatchKey, size: BatchSize) -> f64 {
        self.context.batch_time(key, size).as_secs_f64()
    }
}
