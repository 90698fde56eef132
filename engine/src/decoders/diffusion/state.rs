//! A canvas that is being filled, and one step of that: predict the masks, rank them, and reveal
//! the best.

use std::cell::OnceCell;
use std::ops::Range;

use gyre_kernels::{LogitsRequest, RngKey, SamplingParams};
use gyre_models::op::{Logits, StateId};

use super::canvas::{Canvas, RevealedToken};
use super::ranking::{MaskCandidate, StepSize};
use super::reveal_rule::{BlockProgress, RevealRule};
use super::runner::CanvasRunner;
use super::{DiffusionDecoder, DiffusionSettings};
use crate::decoders::logit_biases::with_banned;
use crate::kv::DeviceState;
use crate::{Eos, Score, Scores};

/// What a step's random numbers are for. Each purpose has its own key, which its discriminant
/// selects, so reordering the variants would change what a seed gives.
pub(super) enum RngPurpose {
    Token,
    RevealCount,
    RandomOrder,
    OrderNoise,
}

/// What KLASS remembers of one mask.
#[derive(Default)]
pub(super) struct KlassHistory {
    /// The mask's final hidden state in the last pass, to compare the next prediction with.
    pub(super) last_output: Option<DeviceState>,
    /// For how many steps in a row the prediction has hardly changed.
    pub(super) stable_steps: u32,
}

/// A canvas on its way to being filled, with its KV cache. A beam search has one for each beam.
pub(super) struct DenoiseState<'a> {
    pub(super) canvas: Canvas,
    pub(super) runner: CanvasRunner<'a>,
    /// The tokens to score, by generation index. Empty if the tokens are sampled.
    pub(super) targets: &'a [u32],
    /// The steps so far on all of the reply's canvases. Random numbers are addressed by step, so
    /// each canvas gets new ones.
    pub(super) step: u32,
    /// The step at which the current block began.
    block_first_step: u32,
    /// In a beam search, the sum of the scores of this beam's blocks.
    pub(super) beam_score: f64,
    /// This beam's source of random numbers.
    pub(super) rng: RngKey,
    /// By generation index.
    pub(super) klass_history: Vec<KlassHistory>,
}

impl<'a> DenoiseState<'a> {
    /// The first beam, at the reply's first step.
    pub(super) fn new(runner: CanvasRunner<'a>, canvas: Canvas, targets: &'a [u32]) -> Self {
        Self::for_beam(runner, canvas, targets, 0, 0)
    }

    pub(super) fn for_beam(
        runner: CanvasRunner<'a>,
        canvas: Canvas,
        targets: &'a [u32],
        beam_index: usize,
        first_step: u32,
    ) -> Self {
        Self {
            rng: runner.decoder.sampler.sampling_rng().fork(beam_index as u64),
            canvas,
            runner,
            targets,
            step: first_step,
            block_first_step: first_step,
            beam_score: 0.0,
            klass_history: Vec::new(),
        }
    }

