//! The looped sequence's part in each phase of a request: prefill, replay and decoding.

use gyre_kernels::{LogitsRequest, SamplerOutput};
use gyre_models::TrainedKvSharing;

use super::{LoopedSequence, TokenInput};
use crate::Compute;
use crate::decoders::causal::{self, CausalSequence, ReplayedToken, TokenByToken, TokenPrediction};
use crate::decoders::grammar_mask::GrammarMask;
use crate::decoders::looped::{can_feed_together, can_read_out_together};
use crate::kv::{Plane, TokenSlots};
use crate::validate::{ValidatedRequest, WorkDone};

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
            self.retired_core_passes += loop_slots.len() as u64;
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
        let ValidatedRequest { sampler, structure, .. } = self.request;
        let chunk_len = match structure.kv_sharing {
            // Under a KV gate the chunks are part of the model, so the row budget has no say.
            TrainedKvSharing::Gated { chunk } => chunk,
            _ => self.request.prefill_chunk_len,
        };
        if can_read_out_together(self.request) {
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
        if can_feed_together(self.request) { self.request.prefill_chunk_len } else { 1 }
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

    /// Drafts come and go with the engine's load, so the report is that of plain decoding.
    fn compute(&self, output_len: usize) -> Compute {
        let ValidatedRequest { sampler, structure, .. } = self.request;
        let num_fed = (sampler.prompt().len() + output_len.saturating_sub(1)) as u64;
        let loops_run = self.undrafted_loops();
        let drafted_loops = (self.in_flight.iter().zip(&loops_run))
            .map(|(token, &loops)| loops..token.loops_done());
        let num_positions = self.num_tokens - (self.in_flight.len() - self.num_confirmed());
        let stage_pages = |plane: &Plane| plane.store.pages_of_first(num_positions);
        self.request.compute(WorkDone {
            pages: stage_pages(&self.prelude)
                + self.core.pages_without(drafted_loops)
                + stage_pages(&self.coda),
            core_passes: self.retired_core_passes + loops_run.iter().sum::<usize>() as u64,
            full_depth_core_passes: num_fed * u64::from(structure.trained_loops),
            forward_passes: output_len.max(1) as u64,
        })
    }
}
