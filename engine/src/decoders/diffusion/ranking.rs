//! The policies: which masks a step considers, and how it ranks them.

use std::ops::Range;

use gyre_kernels::{KlRequest, LogitsRequest, SamplerOutput};
use gyre_models::OrderFeatures;
use gyre_models::op::{Logits, LogitsRow, StateId};

use super::reveal_rule::RevealRule;
use super::state::{DenoiseState, RngPurpose};
use crate::{Eos, Policy, Score};

/// What is known, before the model runs, of how many masks a step reveals.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StepSize {
    Scheduled(usize),
    /// The block's first mask, whatever the policy prefers. See
    /// [`reveals_block_start_first`](super::DiffusionSettings::reveals_block_start_first).
    BlockStartOnly,
    /// The number depends on the predictions.
    ByConfidence,
}

impl StepSize {
    pub(super) fn count(self) -> Option<usize> {
        match self {
            Self::Scheduled(count) => Some(count),
            Self::BlockStartOnly => Some(1),
            Self::ByConfidence => None,
        }
    }
}

/// A mask that a step may reveal, with the token that it would get.
pub(super) struct MaskCandidate {
    pub(super) gen_index: usize,
    pub(super) score: Score,
    /// The probability of the sampled token. For an exact likelihood, that of the likeliest token.
    pub(super) confidence: f64,
    /// The policy's score, with any order noise. The highest is revealed first.
    priority: f64,
}

