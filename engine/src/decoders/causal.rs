//! What all left-to-right decoders have in common: prefix reuse, chunked prefill, prompt scoring,
//! replay after a preemption, and the loop that draws and commits tokens.
//!
//! The looped, early-exit and latent decoders each implement [`CausalSequence`], which says how
//! tokens go through their model. A sequence owns all of its state, and this module feeds it every
//! token once and in order. So a sequence may carry more than KV entries from chunk to chunk, such
//! as the last inputs of a convolution, and a replay rebuilds that too. The one way to skip tokens
//! is [`CausalSequence::adopt_prefix`], so such state would also have to be in the prefix cache.

use gyre_kernels::{LogitsRequest, SamplerOutput};

use super::Sampler;
use super::grammar_mask::GrammarMask;
use crate::kv::TokenSlots;
use crate::scheduler::{DecoderContext, Outcome};
use crate::{Compute, Finish, FinishReason, Thought, Token};

/// One admission of a left-to-right request: its KV cache, and its way through the model.
pub(super) trait CausalSequence {
    /// Takes the prompt's first tokens from the prefix cache, as if they had been fed.
    fn adopt_prefix(&mut self, reused: Vec<TokenSlots>);

    /// The slots of the first tokens, as far as other requests may share them. See
    /// [`DecoderContext::publish`] for what that takes.
    fn shareable_slots(&self) -> &[TokenSlots];

    /// How many of the prompt's tokens the prefill feeds: all of them, or all but the last.
    fn prefill_len(&self) -> usize;

    /// The most tokens in the prefill chunk that begins at position `start`.
    fn max_chunk_len(&self, start: usize) -> usize;

    /// Feeds the next prompt tokens, and answers `score_requests`. Those are for the chunk's first
    /// tokens, one each: a token has none if the prompt is not scored, or if it is the prompt's
    /// last.
    async fn prefill_chunk(
        &mut self,
        tokens: &[u32],
        score_requests: &[LogitsRequest],
    ) -> Vec<SamplerOutput>;
}

/// A sequence that commits each token as soon as it is drawn, and so can be run by [`generate`].
pub(super) trait TokenByToken: CausalSequence {
    /// Does whatever comes between the prompt and the reply.
    async fn end_prompt(&mut self);

    /// The most tokens that [`Self::replay_chunk`] may be given at once.
    fn max_replay_len(&self) -> usize;

    /// Feeds tokens that were generated before a preemption, to rebuild their entries.
    async fn replay_chunk(&mut self, tokens: &[ReplayedToken]);

    /// Feeds the last token of `output`, if there is one, and answers `request` about the next.
    /// `mask` is applied to `request` as late as can be, since a worker is still computing it.
    async fn predict_next(
        &mut self,
        output: &[u32],
        request: LogitsRequest,
        mask: GrammarMask,
    ) -> TokenPrediction;

    /// Whether the context and the pool can take this token as an input. Only a sequence whose
    /// needs are not known at validation can run out.
    fn has_room_for(&self, _token: u32) -> bool {
        true
    }

    /// The thoughts that led to the latest prediction, if the caller asked for them.
    fn take_thoughts(&mut self) -> Vec<Thought> {
        Vec::new()
    }

    /// What the request has spent, now that it has drawn `output_len` tokens.
    fn compute(&self, output_len: usize) -> Compute;
}

/// A generated token that is fed again after a preemption.
pub(super) struct ReplayedToken {
    pub(super) id: u32,
    /// The loop after which it exited. Its entries depend on that, so it must exit there again.
    pub(super) exit_loop: usize,
}

/// The head's answer about the next token.
pub(super) struct TokenPrediction {
    pub(super) output: SamplerOutput,
    /// The loops that had run when the state was read out.
    pub(super) loops: usize,
}

