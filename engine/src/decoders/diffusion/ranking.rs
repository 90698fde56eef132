//! The policies: which masks a step considers, and in which order they stand.

use std::ops::Range;

use gyre_kernels::{KlRequest, LogitsRequest, SamplerOutput};
use gyre_models::OrderFeatures;
use gyre_models::op::{Logits, LogitsRow, MaskInput, RankMasks, StateId};

use super::count::{Count, Progress};
use super::shape::Shape;
use super::walk::{Purpose, Walk};
use crate::{Eos, Policy, Score};

/// A masked position, with the token that it would get.
pub(super) struct Candidate {
    pub(super) gap: usize,
    pub(super) score: Score,
    pub(super) confidence: f64,
    /// The higher, the sooner.
    priority: f64,
}

impl Walk<'_> {
    fn noise(&self, gap: usize) -> f64 {
        let uniform = self.chance(Purpose::Noise).uniform(gap as u64).max(f64::MIN_POSITIVE);
        -self.runner.rules.order_noise * libm::log(-libm::log(uniform))
    }

    /// The masks in reach, the block's first, in the order that is known before any prediction.
    fn lineup(&self, block: &Range<usize>) -> Vec<usize> {
        let rules = self.runner.rules;
        let priority = |gap: usize| match rules.policy {
            Policy::LeftToRight => self.noise(gap) - gap as f64,
            Policy::Random => self.noise(gap) + self.chance(Purpose::Order).uniform(gap as u64),
            // A tentative permutation, whose first few are the candidates.
            _ if rules.latent.is_some() && !rules.exact => {
                self.stream.uniform((self.canvas.earlier + gap) as u64)
            }
            _ => -(gap as f64),
        };
        let masks = self.canvas.masks(self.runner.reach(&self.canvas, block));
        let mut masks: Vec<_> =
            masks.into_iter().map(|gap| (gap >= block.end, priority(gap), gap)).collect();
        masks.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.total_cmp(&a.1)));
        masks.into_iter().map(|(.., gap)| gap).collect()
    }

    /// Runs the model. Returns the candidates, best first, and the loops that it took.
    pub(super) async fn candidates(
        &mut self,
        block: &Range<usize>,
        progress: Progress,
        planned: Option<usize>,
        forced: bool,
    ) -> Result<(Vec<Candidate>, u32), String> {
        let (task, rules) = (self.runner.task, self.runner.rules);
        let blind = matches!(rules.policy, Policy::LeftToRight | Policy::Random);
        let lineup = if forced { vec![block.start] } else { self.lineup(block) };
        let considered = match (planned, rules.latent) {
            (Some(count), _) if blind || forced => count,
            (_, Some(latent)) => latent.candidates.max(planned.unwrap_or(1)).min(progress.masks),
            _ => progress.masks,
        };
        let ranked = !blind && planned != Some(considered);
        let features =
            task.model.order_features.filter(|_| ranked && rules.policy == Policy::Learned);
        let klass = matches!(rules.count, Count::Klass { .. });
        // An order network may read every mask, and KLASS must remember the next block's.
        let read = if features == Some(OrderFeatures::Canvas) { lineup.len() } else { considered };
        let wanted = &lineup[..if klass { lineup.len() } else { read }];
        let latents = &lineup[considered
            ..lineup.len().min(considered + rules.latent.map_or(0, |latent| latent.tokens))];
        let prediction = self.runner.predict(&self.canvas, block, wanted, latents).await;

        let mut queries = self.queries(&lineup[..considered], 0);
        queries.resize(read, LogitsRequest::default());
        let states: Vec<_> = prediction.state_ids().take(read).collect();
        let mut rows = Vec::new();
        for (index, (query, &state)) in queries.iter_mut().zip(&states).enumerate() {
            let earlier = self.trails[lineup[index]].0.as_ref().filter(|_| index < considered);
            let compare_with = earlier.map(|state| state.id);
            query.top_logprobs = query.top_logprobs.max(2);
            query.divergence = compare_with.map(|_| KlRequest {
                earlier_row: Some(0),
                min_p: 0.0,
                reversed: true,
            });
            rows.push(LogitsRow { state, request: query.clone(), compare_with });
        }
        let readings = self.runner.read(Logits { rows }).await;
        let learned = match features {
            Some(features) => self.learned(features, &lineup[..read], &states, &readings).await,
            None => Vec::new(),
        };

        let mut candidates = Vec::new();
        for (index, (query, reading)) in queries.iter().zip(readings).take(considered).enumerate() {
            let (gap, [drawn, first, second, entropy]) = (lineup[index], certainty(&reading));
            if let Count::Klass { divergence, .. } = rules.count {
                let stable = reading.divergence.is_some_and(|change| change < divergence);
                self.trails[gap].1 = if stable { self.trails[gap].1 + 1 } else { 0 };
            }
            let score = task.sampler.score(query, reading)?;
            let confidence = if rules.exact { first } else { drawn };
            let priority = self.noise(gap)
                + match rules.policy {
                    _ if rules.eos == Eos::Last && task.ends.contains(&score.id) => {
                        f64::NEG_INFINITY
                    }
                    _ if !ranked => 0.0,
                    Policy::Margin => first - second,
                    Policy::Entropy => -entropy,
                    Policy::Learned => learned[index],
                    _ => confidence,
                };
            if priority.is_nan() {
                return Err("a position's score is not a number".into());
            }
            candidates.push(Candidate { gap, score, confidence, priority });
        }
        if ranked {
            // Among equals the earlier stays first. Adding 0 makes the two zeros equal.
            candidates.sort_by(|a, b| (b.priority + 0.0).total_cmp(&(a.priority + 0.0)));
        }
        if klass {
            wanted
                .iter()
                .zip(prediction.states)
                .for_each(|(&gap, state)| self.trails[gap].0 = Some(state));
        }
        Ok((candidates, prediction.loops))
    }

    /// What the order network makes of these gaps.
    async fn learned(
        &self,
        kind: OrderFeatures,
        gaps: &[usize],
        states: &[StateId],
        readings: &[SamplerOutput],
    ) -> Vec<f64> {
        let (canvas, context) = (&self.canvas, self.runner.context);
        // An open-ended reply counts as one usual canvas, until it has outgrown that.
        let Shape { len, gaps: all_gaps, .. } = canvas.shape;
        let canvas_len =
            (len - all_gaps + self.runner.rules.span(all_gaps)).max(canvas.tokens.len());
        let place = |position: usize| position as f32 / canvas_len as f32;
        let positions: Vec<_> = gaps.iter().map(|&gap| canvas.positions[gap]).collect();
        let masked = positions
            .iter()
            .zip(readings)
            .map(|(&p, reading)| [reading.top_logprobs[0].1.exp(), reading.entropy, place(p), 1.0]);
        let masked = masked.map(MaskInput::Statistics);
        // The network's input, and which of its rows are the gaps.
        let (rows, picked): (Vec<_>, Vec<usize>) = match kind {
            OrderFeatures::Position => masked.zip(0..).unzip(),
            OrderFeatures::Hidden => states.iter().copied().map(MaskInput::Output).zip(0..).unzip(),
            OrderFeatures::Canvas => {
                let revealed = |position| MaskInput::Statistics([1.0, 0.0, place(position), 0.0]);
                let len = canvas.shape.cell(positions[0]).end;
                let mut rows: Vec<_> = (0..len).map(revealed).collect();
                for (&position, row) in positions.iter().zip(masked) {
                    rows[position] = row;
                }
                (rows, positions)
            }
        };
        let priorities = context.run(RankMasks { rows }, None).await;
        picked.into_iter().map(|row| priorities[row].into()).collect()
    }
}

/// The probabilities of the token drawn and of the best two, and the entropy.
fn certainty(reading: &SamplerOutput) -> [f64; 4] {
    if let Some(survey) = reading.stats {
        return [survey.sampled_prob, survey.top_probs[0], survey.top_probs[1], survey.entropy]
            .map(f64::from);
    }
    let probability =
        |token: Option<&(u32, f32)>| token.map_or(0.0, |token| libm::exp(token.1.into()));
    let [drawn, first, second] =
        [reading.sampled.as_ref(), reading.top_logprobs.first(), reading.top_logprobs.get(1)]
            .map(probability);
    [drawn, first, second, reading.entropy.into()]
}
