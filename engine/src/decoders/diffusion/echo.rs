//! Scoring a prompt: its exact likelihood from left to right, on a canvas of its own length.

use super::DiffusionDecoder;
use super::canvas::{Canvas, Revealed};
use super::runner::Spent;
use super::walk::Walk;
use crate::kv::TokenSlots;
use crate::scheduler::DecoderContext;

impl DiffusionDecoder {
    /// Sends the scores to the caller, and returns the work that they take without a prefix cache.
    pub(super) async fn score_prompt(
        &self,
        reused: &[TokenSlots],
        context: &DecoderContext,
    ) -> Result<Spent, String> {
        let (first, rest) = self.sampler.prompt().split_at(1);
        let rules = self.rules.left_to_right();
        let canvas = Canvas::new(first, &[], rest.len(), &self.model);
        let mut walk = Walk::new(self, &rules, context, canvas, rest, 0, 0);
        walk.runner.adopt(reused);
        let cached_scores = context.take_reused_scores();

        let mut scores = Vec::new();
        for block in walk.canvas.shape.blocks(0, rules.block) {
            walk.open(&block);
            if let Some(cached) = cached_scores.get(block.clone()) {
                walk.runner.count_skipped_passes(&walk.canvas, &block, block.len());
                for (gap, score) in block.clone().zip(cached.iter().cloned()) {
                    let loops = rules.depth.most as u32;
                    walk.canvas.reveal(gap, Revealed { score, loops, step: walk.step });
                    walk.advance(&block);
                }
            }
            while !walk.canvas.masks(block.clone()).is_empty() {
                walk.step(&block).await?;
            }
            let reveals = walk.canvas.reveals[block].iter().flatten();
            scores.extend(reveals.map(|reveal| reveal.score.clone()));
            if self.sharing.is_some() {
                context.publish_scored(walk.runner.freeze(usize::MAX), &scores);
            }
        }
        context.send_prompt_scores(scores);
        Ok(walk.runner.spent)
    }
}
