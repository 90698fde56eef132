//! A request's constraint, as masks for its draws.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use crate::{Allowed, Constraint, FinishReason, Request};

/// A decoder asks about one output several times, and comes back to it after its drafts. This is
/// more than it has in flight.
const REMEMBERED: usize = 20;

/// The tokens that may be drawn, or why there are none.
pub(super) type Mask = Result<Arc<[u32]>, FinishReason>;

pub(super) struct GrammarMasker {
    constraint: Arc<dyn Constraint>,
    vocab: usize,
    /// The latest outputs first.
    recent: Mutex<VecDeque<(Vec<u32>, Mask)>>,
}

impl GrammarMasker {
    pub(super) fn new(constraint: Arc<dyn Constraint>, vocab: usize) -> Self {
        Self { constraint, vocab, recent: Mutex::default() }
    }

    pub(super) fn mask(&self, request: &Request, output: &[u32]) -> Mask {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, mask)) = recent.iter().find(|(known, _)| known == output) {
            return mask.clone();
        }
        let mask = self.ask(request, output);
        recent.truncate(REMEMBERED - 1);
        recent.push_front((output.into(), mask.clone()));
        mask
    }

    fn ask(&self, request: &Request, output: &[u32]) -> Mask {
        let Allowed { mut tokens, complete } = self.constraint.allowed(output);
        tokens.resize(self.vocab / 32 + 1, 0);
        tokens[self.vocab / 32] &= (1 << (self.vocab % 32)) - 1;
        let stops =
            request.stop_token_ids.iter().map(|&token| (token as usize / 32, 1 << (token % 32)));
        let may_stop = output.len() >= request.min_tokens;
        if !may_stop {
            stops.clone().for_each(|(word, bit)| tokens[word] &= !bit);
        }
        if tokens.iter().all(|&word| word == 0) {
            return Err(if complete { FinishReason::Stop } else { FinishReason::DeadEnd });
        }
        if complete && may_stop {
            stops.for_each(|(word, bit)| tokens[word] |= bit);
        }
        Ok(tokens.into())
    }
}

pub(super) fn allows(mask: &[u32], token: u32) -> bool {
    mask.get(token as usize / 32).is_some_and(|word| word >> (token % 32) & 1 == 1)
}