impl DenoiseState<'_> {
    /// Runs the model. Returns the step's candidates, best first, and the loops that the pass ran.
    pub(super) async fn rank_masks(
        &mut self,
        block: &Range<usize>,
        masks_left: usize,
        size: StepSize,
    ) -> Result<(Vec<MaskCandidate>, u32), String> {
        let decoder = self.decoder();
        let settings = self.settings();
        let masks = match size {
            StepSize::BlockStartOnly => vec![block.start],
            _ => self.masks_in_prior_order(block),
        };

        // The candidates are the first of `masks`. If the prior order already decides which masks
        // are revealed, no others need a prediction.
        let order_is_known = matches!(settings.policy, Policy::LeftToRight | Policy::Random);
        let num_candidates = match (size.count(), settings.mask_window) {
            (Some(count), _) if order_is_known || size == StepSize::BlockStartOnly => count,
            (count, Some(window)) => window.num_candidates.max(count.unwrap_or(1)).min(masks_left),
            _ => masks_left,
        };
        let needs_ranking = !order_is_known && size.count() != Some(num_candidates);
        let uses_order_network = needs_ranking && settings.policy == Policy::Learned;
        let order_features = decoder.model.order_features.filter(|_| uses_order_network);
        let is_klass = matches!(settings.reveal_rule, RevealRule::Klass { .. });

        // An order network may read the logits of every mask. KLASS keeps every mask's hidden
        // state, so that the next block has predictions to compare with.
        let reads_every_mask = order_features == Some(OrderFeatures::Canvas);
        let num_read = if reads_every_mask { masks.len() } else { num_candidates };
        let predicted = if is_klass { &masks[..] } else { &masks[..num_read] };
        let latent = self.latent_masks(&masks[num_candidates..]);
        let prediction = self.runner.predict(&self.canvas, block, predicted, latent).await;

        let states: Vec<_> = prediction.state_ids().take(num_read).collect();
        let rows = self.logits_rows(&masks[..num_candidates], &states);
        let requests: Vec<_> = rows.iter().map(|row| row.request.clone()).collect();
        let outputs = self.runner.context.run(Logits { rows }, None).await;
        let learned_scores = match order_features {
            Some(features) => {
                self.order_network_scores(features, &masks[..num_read], &states, &outputs).await
            }
            None => Vec::new(),
        };

        let mut candidates = Vec::new();
        for (index, output) in outputs.into_iter().take(num_candidates).enumerate() {
            let gen_index = masks[index];
            if let RevealRule::Klass { max_divergence, .. } = settings.reveal_rule {
                let is_stable = output.divergence.is_some_and(|kl| kl < max_divergence);
                let history = &mut self.klass_history[gen_index];
                history.stable_steps = if is_stable { history.stable_steps + 1 } else { 0 };
            }
            let stats = MaskStats::of(&output);
            let score = decoder.sampler.score(&requests[index], output)?;
            let confidence =
                if settings.exact_likelihood { stats.top_prob } else { stats.sampled_prob };
            let goes_last =
                settings.eos == Eos::Last && decoder.end_tokens.binary_search(&score.id).is_ok();
            let policy_score = match settings.policy {
                _ if goes_last => f64::NEG_INFINITY,
                _ if !needs_ranking => 0.0,
                Policy::Margin => stats.top_prob - stats.second_prob,
                Policy::Entropy => -stats.entropy,
                Policy::Learned => learned_scores[index],
                _ => confidence,
            };
            let priority = self.order_noise(gen_index) + policy_score;
            if priority.is_nan() {
                return Err("a position's score is not a number".into());
            }
            candidates.push(MaskCandidate { gen_index, score, confidence, priority });
        }
        if needs_ranking {
            // The sort is stable, so a tie goes to the earlier mask. Adding 0 turns -0 into 0,
            // which `total_cmp` would tell apart.
            candidates.sort_by(|a, b| (b.priority + 0.0).total_cmp(&(a.priority + 0.0)));
        }
        if is_klass {
            for (&gen_index, state) in predicted.iter().zip(prediction.states) {
                self.klass_history[gen_index].last_output = Some(state);
            }
        }
        Ok((candidates, prediction.loops))
    }

    /// The masks that the next pass can predict, in the order that is known before the model runs.
    /// Those of the block come first.
    fn masks_in_prior_order(&self, block: &Range<usize>) -> Vec<usize> {
        let settings = self.settings();
        let priority_of = |gen_index: usize| match settings.policy {
            Policy::LeftToRight => self.order_noise(gen_index) - gen_index as f64,
            Policy::Random => {
                let uniform = self.step_rng(RngPurpose::RandomOrder).uniform(gen_index as u64);
                self.order_noise(gen_index) + uniform
            }
            // The window slides along a random permutation, which is the same in every step.
            _ if settings.mask_window.is_some() && !settings.exact_likelihood => {
                self.rng.uniform((self.canvas.reply_offset + gen_index) as u64)
            }
            _ => -(gen_index as f64),
        };
        let mut masks: Vec<_> = (self.predictable_masks(block).into_iter())
            .map(|gen_index| (gen_index, priority_of(gen_index)))
            .collect();
        masks.sort_by(|&(a, priority_a), &(b, priority_b)| {
            let is_later_block = |gen_index| gen_index >= block.end;
            is_later_block(a).cmp(&is_later_block(b)).then(priority_b.total_cmp(&priority_a))
        });
        masks.into_iter().map(|(gen_index, _)| gen_index).collect()
    }

    /// The Gumbel noise on a mask's score in this step, scaled by `diffusion.order_noise`.
    fn order_noise(&self, gen_index: usize) -> f64 {
        let scale = self.settings().order_noise;
        if scale == 0.0 {
            return 0.0;
        }
        let uniform = self.step_rng(RngPurpose::OrderNoise).uniform(gen_index as u64);
        -scale * libm::log(-libm::log(uniform.max(f64::MIN_POSITIVE)))
    }

    /// What to ask of the head for each of `states`. The first states are those of the
    /// `candidates`, and need a token. Any others give only statistics, for an order network.
    fn logits_rows(&self, candidates: &[usize], states: &[StateId]) -> Vec<LogitsRow> {
        let mut requests = self.logits_requests(candidates);
        requests.resize(states.len(), LogitsRequest::default());
        let mut rows = Vec::new();
        for (index, (mut request, &state)) in requests.into_iter().zip(states).enumerate() {
            // The margin needs the two likeliest tokens.
            request.top_logprobs = request.top_logprobs.max(2);
            let history = candidates.get(index).map(|&gen_index| &self.klass_history[gen_index]);
            let compare_with = history.and_then(|history| Some(history.last_output.as_ref()?.id));
            if compare_with.is_some() {
                // KLASS measures KL(now || before). The executor fills in the earlier row.
                request.divergence =
                    Some(KlRequest { earlier_row: Some(0), min_p: 0.0, reversed: true });
            }
            rows.push(LogitsRow { state, request, compare_with });
        }
        rows
    }
}

/// The statistics of a mask's predicted distribution that the policies rank by.
struct MaskStats {
    /// 0 if no token was sampled.
    sampled_prob: f64,
    top_prob: f64,
    second_prob: f64,
    entropy: f64,
}

impl MaskStats {
    /// The statistics of the distribution that the request named, or else of the raw one.
    fn of(output: &SamplerOutput) -> Self {
        if let Some(stats) = output.stats {
            return Self {
                sampled_prob: stats.sampled_prob.into(),
                top_prob: stats.top_probs[0].into(),
                second_prob: stats.top_probs[1].into(),
                entropy: stats.entropy.into(),
            };
        }
        let probability = |token: Option<&(u32, f32)>| {
            token.map_or(0.0, |&(_, logprob)| libm::exp(logprob.into()))
        };
        Self {
            sampled_prob: probability(output.sampled.as_ref()),
            top_prob: probability(output.top_logprobs.first()),
            second_prob: probability(output.top_logprobs.get(1)),
            entropy: output.entropy.into(),
        }
    }
}