    pub(super) fn decoder(&self) -> &'a DiffusionDecoder {
        self.runner.decoder
    }

    pub(super) fn settings(&self) -> &'a DiffusionSettings {
        self.runner.settings
    }

    /// Prepares for a block's first step.
    pub(super) fn begin_block(&mut self, block: &Range<usize>) {
        self.canvas.extend_to(block.end);
        self.klass_history.resize_with(self.canvas.positions.len(), KlassHistory::default);
    }

    /// Counts a step of this block as taken.
    pub(super) fn end_step(&mut self, block: &Range<usize>) {
        self.step += 1;
        if self.canvas.is_filled(block) {
            self.block_first_step = self.step;
        }
    }

    /// Whether the schedule has the next step reveal all that is left of the block.
    pub(super) fn next_step_fills(&self, block: &Range<usize>) -> bool {
        let progress = self.progress(block);
        self.scheduled_count(progress) == Some(progress.masks_left)
    }

    /// What is known in advance of how many masks the current step reveals.
    pub(super) fn step_size(&self, progress: BlockProgress) -> StepSize {
        let is_first_step = progress.steps_taken == 0;
        if is_first_step && self.settings().reveals_block_start_first(&self.decoder().model) {
            return StepSize::BlockStartOnly;
        }
        self.scheduled_count(progress).map_or(StepSize::ByConfidence, StepSize::Scheduled)
    }

    /// Takes one step in this block. The caller has [skipped](Self::skip_idle_steps) any steps that
    /// reveal nothing.
    pub(super) async fn take_step(&mut self, block: &Range<usize>) -> Result<(), String> {
        let progress = self.progress(block);
        let size = self.step_size(progress);
        let is_constrained =
            self.decoder().sampler.request().constraint.is_some() && self.targets.is_empty();
        match size.count() {
            Some(count) if is_constrained => self.reveal_constrained(block, count).await?,
            _ => self.reveal_best(block, progress, size).await?,
        }
        self.end_step(block);
        Ok(())
    }

    /// Runs the model, and reveals the masks that the policy ranks first.
    async fn reveal_best(
        &mut self,
        block: &Range<usize>,
        progress: BlockProgress,
        size: StepSize,
    ) -> Result<(), String> {
        let rule = self.settings().reveal_rule;
        let (mut candidates, loops) = self.rank_masks(block, progress.masks_left, size).await?;
        let mut count = size.count().unwrap_or_else(|| {
            let confidences = candidates.iter().map(|candidate| candidate.confidence).collect();
            rule.count_by_confidence(progress, confidences)
        });
        if let RevealRule::Klass { min_confidence, min_stable_steps, .. } = rule {
            let is_ready = |candidate: &MaskCandidate| {
                candidate.confidence > min_confidence
                    && self.klass_history[candidate.gen_index].stable_steps >= min_stable_steps
            };
            if candidates.iter().any(is_ready) {
                candidates.retain(is_ready);
                count = candidates.len();
            }
        }
        for MaskCandidate { gen_index, score, .. } in candidates.into_iter().take(count) {
            self.canvas.reveal(gen_index, RevealedToken { score, loops, step: self.step });
            self.klass_history[gen_index].last_output = None;
        }
        Ok(())
    }

    /// The masks that the next pass over this block can predict, from left to right.
    pub(super) fn predictable_masks(&self, block: &Range<usize>) -> Vec<usize> {
        self.canvas.masks_in(&self.runner.predictable_range(&self.canvas, block))
    }

    /// The first of `other_masks`, as many as a pass holds for latent tokens.
    pub(super) fn latent_masks<'m>(&self, other_masks: &'m [usize]) -> &'m [usize] {
        let num_latent = self.settings().mask_window.map_or(0, |window| window.num_latent);
        &other_masks[..num_latent.min(other_masks.len())]
    }

    /// What to ask of each mask's logits: the score of its target, or else a sampled token.
    pub(super) fn logits_requests(&self, masks: &[usize]) -> Vec<LogitsRequest> {
        self.logits_requests_for_child(masks, 0)
    }

    /// As [`Self::logits_requests`]. Each child of a beam samples with random numbers of its own.
    pub(super) fn logits_requests_for_child(
        &self,
        masks: &[usize],
        child_index: usize,
    ) -> Vec<LogitsRequest> {
        let sampler = &self.decoder().sampler;
        let rng = self.step_rng(RngPurpose::Token).fork(child_index as u64);
        // The masks before `min_tokens` share one pair of distributions, and the rest another.
        let (without_stops, with_stops) = (OnceCell::new(), OnceCell::new());
        let request_for = |&gen_index: &usize| {
            if let Some(&target) = self.targets.get(gen_index) {
                return sampler.score_request(target);
            }
            let reply_index = self.canvas.reply_offset + gen_index;
            let may_stop = sampler.may_stop_at(reply_index);
            let shared = if may_stop { &with_stops } else { &without_stops };
            let (sampling, stats) = shared.get_or_init(|| self.distributions(may_stop)).clone();
            LogitsRequest {
                sampling: Some(sampler.draw_from(sampling, reply_index, rng)),
                stats,
                top_logprobs: sampler.request().top_logprobs,
                ..LogitsRequest::default()
            }
        };
        masks.iter().map(request_for).collect()
    }

    /// The distribution from which a mask's token is sampled, and the one by which it is ranked.
    fn distributions(&self, may_stop: bool) -> (SamplingParams, Option<SamplingParams>) {
        let DiffusionDecoder { sampler, model, .. } = self.decoder();
        let mut sampling = sampler.distribution(&self.canvas.revealed_reply(), may_stop);
        // The mask and the banned tokens are never sampled, but do count in the ranking.
        let ranking = self.ranking_distribution(&sampling);
        let never_sampled = [&[model.tokens.mask][..], &model.banned[..]].concat();
        sampling.logit_biases = with_banned(&sampling.logit_biases, &never_sampled);
        (sampling, ranking)
    }

    /// The distribution by which a mask is ranked, when its token is sampled with `sampling`.
    /// `None` stands for the model's raw distribution, whose statistics the sampler gives anyway.
    fn ranking_distribution(&self, sampling: &SamplingParams) -> Option<SamplingParams> {
        let settings = self.settings();
        let mut params = match settings.scores {
            Scores::Raw => SamplingParams { temperature: 1.0, top_p: 1.0, ..Default::default() },
            Scores::Processed => {
                // At temperature 0 every mask would be certain, so only the truncation applies.
                let is_greedy = sampling.temperature.recip().is_infinite();
                let temperature = if is_greedy { 1.0 } else { sampling.temperature };
                SamplingParams { temperature, ..sampling.clone() }
            }
        };
        if settings.eos == Eos::Last {
            params.logit_biases = with_banned(&params.logit_biases, &self.decoder().end_tokens);
        }
        let is_raw = params.logit_biases.is_empty()
            && params.temperature == 1.0
            && params.min_p == 0.0
            && params.top_k == 0
            && params.top_p == 1.0;
        (!is_raw).then_some(params)
    }

    /// Takes final hidden states through the head, and returns the token that each request asks
    /// for.
    pub(super) async fn read_tokens(
        &self,
        states: impl IntoIterator<Item = StateId>,
        requests: Vec<LogitsRequest>,
    ) -> Result<Vec<Score>, String> {
        let sampler = &self.decoder().sampler;
        let outputs = self.runner.context.run(Logits::new(states, requests.clone()), None).await;
        requests
            .iter()
            .zip(outputs)
            .map(|(request, output)| sampler.score(request, output))
            .collect()
    }

    /// The random numbers of the current step.
    pub(super) fn step_rng(&self, purpose: RngPurpose) -> RngKey {
        self.rng.fork(self.step.into()).fork(purpose as u64)
    }

    fn scheduled_count(&self, progress: BlockProgress) -> Option<usize> {
        let rng = self.step_rng(RngPurpose::RevealCount);
        self.settings().reveal_rule.scheduled_count(progress, rng)
    }

    pub(super) fn progress(&self, block: &Range<usize>) -> BlockProgress {
        BlockProgress {
            steps_taken: (self.step - self.block_first_step) as usize,
            num_steps: self.settings().block_steps(block.len(), self.canvas.layout.gen_len),
            masks_left: self.canvas.masks_in(block).len(),
            block_len: block.len(),
        }
    }
}
