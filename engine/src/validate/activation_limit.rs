//! Checking a request's rows against the limit on activation memory.

use super::RequestValidator;
use crate::activations::{ActivationRows, ActivationSizes};
use crate::binary_search::largest_fitting;
use crate::byte_size::ByteSize;

impl RequestValidator {
    pub(crate) fn activation_sizes(&self) -> ActivationSizes {
        ActivationSizes::new(&self.info, &self.structure, self.capacity.max_num_batched_tokens)
    }

    /// Says why these rows could not fit even with the engine to themselves, if they could not.
    pub(crate) fn check_activations(&self, rows: ActivationRows) -> Result<(), String> {
        let needed = self.activation_sizes().bytes(rows);
        if needed <= self.capacity.activation_memory {
            return Ok(());
        }
        let [needed, limit] = [needed, self.capacity.activation_memory].map(ByteSize);
        Err(format!(
            "the request keeps {} rows on the device at once, which may take {needed}, but the \
             limit on activation memory is {limit} (on a server's CPU, a share of --request-memory)",
            rows.kept
        ))
    }

    /// The largest count from 1 to `max` whose `rows` fit in the limit, or 1 if none does.
    pub(crate) fn fit_activations(
        &self,
        max: usize,
        rows: impl Fn(usize) -> ActivationRows,
    ) -> usize {
        let sizes = self.activation_sizes();
        let fits = |count| sizes.bytes(rows(count)) <= self.capacity.activation_memory;
        largest_fitting(max.min(1), max, fits)
    }
}
