//! A request's constraint, such as a grammar, as a mask of the tokens that each draw may give.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use crate::{Allowed, Constraint, FinishReason, Request};

/// How many masks are cached. A decoder asks about one output several times, and comes back to it
/// after its drafts, so this is more than the tokens that any decoder has in flight.
const NUM_CACHED_MASKS: usize = 20;

/// A bit for each token that may be drawn, or the reason to finish if none may.
pub(super) type TokenMask = Result<Arc<[u32]>, FinishReason>;

pub(super) struct GrammarMasker {
    constraint: Arc<dyn Constraint>,
    vocab_size: usize,
    /// Outputs with their masks, the latest first.
    recent: Mutex<VecDeque<(Vec<u32>, TokenMask)>>,
}

impl GrammarMasker {
    pub(super) fn new(constraint: Arc<dyn Constraint>, vocab_size: usize) -> Self {
        Self { constraint, vocab_size, recent: Mutex::default() }
    }

    /// The mask for the token after `output`.
    pub(super) fn mask(&self, request: &Request, output: &[u32]) -> TokenMask {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, mask)) = recent.iter().find(|(cached_output, _)| cached_output == output) {
            return mask.clone();
        }
        let mask = self.compute_mask(request, output);
        recent.truncate(NUM_CACHED_MASKS - 1);
        recent.push_front((output.into(), mask.clone()));
        mask
    }

    fn compute_mask(&self, request: &Request, output: &[u32]) -> TokenMask {
        let Allowed { tokens: mut mask, complete } = self.constraint.allowed(output);
        // Clear the bits beyond the vocabulary.
        let (last_word, first_unused_bit) = word_and_bit(self.vocab_size as u32);
        mask.resize(last_word + 1, 0);
        mask[last_word] &= first_unused_bit - 1;

        let stop_bits = request.stop_token_ids.iter().copied().map(word_and_bit);
        let may_stop = output.len() >= request.min_tokens;
        if !may_stop {
            for (word, bit) in stop_bits.clone() {
                mask[word] &= !bit;
            }
        }
        if mask.iter().all(|&word| word == 0) {
            return Err(if complete { FinishReason::Stop } else { FinishReason::DeadEnd });
        }
        if complete && may_stop {
            for (word, bit) in stop_bits {
                mask[word] |= bit;
            }
        }
        Ok(mask.into())
    }
}

/// The index of a token's word in a mask, and the token's bit in that word.
fn word_and_bit(token: u32) -> (usize, u32) {
    (token as usize / 32, 1 << (token % 32))
}

pub(super) fn mask_allows(mask: &[u32], token: u32) -> bool {
    let (word, bit) = word_and_bit(token);
    mask.get(word).is_some_and(|word| word & bit != 0)
}
