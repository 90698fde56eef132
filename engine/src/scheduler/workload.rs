//! What a request asks of the device besides KV pages, which decides when it is admitted.

use crate::activations::ActivationRows;

/// A request is cheap if its work is at most this many rows at the model's trained depth.
const CHEAP_ROWS: u64 = 256;

/// A request's work and memory, as far as they are known before it runs.
///
/// A left-to-right reply is no part of the work, however long it may get. Its single rows ride in
/// batches that read the weights anyway, so they keep nobody waiting.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Workload {
    /// The prompt tokens that are read once, before the first output token.
    pub(crate) prompt_len: usize,
    pub(crate) core_passes_per_prompt_token: u64,
    /// The core passes of work that has many rows at a time throughout, such as a canvas or a search.
    pub(crate) bulk_core_passes: u64,
    /// What each committed token adds to `bulk_core_passes`, if later canvases run it again.
    pub(crate) core_passes_per_committed_token: u64,
    /// The cost of the other sequences that were submitted together with this one. It counts until
    /// the first output token, so that a thousand short prompts in one call are not cheap.
    pub(crate) sibling_core_passes: u64,
    /// The most core passes of a request in tier 0.
    pub(crate) cheap_core_passes: u64,
    /// The most rows from an admission until the next output token.
    pub(crate) rows_at_start: ActivationRows,
    /// The most rows from then on, which are no more than `rows_at_start`.
    pub(crate) rows_in_reply: ActivationRows,
}

impl Workload {
    /// The usual [`Self::cheap_core_passes`] of a language model.
    pub(crate) fn cheap_core_passes(trained_loops: u32) -> u64 {
        CHEAP_ROWS * u64::from(trained_loops)
    }

    /// The core passes by which the request is admitted, once so many of its prompt's tokens need no
    /// more work, and so many tokens are committed.
    pub(crate) fn cost(&self, num_prompt_tokens_done: usize, num_committed: usize) -> u64 {
        let num_tokens_left = self.prompt_len.saturating_sub(num_prompt_tokens_done) as u64;
        [
            num_tokens_left.saturating_mul(self.core_passes_per_prompt_token),
            (num_committed as u64).saturating_mul(self.core_passes_per_committed_token),
            self.bulk_core_passes,
            if num_committed == 0 { self.sibling_core_passes } else { 0 },
        ]
        .into_iter()
        .fold(0, u64::saturating_add)
    }

    /// The tier of that [cost](Self::cost). Each tier after 0 holds requests that cost up to four
    /// times as much as those of the tier before.
    pub(super) fn cost_tier(&self, num_prompt_tokens_done: usize, num_committed: usize) -> u32 {
        let cost = self.cost(num_prompt_tokens_done, num_committed);
        let relative_cost = cost.div_ceil(self.cheap_core_passes.max(1));
        // The logarithm to base 4, rounded up.
        relative_cost.saturating_sub(1).checked_ilog(4).map_or(0, |log| log + 1)
    }
}
