//! What all left-to-right decoders share of speculation.
//!
//! A *draft* is a guess at a coming token. It is fed as if it were true, in batches that would have
//! run anyway, and is *accepted* if the model then draws that very token. A draw's random numbers
//! depend only on its position, and a row's result does not depend on its batch, so the output is
//! bit for bit that of plain decoding. A wrong draft only loses its work.
//!
//! Any model can take drafts from [`NgramDrafter`], which looks them up in the text so far. A
//! looped model can also take them from its own early loops. [`PassCosts`] decides whether either
//! pays.

mod costs;
mod ngram_drafter;
mod ngram_index;
mod rows_ahead;
mod running_mean;

use gyre_kernels::LogitsRequest;

pub(super) use self::costs::{PassCosts, is_worth_drafting};
pub(super) use self::ngram_drafter::NgramDrafter;
pub(super) use self::rows_ahead::RowsAhead;
pub(super) use self::running_mean::RunningMean;
use super::Sampler;
use super::grammar_mask::GrammarMask;
use crate::scheduler::DecoderContext;

/// The most drafts that are fed together. It bounds the states and the grammar masks in use.
pub(super) const MAX_DRAFTS: usize = 15;

/// A draft, or the true token before the drafts, ready to be fed.
pub(super) struct DraftInput {
    pub(super) id: u32,
    /// Asks for the token after this one, once `mask` has been applied to it.
    pub(super) request: LogitsRequest,
    pub(super) mask: GrammarMask,
}

impl DraftInput {
    /// The input for the last token of `drafted_output`, which is the output followed by drafts.
    /// `None` if plain decoding could never feed that token, because the grammar forbids it or
    /// because it ends the sequence.
    pub(super) async fn of_last(
        drafted_output: &[u32],
        sampler: &Sampler,
        context: &DecoderContext,
    ) -> Option<Self> {
        let (&id, earlier) = drafted_output.split_last()?;
        let is_fed = sampler.may_continue(drafted_output)
            && sampler.start_mask(earlier, context).allows(id).await;
        is_fed.then(|| Self {
            id,
            request: sampler.next_token_request(drafted_output),
            mask: sampler.start_mask(drafted_output, context),
        })
    }

    /// The inputs for the `drafts` that follow `output`, up to the first that cannot be fed.
    pub(super) async fn of_all(
        output: &[u32],
        drafts: &[u32],
        sampler: &Sampler,
        context: &DecoderContext,
    ) -> Vec<Self> {
        let mut inputs = Vec::new();
        if drafts.is_empty() {
            return inputs;
        }
        let drafted_output = [output, drafts].concat();
        for len in output.len() + 1..=drafted_output.len() {
            let Some(input) = Self::of_last(&drafted_output[..len], sampler, context).await else {
                break;
            };
            inputs.push(input);
        }
        inputs
    }
}

/// Tells the engine's observer that a draft from an [`NgramDrafter`] has been checked.
pub(super) fn report_ngram_draft(context: &DecoderContext, accepted: bool) {
    if let Some(observer) = context.observer() {
        observer.drafted(accepted);
        observer.drafted_by_ngram(accepted);
    }
}
