//! Scoring a prompt: its exact likelihood from left to right, on a canvas of its own length.

use super::DiffusionDecoder;
use super::canvas::{Canvas, RevealedToken};
use super::runner::{CanvasRunner, DenoiseWork};
use super::state::DenoiseState;
use crate::kv::TokenSlots;
use crate::scheduler::DecoderContext;

impl DiffusionDecoder {
    /// Sends the scores to the caller, and returns the work that they take without a prefix cache.
    pub(super) async fn score_prompt(
        &self,
        cache_hit: &[TokenSlots],
        context: &DecoderContext,
    ) -> Result<DenoiseWork, String> {
        // The prompt is scored as the reply to its own first token.
        let (first_token, targets) = self.sampler.prompt().split_at(1);
        let settings = self.settings.for_prompt_scoring();
        let canvas = Canvas::new(first_token, &[], targets.len(), &self.model);
        let runner = CanvasRunner::new(self, &settings, context);
        let mut state = DenoiseState::new(runner, canvas, targets);
        state.runner.adopt_cache_hit(cache_hit);
        let cached_scores = context.take_reused_scores();

        let mut scores = Vec::new();
        for block in state.canvas.layout.blocks(0, settings.block_len) {
            state.begin_block(&block);
            if let Some(cached) = cached_scores.get(block.clone()) {
                // Each token would have taken one pass.
                state.runner.count_skipped_passes(&state.canvas, &block, block.len());
                let loops = settings.depth.max_loops as u32;
                for (gen_index, score) in block.clone().zip(cached.iter().cloned()) {
                    state
                        .canvas
                        .reveal(gen_index, RevealedToken { score, loops, step: state.step });
                    state.end_step(&block);
                }
            }
            while !state.canvas.is_filled(&block) {
                state.take_step(&block).await?;
            }
            let block_tokens = state.canvas.revealed[block].iter().flatten();
            scores.extend(block_tokens.map(|token| token.score.clone()));
            if self.prefix_sharing.is_some() {
                context.publish_scored(state.runner.share_up_to(usize::MAX), &scores);
            }
        }
        context.send_prompt_scores(scores);
        Ok(state.runner.work)
    }
}
