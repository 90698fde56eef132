//! DiffusionDecoder under a constraint, which can judge a token only by all those before it.
//!
//! A step takes the leftmost masks, and draws them in turn from one prediction.

use std::ops::Range;

use gyre_models::op::Logits;

use super::canvas::Revealed;
use super::walk::Walk;
use crate::{Diffusion, Policy};

/// What a constrained request keeps of the operator's defaults. Unless `effort` or the request
/// itself says otherwise, a step reveals one token.
pub(super) fn defaults(operator: &Diffusion, effort: bool) -> Diffusion {
    Diffusion {
        policy: Some(Policy::LeftToRight),
        tokens_per_step: (!effort).then_some(1),
        block: operator.block,
        canvas: operator.canvas,
        cache: operator.cache,
        guidance: operator.guidance,
        latent_tokens: operator.latent_tokens,
        candidates: operator.candidates,
        ..Diffusion::default()
    }
}

impl Walk<'_> {
    /// Reveals the block's next `count` tokens, or fewer if the text ends.
    pub(super) async fn extend(
        &mut self,
        block: &Range<usize>,
        count: usize,
    ) -> Result<(), String> {
        let masks = self.canvas.masks(self.runner.reach(&self.canvas, block));
        let (wanted, rest) = masks.split_at(count);
        let latents = self.runner.rules.latent.map_or(0, |latent| latent.tokens).min(rest.len());
        let prediction = self.runner.predict(&self.canvas, block, wanted, &rest[..latents]).await;
        let sampler = &self.runner.task.sampler;
        for (&gap, state) in wanted.iter().zip(prediction.state_ids()) {
            let queries = self.queries(&[gap], 0);
            let reading = self.runner.read(Logits::new([state], queries.clone())).await.remove(0);
            let score = sampler.score(&queries[0], reading)?;
            self.canvas.reveal(gap, Revealed { score, loops: prediction.loops, step: self.step });
            if sampler.finish_reason(&self.canvas.output()).is_some() {
                break;
            }
        }
        Ok(())
    }
}
