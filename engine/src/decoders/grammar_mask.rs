//! A request's constraint, such as a grammar, as a mask of the tokens that each draw may give.
//!
//! A mask is computed on a worker thread. Only the head needs it, so a decoder can start the mask,
//! take the token through the model meanwhile, and await the mask last.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;
use std::time::{Duration, Instant};

use gyre_kernels::LogitsRequest;

use crate::scheduler::{DecoderContext, JobHandle};
use crate::{Allowed, Constraint, FinishReason, Request};

/// The most masks that are cached. A decoder asks about one output several times, and comes back to
/// it after its drafts, so this is more than the tokens that any decoder has in flight.
const MAX_CACHED_MASKS: usize = 20;

/// A bit for each token that may be drawn, or the reason to finish if none may.
type TokenMask = Result<Arc<[u32]>, FinishReason>;

/// The mask of one draw, which a worker may still be computing. The default allows every token.
#[derive(Clone, Default)]
pub(super) struct GrammarMask(Option<JobHandle<TokenMask>>);

impl GrammarMask {
    /// Waits for the mask, and limits the draw that `request` asks for to its tokens.
    pub(super) async fn apply_to(&self, request: &mut LogitsRequest) {
        if let (Some(job), Some(sampling)) = (&self.0, &mut request.sampling) {
            sampling.allowed_tokens = Some(job.result().await.unwrap_or_default());
        }
    }

    /// Waits for the mask, and says whether it allows `token`.
    pub(super) async fn allows(&self, token: u32) -> bool {
        let Some(job) = &self.0 else { return true };
        job.result().await.is_ok_and(|mask| mask_allows(&mask, token))
    }

    /// Waits for the mask, and says why the sequence ends if it allows no token.
    pub(super) async fn finish_reason(&self) -> Option<FinishReason> {
        self.0.as_ref()?.result().await.err()
    }

    /// Runs `prediction` while the mask is computed, and abandons it if the mask allows no token.
    pub(super) async fn unless_finished<T>(
        &self,
        prediction: impl Future<Output = T>,
    ) -> Result<T, FinishReason> {
        let mut prediction = pin!(prediction);
        let predicted = poll_fn(|context| match pin!(self.finish_reason()).poll(context) {
            Poll::Ready(Some(reason)) => Poll::Ready(Err(reason)),
            _ => prediction.as_mut().poll(context).map(Ok),
        })
        .await?;
        self.finish_reason().await.map_or(Ok(predicted), Err)
    }
}

/// Starts the masks of one sequence, and caches the latest.
pub(super) struct GrammarMasker {
    rule: Arc<MaskRule>,
    /// Outputs with their masks, the latest first.
    recent: Mutex<VecDeque<(Arc<[u32]>, GrammarMask)>>,
}

/// All that a worker needs to compute a mask.
struct MaskRule {
    constraint: Arc<dyn Constraint>,
    vocab_size: usize,
    stop_token_ids: Vec<u32>,
    min_tokens: usize,
    /// How long the next mask is expected to take. `None` before the first.
    expected_time: Mutex<Option<Duration>>,
}

impl GrammarMasker {
    /// `None` if the request has no constraint.
    pub(super) fn for_request(request: &Request, vocab_size: usize) -> Option<Self> {
        let rule = MaskRule {
            constraint: request.constraint.clone()?,
            vocab_size,
            stop_token_ids: request.stop_token_ids.clone(),
            min_tokens: request.min_tokens,
            expected_time: Mutex::default(),
        };
        Some(Self { rule: Arc::new(rule), recent: Mutex::default() })
    }

    /// Starts to compute the mask for the token after `output`, unless that mask is cached.
    pub(super) fn start(&self, output: &[u32], context: &DecoderContext) -> GrammarMask {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, mask)) = recent.iter().find(|(cached, _)| **cached == *output) {
            return mask.clone();
        }
        // No decoder draws a committed token again.
        let num_committed = context.num_committed_tokens();
        recent.retain(|(cached, _)| cached.len() >= num_committed);
        recent.truncate(MAX_CACHED_MASKS - 1);

        let output = Arc::<[u32]>::from(output);
        let job = context.spawn_job(self.rule.expected_time(), {
            let (rule, output) = (Arc::clone(&self.rule), Arc::clone(&output));
            move || rule.compute_mask(&output)
        });
        let mask = GrammarMask(Some(job));
        recent.push_front((output, mask.clone()));
        mask
    }
}

impl MaskRule {
    fn expected_time(&self) -> Option<Duration> {
        *self.expected_time.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Asks the constraint, and records how long it takes.
    fn allowed(&self, output: &[u32]) -> Allowed {
        let began = Instant::now();
        let allowed = self.constraint.allowed(output);
        let mut expected = self.expected_time.lock().unwrap_or_else(PoisonError::into_inner);
        // One slow mask raises the expectation at once, and quick ones lower it only by halves.
        *expected = Some(began.elapsed().max(expected.unwrap_or_default() / 2));
        allowed
    }

    fn compute_mask(&self, output: &[u32]) -> TokenMask {
        let Allowed { tokens: mut mask, complete } = self.allowed(output);
        // Clear the bits beyond the vocabulary.
        let (last_word, first_unused_bit) = word_and_bit(self.vocab_size as u32);
        mask.resize(last_word + 1, 0);
        mask[last_word] &= first_unused_bit - 1;

        let stop_bits = self.stop_token_ids.iter().copied().map(word_and_bit);
        let may_stop = output.len() >= self.min_tokens;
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
