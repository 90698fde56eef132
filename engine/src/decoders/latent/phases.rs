//! The latent sequence's part in each phase of a request: prefill, replay and decoding.

use gyre_kernels::{LogitsRequest, SamplerOutput};
use gyre_models::LatentMethod;

use super::LatentDecoder;
use super::sequence::LatentSequence;
use crate::decoders::causal::{CausalSequence, ReplayedToken, TokenByToken, TokenPrediction};
use crate::decoders::grammar_mask::GrammarMask;
use crate::decoders::logit_biases::with_banned;
use crate::kv::TokenSlots;
use crate::validate::WorkDone;
use crate::{Compute, Thought};

impl CausalSequence for LatentSequence<'_> {
    fn adopt_prefix(&mut self, reused: Vec<TokenSlots>) {
        self.kv_slots = reused.concat();
        for &slot in &self.kv_slots {
            self.permanent_store.adopt(slot, self.context);
        }
        self.permanent_slots.clone_from(&self.kv_slots);
        self.next_position = reused.len();
        self.core_passes = self.kv_slots.len() as u64;
        // Every slot but a token's first holds a thought.
        self.latent_steps = (self.kv_slots.len() - reused.len()) as u64;
        self.shareable_slots = reused;
    }

    fn shareable_slots(&self) -> &[TokenSlots] {
        &self.shareable_slots
    }

    fn prefill_len(&self) -> usize {
        self.decoder.request.sampler.prompt().len()
    }

    fn max_chunk_len(&self, _start: usize) -> usize {
        let LatentDecoder { request, settings, .. } = self.decoder;
        if settings.jacobi_prefill { self.prefill_len() } else { request.prefill_chunk_len }
    }

    async fn prefill_chunk(
        &mut self,
        tokens: &[u32],
        score_requests: &[LogitsRequest],
    ) -> Vec<SamplerOutput> {
        let settings = &self.decoder.settings;
        let states = match settings.method {
            LatentMethod::PonderLm2 if settings.jacobi_prefill => {
                self.ponder_by_jacobi(tokens).await
            }
            LatentMethod::PonderLm2 => self.ponder(tokens).await,
            _ if score_requests.is_empty() => {
                self.feed_tokens(tokens).await;
                Vec::new()
            }
            _ => self.append_tokens(tokens).await,
        };
        let outputs = self.run_head(&states, score_requests.to_vec()).await;
        self.mark_all_shareable();
        self.continue_from(states);
        outputs
    }
}

impl TokenByToken for LatentSequence<'_> {
    /// After a preemption the latent steps run again, and the same seed gives the same thoughts.
    async fn end_prompt(&mut self) {
        let LatentDecoder { request, settings, .. } = self.decoder;
        if settings.method.thinks_once()
            && request.sampler.finish_reason(&[], self.context).await.is_none()
        {
            self.run_latent_steps().await;
        }
    }

    fn max_replay_len(&self) -> usize {
        self.decoder.request.prefill_chunk_len
    }

    async fn replay_chunk(&mut self, tokens: &[ReplayedToken]) {
        let ids: Vec<_> = tokens.iter().map(|token| token.id).collect();
        self.feed_generated(&ids).await;
    }

    async fn predict_next(
        &mut self,
        output: &[u32],
        request: LogitsRequest,
        mask: GrammarMask,
    ) -> TokenPrediction {
        let LatentDecoder { request: validated, settings, .. } = self.decoder;
        // Any replay is over, so the thoughts from here on are new to the caller.
        self.reports_thoughts = validated.sampler.request().report_thoughts;
        // PonderLM-2's tokens all take the same number of passes.
        self.cohort = (settings.method == LatentMethod::PonderLm2).then_some(settings.steps as u32);

        if let Some(prediction) = self.predict_with_drafts(output, &request, &mask).await {
            return TokenPrediction { output: prediction, loops: 1 };
        }
        if let Some(&token) = output.last() {
            self.feed_generated(&[token]).await;
        }
        let request = self.text_request(request, &mask).await;
        TokenPrediction { output: self.predict(request).await, loops: 1 }
    }

    fn has_room_for(&self, token: u32) -> bool {
        self.decoder.has_room_for(token, self.usage())
    }

    fn take_thoughts(&mut self) -> Vec<Thought> {
        std::mem::take(&mut self.thoughts)
    }

    fn compute(&self, output_len: usize) -> Compute {
        let compute = self.decoder.request.compute(WorkDone {
            pages: self.pages(),
            core_passes: self.core_passes,
            full_depth_core_passes: self.core_passes,
            forward_passes: output_len.max(1) as u64 + self.extra_forward_passes,
        });
        Compute { latent_steps: Some(self.latent_steps), ..compute }
    }
}

impl LatentSequence<'_> {
    /// Completes the request for a token of the text, once its `mask` is ready.
    pub(super) async fn text_request(
        &self,
        mut request: LogitsRequest,
        mask: &GrammarMask,
    ) -> LogitsRequest {
        let settings = &self.decoder.settings;
        // CODI never writes its end marker.
        if settings.method == LatentMethod::Codi
            && let Some(token) = settings.model.end_token
            && let Some(sampling) = &mut request.sampling
        {
            sampling.logit_biases = with_banned(&sampling.logit_biases, &[token]);
        }
        mask.apply_to(&mut request).await;
        request
    }

    /// Feeds generated tokens, with the thoughts that they lead to.
    async fn feed_generated(&mut self, tokens: &[u32]) {
        let settings = &self.decoder.settings;
        match settings.method {
            LatentMethod::HybridCot => self.feed_blocks(tokens).await,
            LatentMethod::PonderLm2 => {
                let states = self.ponder(tokens).await;
                self.continue_from(states);
                self.extra_forward_passes += (tokens.len() * settings.steps) as u64;
                // PonderLM-2 alone feeds a reply as it does a prompt, so only its reply is shared.
                self.mark_all_shareable();
            }
            _ => self.feed_tokens(tokens).await,
        }
    }
}
