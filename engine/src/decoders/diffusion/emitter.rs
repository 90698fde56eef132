//! Sending a reply's tokens to the caller, with what they have cost.

use super::DiffusionDecoder;
use super::canvas::RevealedToken;
use super::runner::DenoiseWork;
use super::state::DenoiseState;
use crate::scheduler::DecoderContext;
use crate::{Compute, Exit, Finish, KvRule, Token};

/// Sends the caller the tokens before the first mask. An end token further right does not end the
/// reply yet, because the masks before it are still to be filled.
pub(super) struct TokenEmitter<'a> {
    pub(super) decoder: &'a DiffusionDecoder,
    pub(super) context: &'a DecoderContext,
    /// The work that was done before the current beams were created.
    pub(super) earlier_work: DenoiseWork,
    /// The reply so far, on all canvases.
    pub(super) sent: Vec<u32>,
}

impl TokenEmitter<'_> {
    /// Sends the further tokens on which all beams agree. Returns the finish if they end the reply.
    pub(super) async fn send_agreed(&mut self, beams: &[DenoiseState<'_>]) -> Option<Finish> {
        self.send_common_prefix(beams, self.compute(beams)).await
    }

    /// Sends the further tokens of the best beam. Returns the finish if they end the reply.
    pub(super) async fn send_best(&mut self, beams: &[DenoiseState<'_>]) -> Option<Finish> {
        self.send_common_prefix(&beams[..1], self.compute(beams)).await
    }

    async fn send_common_prefix(
        &mut self,
        beams: &[DenoiseState<'_>],
        compute: Compute,
    ) -> Option<Finish> {
        let (best, others) = beams.split_first()?;
        loop {
            let reply_index = self.sent.len();
            let gen_index = reply_index - best.canvas.reply_offset;
            let next = best.canvas.revealed.get(gen_index)?;
            if others.iter().any(|beam| beam.canvas.revealed[gen_index] != *next) {
                return None;
            }
            let RevealedToken { score, loops, step } = next.clone()?;
            self.sent.push(score.id);
            self.context.commit_token(reply_index, Token { score, loops, step, compute });
            if let Some(reason) = self.decoder.sampler.finish_reason(&self.sent, self.context).await
            {
                return Some(Finish { reason, compute });
            }
        }
    }

    /// The work of the whole request so far.
    pub(super) fn total_work(&self, beams: &[DenoiseState]) -> DenoiseWork {
        let mut total = self.earlier_work;
        for beam in beams {
            total += beam.runner.work;
        }
        total
    }

    pub(super) fn compute(&self, beams: &[DenoiseState]) -> Compute {
        let DiffusionDecoder { settings, structure, kv_layout, .. } = self.decoder;
        let DenoiseWork { forward_passes, rows, core_passes } = self.total_work(beams);
        let passes_at_trained_depth = rows * u64::from(structure.trained_loops);
        let num_pages: usize = beams.iter().map(|beam| beam.runner.num_pages()).sum();
        Compute {
            latent_steps: None,
            core_passes,
            core_passes_saved: passes_at_trained_depth.saturating_sub(core_passes),
            forward_passes,
            kv_bytes: (num_pages * kv_layout.page_bytes()) as u64,
            exit: if settings.depth.is_adaptive() { Exit::Delta } else { Exit::None },
            threshold: settings.depth.exit_threshold,
            kv: KvRule::Full,
            steps: Some(beams[0].step.into()),
            cache: Some(settings.cache),
        }
    }
}
