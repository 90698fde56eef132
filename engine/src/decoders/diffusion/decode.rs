//! A request from start to finish: canvas after canvas, block after block, step after step.

use std::sync::PoisonError;

use super::canvas::Canvas;
use super::emitter::TokenEmitter;
use super::runner::Spent;
use super::walk::Walk;
use super::{Unmasking, beams, estimates};
use crate::scheduler::{Context, Outcome};
use crate::{Finish, Method, Step};

/// A point from which a request can go on knowing only its settled tokens: the end of a canvas, or
/// of a block-causal model's block. A preempted request starts again from the latest one.
#[derive(Clone, Copy, Default)]
pub(super) struct RestartPoint {
    /// Tokens of the reply before it.
    tokens: usize,
    steps: u32,
    spent: Spent,
}

impl Unmasking {
    pub(super) async fn decode(&self, context: &Context) -> Outcome {
        let mut start = self.restart_point();
        if start.tokens == 0 && self.sampler.scores_prompt() {
            start.spent = self.score_prompt(context).await?;
        }
        loop {
            if let Some(finish) = self.fill_canvas(start, context).await? {
                return Ok(finish);
            }
            start = self.restart_point();
        }
    }

    /// Fills one canvas, or what is left of it. Returns `None` if the reply goes on after it.
    async fn fill_canvas(
        &self,
        start: RestartPoint,
        context: &Context,
    ) -> Result<Option<Finish>, String> {
        let (request, rules) = (self.sampler.request(), &self.rules);
        let sent: Vec<_> = context.settled()[..start.tokens].iter().map(|&(id, _)| id).collect();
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
                    context.report(Step { index: step, revealed });
                }
                if let Some(finish) = emitter.flush(&walks, walks.len()) {
                    return Ok(Some(finish));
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

    fn restart_point(&self) -> RestartPoint {
        *self.restart_point.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn save_restart_point(&self, emitter: &TokenEmitter, walks: &[Walk]) {
        *self.restart_point.lock().unwrap_or_else(PoisonError::into_inner) = RestartPoint {
            tokens: emitter.sent.len(),
            steps: walks[0].step,
            spent: emitter.spent(walks),
        };
    }

    /// The prompt's exact likelihood from left to right, on a canvas of its own length.
    async fn score_prompt(&self, context: &Context) -> Result<Spent, String> {
        let (first, rest) = self.sampler.prompt().split_at(1);
        let rules = self.rules.left_to_right();
        let canvas = Canvas::new(first, &[], rest.len(), &self.model);
        let mut walk = Walk::new(self, &rules, context, canvas, rest, 0, 0);
        for block in walk.canvas.shape.blocks(0, rules.block) {
            walk.open(&block);
            while !walk.canvas.masks(block.clone()).is_empty() {
                walk.step(&block).await?;
            }
        }
        let scores = walk.canvas.reveals.into_iter().flatten().map(|reveal| reveal.score);
        context.score(scores.collect());
        Ok(walk.runner.spent)
    }
}
