//! One step of unmasking: predict, rank, count, reveal.

use std::ops::Range;

use gyre_kernels::{LogitBias, LogitsRequest, RngKey, SamplingParams};
use gyre_models::op::Logits;

use super::canvas::{Canvas, Revealed};
use super::count::{Count, Progress};
use super::ranking::Candidate;
use super::runner::{Prediction, Runner};
use super::{DiffusionDecoder, DiffusionSettings};
use crate::kv::DeviceState;
use crate::scheduler::DecoderContext;
use crate::{Eos, Score, Scores};

/// What a step's random numbers are for.
pub(super) enum Purpose {
    Token,
    Count,
    Order,
    Noise,
}

/// A canvas on its way to being filled.
pub(super) struct Walk<'a> {
    pub(super) canvas: Canvas,
    pub(super) runner: Runner<'a>,
    /// The text that is being scored, if any.
    pub(super) targets: &'a [u32],
    /// Steps so far on all of the reply's canvases, and those before the current block. Random
    /// numbers are addressed by step, so each canvas gets fresh ones.
    pub(super) step: u32,
    began: u32,
    /// Under a search, the sum of its blocks' scores.
    pub(super) merit: f64,
    pub(super) stream: RngKey,
    /// For KLASS, by gap: the last prediction, and the steps for which it has been stable.
    pub(super) trails: Vec<(Option<DeviceState>, u32)>,
}

impl<'a> Walk<'a> {
    pub(super) fn new(
        task: &'a DiffusionDecoder,
        rules: &'a DiffusionSettings,
        context: &'a DecoderContext,
        canvas: Canvas,
        targets: &'a [u32],
        beam: usize,
        first_step: u32,
    ) -> Self {
        Self {
            trails: Vec::new(),
            canvas,
            runner: Runner::new(task, rules, context),
            targets,
            step: first_step,
            began: first_step,
            merit: 0.0,
            stream: task.sampler.sampling_rng().fork(beam as u64),
        }
    }

    /// Comes before a block's first step.
    pub(super) fn open(&mut self, block: &Range<usize>) {
        self.canvas.open(block.end);
        self.trails.resize_with(self.canvas.positions.len(), Default::default);
    }

    /// Ends a step of this block.
    pub(super) fn advance(&mut self, block: &Range<usize>) {
        self.step += 1;
        if self.canvas.masks(block.clone()).is_empty() {
            self.began = self.step;
        }
    }

    /// Whether the schedule has the next step finish the block.
    pub(super) fn finishes(&self, block: &Range<usize>) -> bool {
        let progress = self.progress(block);
        self.runner.rules.count.planned(progress, self.chance(Purpose::Count))
            == Some(progress.masks)
    }

    pub(super) async fn step(&mut self, block: &Range<usize>) -> Result<(), String> {
        let (rules, progress) = (self.runner.rules, self.progress(block));
        // A shifted model predicts a block's first position from a row that cached steps skip.
        let forced = self.runner.task.model.shift && rules.is_approximate() && progress.step == 0;
        let planned = if forced {
            Some(1)
        } else {
            rules.count.planned(progress, self.chance(Purpose::Count))
        };
        let guided =
            self.runner.task.sampler.request().constraint.is_some() && self.targets.is_empty();
        if let (true, Some(count @ 1..)) = (guided, planned) {
            self.extend(block, count).await?;
        } else if planned != Some(0) {
            let (mut candidates, loops) = self.candidates(block, progress, planned, forced).await?;
            let mut count = planned.unwrap_or_else(|| {
                rules.count.given(
                    progress,
                    candidates.iter().map(|candidate| candidate.confidence).collect(),
                )
            });
            if let Count::Klass { confidence, history, .. } = rules.count {
                let ready =
                    |c: &Candidate| c.confidence > confidence && self.trails[c.gap].1 >= history;
                if candidates.iter().any(ready) {
                    candidates.retain(ready);
                    count = candidates.len();
                }
            }
            for Candidate { gap, score, .. } in candidates.into_iter().take(count) {
                self.canvas.reveal(gap, Revealed { score, loops, step: self.step });
                self.trails[gap].0 = None;
            }
        }
        self.advance(block);
        Ok(())
    }

    /// For each gap: asks for its target's score, or else draws its token for this `child`.
    pub(super) fn queries(&self, gaps: &[usize], child: usize) -> Vec<LogitsRequest> {
        let DiffusionDecoder { sampler, model, ends, .. } = self.runner.task;
        let (rules, uniforms) = (self.runner.rules, self.chance(Purpose::Token).fork(child as u64));
        let output = self.canvas.output();
        let query = |&gap: &usize| {
            if let Some(&target) = self.targets.get(gap) {
                return sampler.score_request(target);
            }
            let mut draw = sampler.sampling_params(&output, self.canvas.earlier + gap, uniforms);
            let mut survey =
                SamplingParams { temperature: 1.0, top_p: 1.0, ..SamplingParams::default() };
            if rules.scores == Scores::Processed {
                let greedy = draw.temperature.recip().is_infinite();
                survey = SamplingParams {
                    temperature: if greedy { 1.0 } else { draw.temperature },
                    ..draw.clone()
                };
            }
            if rules.eos == Eos::Last {
                ban(&mut survey, ends);
            }
            ban(&mut draw, &[model.tokens.mask]);
            ban(&mut draw, &model.banned);
            let raw = survey.logit_biases.is_empty()
                && (survey.temperature, survey.min_p, survey.top_k, survey.top_p)
                    == (1.0, 0.0, 0, 1.0);
            let top = sampler.request().top_logprobs;
            LogitsRequest {
                sampling: Some(draw),
                stats: (!raw).then_some(survey),
                top_logprobs: top,
                ..LogitsRequest::default()
            }
        };
        gaps.iter().map(query).collect()
    }

    /// The tokens that `queries` asks for, of a prediction of just those gaps.
    pub(super) async fn scores(
        &self,
        prediction: &Prediction,
        queries: Vec<LogitsRequest>,
    ) -> Result<Vec<Score>, String> {
        let readings = self.runner.read(Logits::new(prediction.state_ids(), queries.clone())).await;
        queries
            .iter()
            .zip(readings)
            .map(|(query, reading)| self.runner.task.sampler.score(query, reading))
            .collect()
    }

    pub(super) fn chance(&self, purpose: Purpose) -> RngKey {
        self.stream.fork(self.step.into()).fork(purpose as u64)
    }

    fn progress(&self, block: &Range<usize>) -> Progress {
        Progress {
            step: (self.step - self.began) as usize,
            steps: self.runner.rules.block_steps(block.len(), self.canvas.shape.gaps),
            masks: self.canvas.masks(block.clone()).len(),
            len: block.len(),
        }
    }
}

fn ban(draw: &mut SamplingParams, tokens: &[u32]) {
    for &token in tokens {
        draw.logit_biases.retain(|adjustment| adjustment.token != token);
        draw.logit_biases.push(LogitBias { token, penalty: 1.0, bias: f32::NEG_INFINITY });
    }
}
