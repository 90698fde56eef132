//! The results of looked-up drafts, held until decoding reaches them.

use std::collections::VecDeque;

use super::report_ngram_draft;
use crate::scheduler::DecoderContext;

/// Drafts that have been through the model, each with the result `R` of its row, oldest first.
///
/// A decoder that uses this runs its drafts' rows ahead of time, and then undoes its bookkeeping of
/// them. It goes on token by token as it would without drafts, and takes a row's result from here
/// in place of running the row. So its reports cannot depend on what was drafted.
pub(in crate::decoders) struct RowsAhead<R>(VecDeque<(u32, R)>);

impl<R> RowsAhead<R> {
    pub(in crate::decoders) fn new() -> Self {
        Self(VecDeque::new())
    }

    /// Takes the rows of a true token and of the drafts after it. Keeps those of the drafts, and
    /// returns the first.
    pub(in crate::decoders) fn fill(&mut self, rows: impl Iterator<Item = (u32, R)>) -> Option<R> {
        self.0 = rows.collect();
        self.0.pop_front().map(|(_, row)| row)
    }

    /// The row of the oldest draft, if that is `token`. A wrong draft discards all the later ones.
    pub(in crate::decoders) fn verify(
        &mut self,
        token: u32,
        context: &DecoderContext,
    ) -> Option<R> {
        let (draft, row) = self.0.pop_front()?;
        let accepted = draft == token;
        report_ngram_draft(context, accepted);
        if !accepted {
            self.clear();
        }
        accepted.then_some(row)
    }

    pub(in crate::decoders) fn clear(&mut self) {
        self.0.clear();
    }
}
