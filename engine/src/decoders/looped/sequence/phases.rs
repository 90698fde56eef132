//! The looped sequence's part in each phase of a request: prefill, replay and decoding.

use gyre_kernels::{LogitsRequest, SamplerOutput};
use gyre_models::TrainedKvSharing;

use super::{LoopedSequence, TokenInput};
use crate::decoders::causal::{self, CausalSequence, ReplayedToken, TokenByToken, TokenPrediction};
use crate::decoders::grammar_mask::GrammarMask;
use crate::kv::TokenSlots;
use crate::validate::{ValidatedRequest, WorkDone};
use crate::{Compute, Exit};

impl CausalSequence for LoopedSequence<'_> {
    fn adopt_prefix(&mut self, reused: Vec<TokenSlots>) {
        let model = &self.request.structure;
        for slots in &reused {
            // The coda's slot comes last, and the prelude's before it, where these have layers.
            let mut loop_slots = &slots[..];
            for (plane, num_layers) in [
                (&mut self.coda, model.num_coda_layers),
                (&mut self.prelude, model.num_prelude_layers),
            ] {
                if num_layers > 0
                    && let Some((&slot, rest)) = loop_slots.split_last()
                {
                    plane.adopt(slot, self.context);
                    loop_slots = rest;
                }
            }
            self.core.adopt(loop_slots, self.context);
            self.core_passes += loop_slots.len() as u64;
        }
        self.num_tokens = reused.len();
        self.shareable_slots = reused;
    }

    fn shareable_slots(&self) -> &[TokenSlots] {
        &self.shareable_slots
    }

    fn prefill_len(&self) -> usize {
        self.request.sampler.prompt().len()
    }

    fn max_chunk_len(&self, start: usize) -> usize {
        let ValidatedRequest { sampler, depth, structure, .. } = self.request;
        let chunk_len = match structure.kv_sharing {
            // Under a KV gate the chunks are part of the model, so the row budget has no say.
            TrainedKvSharing::Gated { chunk } => chunk,
            _ => self.request.prefill_chunk_len,
        };
        // An early readout through a coda with attention needs the tokens before it to be finished,
        // so each token that is read out then has a chunk to itself.
        let reads_out_alone =
            structure.num_coda_layers > 0 && !matches!(depth.exit, Exit::None | Exit::Router);
        if !reads_out_alone {
            chunk_len
        } else if causal::must_score_prompt(sampler, self.context) {
            1
        } else {
            let num_before_last = self.prefill_len() - 1 - start;
            num_before_last.clamp(1, chunk_len)
        }
    }

    async fn prefill_chunk(
        &mut self,
        tokens: &[u32],
        score_requests: &[LogitsRequest],
    ) -> Vec<SamplerOutput> {
        let sampler = &self.request.sampler;
        // A token's exit depends on its logits request, so the prompt's last token must carry the
        // request for the first output token through its loops.
        let predicts_first_token = self.num_tokens + tokens.len() == self.prefill_len()
            && self.context.committed_tokens().is_empty()
            && sampler.finish_reason(&[], self.context).await.is_none();
        let mut inputs: Vec<_> = (tokens.iter().enumerate())
            .map(|(index, &id)| TokenInput::new(id, score_requests.get(index).cloned()))
            .collect();
        if predicts_first_token {
            let last = &mut inputs[tokens.len() - 1];
            last.logits_request = Some(sampler.next_token_request(&[]));
            last.mask = sampler.start_mask(&[], self.context);
        }
        let mut predictions = self.feed(inputs).await;
        if predicts_first_token {
            self.first_prediction = predictions.pop();
        }
        predictions.into_iter().map(|prediction| prediction.output).collect()
    }
}

impl TokenByToken for LoopedSequence<'_> {
    /// Switches from the prompt's exact planes to those of the request's KV policy.
    async fn end_prompt(&mut self) {
        let depth = &self.request.depth;
        if depth.kv.averages_prompt() {
            let mut prompt_slots = std::mem::take(&mut self.shareable_slots);
            for slots in &mut prompt_slots {
                // Leave out the prelude's and the coda's slots.
                slots.truncate(depth.loops);
            }
            self.average_loops(prompt_slots).await;
        }
        self.core.end_prompt();
        self.in_prompt = false;
    }

    fn max_replay_len(&self) -> usize {
        let ValidatedRequest { depth, structure, .. } = self.request;
        // Tokens cannot be in flight together if one builds on how the one before it ended.
        let needs_previous_finished = depth.kv.shares_planes()
            || depth.warm_start
            || (depth.kv.backfills() && structure.num_coda_layers > 0);
        if needs_previous_finished { 1 } else { self.request.prefill_chunk_len }
    }

    async fn replay_chunk(&mut self, tokens: &[ReplayedToken]) {
        let input = |token: &ReplayedToken| TokenInput {
            replayed_exit: Some(token.exit_loop),
            ..TokenInput::new(token.id, None)
        };
        // A replay leaves its cohort, which would wait for it at the head, where it never comes.
        let cohort = self.cohort.take();
        self.feed(tokens.iter().map(input).collect()).await;
        self.cohort = cohort;
    }

    async fn predict_next(
        &mut self,
        output: &[u32],
        request: LogitsRequest,
        mask: GrammarMask,
    ) -> TokenPrediction {
        if let Some(prediction) = self.first_prediction.take() {
            return prediction;
        }
        let input = TokenInput { mask, ..TokenInput::new(output[output.len() - 1], Some(request)) };
        let Some(mut drafter) = self.drafter.take() else {
            return self.feed(vec![input]).await.remove(0);
        };
        let prediction = self.feed_speculatively(input, output, &mut drafter).await;
        self.drafter = Some(drafter);
        prediction
    }

    fn compute(&self, output_len: usize) -> Compute {
        let ValidatedRequest { sampler, depth, structure, .. } = self.request;
        let num_fed = (sampler.prompt().len() + output_len.saturating_sub(1)) as u64;
        let mut work = WorkDone {
            pages: self.prelude.store.pages() + self.core.pages() + self.coda.store.pages(),
            core_passes: self.core_passes,
            full_depth_core_passes: num_fed * u64::from(structure.trained_loops),
            forward_passes: output_len.max(1) as u64,
        };
        // Drafts come and go with the engine's load, so the report is that of plain decoding.
        if self.drafter.is_some() {
            work.pages = self.request.pages_needed(output_len);
            work.core_passes = num_fed * depth.loops as u64;
        }
        self.request.compute(work)
    }
}