/// Whether the prompt is to be scored in this admission. Scores are sent once, so after a
/// preemption it may not be.
pub(super) fn must_score_prompt(sampler: &Sampler, context: &DecoderContext) -> bool {
    sampler.scores_prompt() && !context.has_sent_prompt_scores()
}

/// Feeds the part of the prompt that the prefix cache lacks, and publishes it chunk by chunk. If
/// the request asks for it, this also scores the prompt and sends the scores.
pub(super) async fn prefill(
    sequence: &mut impl CausalSequence,
    sampler: &Sampler,
    context: &DecoderContext,
) -> Result<(), String> {
    let prompt = sampler.prompt();
    let is_scoring = must_score_prompt(sampler, context);
    let mut scores = context.take_reused_scores();
    let reused = context.take_reused();
    let mut start = reused.len();
    sequence.adopt_prefix(reused);

    while start < sequence.prefill_len() {
        let end = (start + sequence.max_chunk_len(start)).min(sequence.prefill_len());
        let mut score_requests = Vec::new();
        if is_scoring {
            // The row of each token scores the token after it.
            let next_tokens = prompt[start + 1..].iter().take(end - start);
            score_requests.extend(next_tokens.map(|&token| sampler.score_request(token)));
        }
        let outputs = sequence.prefill_chunk(&prompt[start..end], &score_requests).await;
        for (request, output) in score_requests.iter().zip(outputs) {
            scores.push(sampler.score(request, output)?);
        }
        context.publish_scored(sequence.shareable_slots(), &scores);
        start = end;
    }
    if is_scoring {
        context.send_prompt_scores(scores);
    }
    Ok(())
}

/// Runs a request from its prompt to its last token, or from where a preemption stopped it.
pub(super) async fn generate(
    mut sequence: impl TokenByToken,
    sampler: &Sampler,
    context: &DecoderContext,
) -> Outcome {
    prefill(&mut sequence, sampler, context).await?;
    sequence.end_prompt().await;
    let mut output = replay(&mut sequence, context).await;
    context.release_reservation();

    let mut compute = sequence.compute(output.len());
    // A preemption may have come after the last token that had room, while its mask was awaited.
    let mut has_room = output.last().is_none_or(|&token| sequence.has_room_for(token));
    while has_room && sampler.may_continue(&output) {
        let mask = sampler.start_mask(&output, context);
        let mut request = sampler.next_token_request(&output);
        let prediction = sequence.predict_next(&output, request.clone(), mask.clone());
        let prediction = match mask.unless_finished(prediction).await {
            Ok(prediction) => prediction,
            // How far the abandoned prediction got is a matter of timing, so it is not reported.
            Err(reason) => return Ok(Finish { reason, compute }),
        };
        mask.apply_to(&mut request).await;
        context.publish(sequence.shareable_slots());
        let score = sampler.score(&request, prediction.output)?;
        has_room = sequence.has_room_for(score.id);

        let index = output.len();
        output.push(score.id);
        compute = sequence.compute(output.len());
        let token = Token { score, loops: prediction.loops as u32, step: index as u32, compute };
        context.send_thoughts(index, sequence.take_thoughts());
        context.commit_token(index, token);
    }
    let reason = sampler.finish_reason(&output, context).await.unwrap_or(FinishReason::Length);
    Ok(Finish { reason, compute })
}

/// Feeds the tokens that were committed before a preemption, but for the last, which has not been
/// fed before either. Returns all of them.
async fn replay(sequence: &mut impl TokenByToken, context: &DecoderContext) -> Vec<u32> {
    let committed = context.committed_tokens();
    // A token exited at the loop from which the token after it was drawn.
    let replayed: Vec<_> = committed
        .windows(2)
        .map(|pair| ReplayedToken { id: pair[0].id, exit_loop: pair[1].loops as usize })
        .collect();
    for tokens in replayed.chunks(sequence.max_replay_len()) {
        sequence.replay_chunk(tokens).await;
    }
    committed.iter().map(|token| token.id).collect()
}
