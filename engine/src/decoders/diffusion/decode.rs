//! A request from start to finish: canvas after canvas, block after block, step after step.

use std::sync::{MutexGuard, PoisonError};

use super::canvas::Canvas;
use super::emitter::TokenEmitter;
use super::runner::Spent;
use super::sharing::Sharing;
use super::walk::Walk;
use super::{DiffusionDecoder, beams, estimates};
use crate::kv::TokenSlots;
use crate::scheduler::{Decoder, DecoderContext, Outcome};
use crate::{Finish, Method, Step};

/// A point from which a request can go on knowing only its settled tokens: the end of a canvas, or
/// of a block-causal model's block. A preempted request starts again from the latest one.
#[derive(Clone, Copy, Default)]
pub(super) struct RestartPoint {
    /// Tokens of the reply before it.
    tokens: usize,
    steps: u32,
    spent: Spent,
    pub(super) prompt_is_scored: bool,
}

impl DiffusionDecoder {
    pub(super) async fn decode(&self, context: &DecoderContext) -> Outcome {
        let mut reused = context.take_reused();
        if self.sampler.scores_prompt() && !self.restart_point().prompt_is_scored {
            let spent = self.score_prompt(&reused, context).await?;
            *self.restart_point() =
                RestartPoint { spent, prompt_is_scored: true, ..RestartPoint::default() };
            if !self.sharing.as_ref().is_some_and(Sharing::serves_generation) {
                // Generation may need the pages that the hit has kept from the pool.
                reused.clear();
                context.release_reservation();
            }
        }
        loop {
            let start = *self.restart_point();
            if let Some(finish) = self.fill_canvas(start, &reused, context).await? {
                return Ok(finish);
            }
        }
    }

    /// Fills one canvas, or what is left of it. Returns `None` if the reply goes on after it.
    async fn fill_canvas(
        &self,
        start: RestartPoint,
        reused: &[TokenSlots],
        context: &DecoderContext,
    ) -> Result<Option<Finish>, String> {
        let (request, rules) = (self.sampler.request(), &self.rules);
        let sent: Vec<_> =
            context.committed_tokens()[..start.tokens].iter().map(|token| token.id).collect();
        let canvas = self.canvas_after(&sent);
        let (shape, earlier) = (canvas.shape, canvas.earlier);
        let targets = request.forced.get(earlier..).unwrap_or_default();
        let mut walks: Vec<_> = (0..rules.beams)
            .map(|beam| Walk::new(self, rules, context, canvas.clone(), targets, beam, start.steps))
            .collect();
        let mut emitter = TokenEmitter { task: self, context, spent_before: start.spent, sent };
        if let Some(reason) = self.sampler.finish_reason(&emitter.sent) {
            return Ok(Some(Finish { reason, compute: emitter.compute(&walks) }));
        }

        walks.iter_mut().for_each(|walk| walk.runner.adopt(reused));
        let first_gap = start.tokens - earlier;
        if first_gap > 0 {
            walks[0].runner.rebuild_cache(&canvas, shape.prompt + first_gap).await;
        }
        for block in shape.blocks(first_gap, rules.block) {
            walks.iter_mut().for_each(|walk| walk.open(&block));
            while !walks[0].canvas.masks(block.clone()).is_empty() {
                let (step, walk) = (walks[0].step, &mut walks[0]);
                match request.method {
                    Method::Elbo => estimates::elbo(walk, &block).await?,
                    Method::Oracle => estimates::oracle(walk, &block).await?,
                    Method::Exact if rules.beams > 1 => beams::step(&mut walks, &block).await?,
                    Method::Exact => walk.step(&block).await?,
                }
                if request.report_steps {
                    let revealed = walks[0].canvas.revealed_at(step);
                    context.send_step(Step { index: step, revealed });
                }
                let finish = emitter.flush(&walks, walks.len());
                context.release_reservation();
                if self.cacheable_prompt().is_some() {
                    // Beams may yet disagree about any cell that is not wholly settled.
                    let settled = shape.cell(shape.prompt + emitter.sent.len()).start;
                    context.publish(walks[0].runner.freeze(settled));
                }
                if finish.is_some() {
                    return Ok(finish);
                }
            }
            if shape.grid.is_some() && rules.beams == 1 {
                self.save_restart_point(&emitter, &walks);
            }
        }
        // The best beam wins the canvas, and all beams of the next canvas continue its text.
        let finish = emitter.flush(&walks, 1);
        self.save_restart_point(&emitter, &walks);
        Ok(finish)
    }

    /// The canvas on which the reply continues after these tokens.
    fn canvas_after(&self, reply: &[u32]) -> Canvas {
        let (request, max_tokens) = (self.sampler.request(), self.sampler.max_tokens());
        match self.rules.canvas_limit(&self.model) {
            Some(limit) if !reply.is_empty() => {
                let gaps = limit.min(max_tokens - reply.len());
                Canvas::further(&request.prompt, reply, gaps, &self.model)
            }
            limit => {
                let gaps = limit.map_or(max_tokens, |limit| limit.min(max_tokens));
                let mut canvas = Canvas::new(&request.prompt, &request.known, gaps, &self.model);
                canvas.restore(reply);
                canvas
            }
        }
    }

    pub(super) fn restart_point(&self) -> MutexGuard<'_, RestartPoint> {
        self.restart_point.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn save_restart_point(&self, emitter: &TokenEmitter, walks: &[Walk]) {
        let mut point = self.restart_point();
        point.tokens = emitter.sent.len();
        point.steps = walks[0].step;
        point.spent = emitter.spent(walks);
    }
}
