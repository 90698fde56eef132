//! A request from start to finish: canvas after canvas, block after block, step after step.

use std::ops::Range;
use std::sync::{MutexGuard, PoisonError};

use super::canvas::Canvas;
use super::emitter::TokenEmitter;
use super::runner::{CanvasRunner, DenoiseWork};
use super::sharing::PrefixSharing;
use super::state::DenoiseState;
use super::{DiffusionDecoder, beam_search, estimates};
use crate::kv::TokenSlots;
use crate::scheduler::{Decoder, DecoderContext, Outcome};
use crate::{Finish, Method, Step};

/// A point from which a request can go on knowing only its committed tokens: the end of a canvas,
/// or of a block-causal model's block. A preempted request starts again from the latest one.
#[derive(Clone, Copy, Default)]
pub(super) struct RestartPoint {
    /// The tokens of the reply before this point.
    num_tokens: usize,
    num_steps: u32,
    work: DenoiseWork,
    pub(super) prompt_is_scored: bool,
}

impl DiffusionDecoder {
    pub(super) async fn decode(&self, context: &DecoderContext) -> Outcome {
        let mut cache_hit = context.take_reused();
        if self.sampler.scores_prompt() && !self.restart_point().prompt_is_scored {
            let work = self.score_prompt(&cache_hit, context).await?;
            *self.restart_point() =
                RestartPoint { work, prompt_is_scored: true, ..RestartPoint::default() };
            if !self.prefix_sharing.as_ref().is_some_and(PrefixSharing::hit_serves_generation) {
                // Generation may need the pages that the hit has kept from the pool.
                cache_hit.clear();
                context.release_reservation();
            }
        }
        loop {
            let start = *self.restart_point();
            if let Some(finish) = self.fill_canvas(start, &cache_hit, context).await? {
                return Ok(finish);
            }
        }
    }

    /// Fills one canvas, or what is left of it. Returns `None` if the reply goes on after it.
    async fn fill_canvas(
        &self,
        start: RestartPoint,
        cache_hit: &[TokenSlots],
        context: &DecoderContext,
    ) -> Result<Option<Finish>, String> {
        let request = self.sampler.request();
        let settings = &self.settings;
        let sent: Vec<_> =
            context.committed_tokens()[..start.num_tokens].iter().map(|token| token.id).collect();
        let canvas = self.canvas_after(&sent);
        let layout = canvas.layout;
        let targets = request.forced.get(canvas.reply_offset..).unwrap_or_default();
        let new_beam = |beam_index| {
            let runner = CanvasRunner::new(self, settings, context);
            DenoiseState::for_beam(runner, canvas.clone(), targets, beam_index, start.num_steps)
        };
        let mut beams: Vec<_> = (0..settings.num_beams).map(new_beam).collect();
        let mut emitter = TokenEmitter { decoder: self, context, earlier_work: start.work, sent };
        if let Some(reason) = self.sampler.finish_reason(&emitter.sent, context).await {
            return Ok(Some(Finish { reason, compute: emitter.compute(&beams) }));
        }

        for beam in &mut beams {
            beam.runner.adopt_cache_hit(cache_hit);
        }
        let first_mask = start.num_tokens - canvas.reply_offset;
        if first_mask > 0 {
            // Only a block-causal model without beams restarts in the middle of a canvas.
            beams[0].runner.rebuild_cache(&canvas, layout.prompt_len + first_mask).await;
        }

        for block in layout.blocks(first_mask, settings.block_len) {
            for beam in &mut beams {
                beam.begin_block(&block);
            }
            while !beams[0].canvas.is_filled(&block) {
                self.skip_idle_steps(&mut beams, &block).await;
                let step = beams[0].step;
                self.take_step(&mut beams, &block).await?;
                if request.report_steps {
                    let revealed = beams[0].canvas.revealed_in_step(step);
                    context.send_step(Step { index: step, revealed });
                }
                let finish = emitter.send_agreed(&beams).await;
                context.release_reservation();
                if self.cacheable_prompt().is_some() {
                    // Beams may yet disagree about any attention block that is not wholly sent.
                    let first_unsent = layout.prompt_len + emitter.sent.len();
                    let final_len = layout.attention_block(first_unsent).start;
                    context.publish(beams[0].runner.share_up_to(final_len));
                }
                if finish.is_some() {
                    return Ok(finish);
                }
            }
            if layout.is_block_causal() && settings.num_beams == 1 {
                self.save_restart_point(&emitter, &beams);
            }
        }
        // The best beam wins the canvas, and all beams of the next canvas continue its text.
        let finish = emitter.send_best(&beams).await;
        self.save_restart_point(&emitter, &beams);
        Ok(finish)
    }

    /// Moves all beams on to the next step that reveals something. They share one schedule.
    async fn skip_idle_steps(&self, beams: &mut [DenoiseState<'_>], block: &Range<usize>) {
        // The ELBO and the oracle follow no schedule.
        if self.sampler.request().method == Method::Exact {
            beams[0].skip_idle_steps(block).await;
            let step = beams[0].step;
            for beam in beams {
                beam.step = step;
            }
        }
    }

    /// Takes one step in this block. The ELBO and the oracle finish the whole block at once.
    async fn take_step(
        &self,
        beams: &mut [DenoiseState<'_>],
        block: &Range<usize>,
    ) -> Result<(), String> {
        match self.sampler.request().method {
            Method::Elbo => estimates::elbo(&mut beams[0], block).await,
            Method::Oracle => estimates::oracle(&mut beams[0], block).await,
            Method::Exact if beams.len() > 1 => beam_search::take_step(beams, block).await,
            Method::Exact => beams[0].take_step(block).await,
        }
    }

    /// The canvas on which the reply continues after these tokens.
    fn canvas_after(&self, reply: &[u32]) -> Canvas {
        let request = self.sampler.request();
        let max_tokens = self.sampler.max_tokens();
        if self.settings.canvas_limit(&self.model).is_some() && !reply.is_empty() {
            let gen_len = self.settings.canvas_gen_len(max_tokens - reply.len(), &self.model);
            return Canvas::continuing(&request.prompt, reply, gen_len, &self.model);
        }
        let gen_len = self.settings.canvas_gen_len(max_tokens, &self.model);
        let mut canvas = Canvas::new(&request.prompt, &request.known, gen_len, &self.model);
        canvas.restore(reply);
        canvas
    }

    pub(super) fn restart_point(&self) -> MutexGuard<'_, RestartPoint> {
        self.restart_point.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn save_restart_point(&self, emitter: &TokenEmitter, beams: &[DenoiseState]) {
        let mut point = self.restart_point();
        point.num_tokens = emitter.sent.len();
        point.num_steps = beams[0].step;
        point.work = emitter.total_work(beams);
    }
}
