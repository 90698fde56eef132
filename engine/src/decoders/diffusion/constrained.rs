//! Unmasking under a constraint such as a grammar.
//!
//! A constraint can judge a token only when all the tokens before it are known. So a step takes the
//! leftmost masks, and samples them one after another from a single forward pass.

use std::ops::Range;

use super::canvas::RevealedToken;
use super::state::DenoiseState;
use crate::{Diffusion, Effort, Policy};

/// The defaults of a constrained request: a left-to-right order, and the keys of `gyre.json` that
/// go with one. A step reveals one token, unless `effort` or the request itself says otherwise.
pub(super) fn defaults(configured: &Diffusion, effort: Option<Effort>) -> Diffusion {
    Diffusion {
        policy: Some(Policy::LeftToRight),
        tokens_per_step: effort.is_none().then_some(1),
        block: configured.block,
        canvas: configured.canvas,
        cache: configured.cache,
        guidance: configured.guidance,
        latent_tokens: configured.latent_tokens,
        candidates: configured.candidates,
        ..Diffusion::default()
    }
}

impl DenoiseState<'_> {
    /// Reveals the block's next `count` tokens, or fewer if the text ends.
    pub(super) async fn reveal_constrained(
        &mut self,
        block: &Range<usize>,
        count: usize,
    ) -> Result<(), String> {
        let (sampler, context) = (&self.decoder().sampler, self.runner.context);
        let masks = self.predictable_masks(block);
        let (wanted, later) = masks.split_at(count);
        let latent = self.latent_masks(later);
        let prediction = self.runner.predict(&self.canvas, block, wanted, latent).await;
        for (&gen_index, state) in wanted.iter().zip(prediction.state_ids()) {
            // The request is built only now, because the allowed tokens depend on the last reveal.
            let mut requests = self.logits_requests(&[gen_index]);
            let mask = sampler.start_mask(&self.canvas.revealed_reply(), context);
            mask.apply_to(&mut requests[0]).await;
            let score = self.read_tokens([state], requests).await?.remove(0);
            let token = RevealedToken { score, loops: prediction.loops, step: self.step };
            self.canvas.reveal(gen_index, token);
            if sampler.finish_reason(&self.canvas.revealed_reply(), context).await.is_some() {
                break;
            }
        }
        Ok(())
    }
}
