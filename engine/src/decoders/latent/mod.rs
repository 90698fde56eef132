//! Decoding with thoughts: rows whose input is made from an earlier row's output.
//!
//! Once it has its input a thought is a row like any other, so thoughts, prompts and text of all
//! requests share the core's products. The methods differ in which rows come next: `question`
//! thinks once before the answer, `ponder` after every token, and `hybrid` when the text says so.

mod hybrid;
mod ponder;
mod question;
mod rules;
mod sequence;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use gyre_kernels::{LogitBias, LogitsRequest};
use gyre_models::{LatentInfo, LatentMethod, Thinker};

pub(super) use self::rules::Rules;
use self::sequence::Sequence;
use super::cache_keys::CacheKeys;
use super::sampler::Sampler;
use super::{Brief, Desk, looped};
use crate::scheduler::{Context, Decoder, Outcome, Prefix};
use crate::{Capacity, Exit, Finish, FinishReason, Refusal, Request, Token};

pub(super) struct Thinking {
    brief: Brief,
    rules: Rules,
    capacity: Capacity,
    cache_keys: CacheKeys,
    /// The most pages that it has held. With evictions, a count of tokens does not tell.
    peak: AtomicUsize,
}

impl Thinking {
    pub(super) fn new(
        request: Request,
        desk: &Desk,
        info: &LatentInfo,
        model: Thinker,
    ) -> Result<Self, Refusal> {
        let depth = looped::Rules::resolve(&request.depth, None, &desk.defaults, &desk.structure)?;
        looped::needs("depth.exit_layer", depth.shallow.is_some(), false, "a plain model")?;
        let rules = Rules::resolve(&request, info, model, desk.info.vocab_size)?;
        let layout = desk.structure.kv_layout(desk.capacity.dtype);
        let (prompt, added) = (request.prompt.len(), rules.added);
        let pages =
            |output| rules.slots(prompt, output).div_ceil(layout.slots_per_page(layout.layers));
        let max_tokens =
            desk.fit(prompt + added, request.max_tokens, pages).map_err(|refusal| {
                let note =
                    format!("; the prompt's count includes {added} for latent steps and markers");
                Refusal::TooLong {
                    reason: refusal.to_string() + if added > 0 { &note } else { "" },
                }
            })?;
        let brief = desk.brief(Sampler::new(request, max_tokens, &desk.info)?, depth);
        let cache_keys = CacheKeys::new(&brief, rules.slots_per_token().to_string(), Exit::None);
        let thinking =
            Self { brief, rules, capacity: desk.capacity.clone(), cache_keys, peak: 0.into() };
        thinking.check_forced().map(|()| thinking)
    }

    fn slots_per_page(&self) -> usize {
        self.brief.layout.slots_per_page(self.brief.structure.core)
    }

    /// Asks for the token after `output`. CODI never writes its end marker.
    fn next(&self, output: &[u32]) -> LogitsRequest {
        let mut query = self.brief.sampler.next(output);
        let banned = self.rules.model.end.filter(|_| self.rules.method == LatentMethod::Codi);
        if let (Some(draw), Some(token)) = (&mut query.sampling, banned) {
            draw.logit_biases.retain(|adjustment| adjustment.token != token);
            let place = draw.logit_biases.partition_point(|adjustment| adjustment.token < token);
            let ban = LogitBias { token, penalty: 1.0, bias: f32::NEG_INFINITY };
            draw.logit_biases.insert(place, ban);
        }
        query
    }

    async fn decode(&self, context: &Context) -> Outcome {
        let sampler = &self.brief.sampler;
        let traced = sampler.request().report_thoughts;
        let mut output: Vec<u32> = context.settled().iter().map(|&(token, _)| token).collect();
        let mut sequence = Sequence::new(self, context);
        sequence.watched = traced && output.is_empty();
        sequence.prefill().await?;
        if let Some(reason) = sampler.finish_reason(&[]) {
            return Ok(Finish { reason, compute: sequence.compute(0) });
        }
        if self.rules.method.thinks_once() {
            sequence.deliberate().await;
        }
        // After a preemption the same seed gives the same thoughts, and the same evictions.
        sequence.absorb(&output[..output.len().saturating_sub(1)]).await;
        context.release_promise();

        sequence.watched = traced;
        sequence.join_cohort();
        loop {
            sequence.absorb(&output[output.len().saturating_sub(1)..]).await;
            let (index, query) = (output.len(), self.next(&output));
            let score = sampler.score(&query, sequence.predict(query.clone()).await)?;
            let full = !sequence.has_room_for(score.id);
            output.push(score.id);
            let compute = sequence.compute(output.len());
            context.think(index, std::mem::take(&mut sequence.thoughts));
            context.settle(index, Token { score, loops: 1, step: index as u32, compute });
            if let Some(reason) =
                sampler.finish_reason(&output).or(full.then_some(FinishReason::Length))
            {
                return Ok(Finish { reason, compute });
            }
        }
    }
}

impl Decoder for Thinking {
    fn pages(&self, settled: usize) -> usize {
        let slots = self.rules.slots(self.brief.sampler.prompt().len(), settled);
        slots.div_ceil(self.slots_per_page()).max(self.peak.load(Relaxed))
    }

    fn cost(&self) -> u64 {
        let sampler = &self.brief.sampler;
        self.rules.rows(sampler.prompt().len(), sampler.max_tokens(), self.capacity.max_model_len)
    }

    fn prefix(&self) -> Option<Prefix<'_>> {
        // An iteration reads the entries of the one before, which no cache keeps.
        (!self.rules.jacobi).then(|| self.cache_keys.prefix(&self.brief.sampler, 1))
    }

    fn start(self: Arc<Self>, context: Context) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move { self.decode(&context).await })
    }
}

impl Sequence<'_> {
    /// Feeds the prompt, and scores it if asked.
    async fn prefill(&mut self) -> Result<(), String> {
        let (Thinking { brief, rules, .. }, context) = (self.plan, self.context);
        let (sampler, prompt) = (&brief.sampler, brief.sampler.prompt());
        let mut scores =
            (sampler.scores_prompt() && !context.is_scored()).then(|| context.take_reused_scores());
        self.adopt_prefix();
        let chunk = if rules.jacobi { prompt.len() } else { brief.chunk };
        for tokens in prompt[self.position..].chunks(chunk) {
            let following = &prompt[self.position + 1..];
            let mut states = match rules.method {
                LatentMethod::PonderLm2 if rules.jacobi => self.ponder_at_once(tokens).await,
                LatentMethod::PonderLm2 => self.ponder(tokens).await,
                _ => self.feed(tokens).await,
            };
            if let Some(scores) = &mut scores {
                let queries: Vec<_> =
                    following.iter().take(tokens.len()).map(|&next| sampler.given(next)).collect();
                for (query, reading) in
                    queries.iter().zip(self.read(&states, queries.clone()).await)
                {
                    scores.push(sampler.score(query, reading)?);
                }
            }
            self.publish(scores.as_deref().unwrap_or_default());
            self.go_on_from(&mut states);
        }
        scores.into_iter().for_each(|scores| context.score(scores));
        Ok(())
    }

    /// Feeds generated tokens, with the thoughts that they lead to.
    async fn absorb(&mut self, tokens: &[u32]) {
        for tokens in tokens.chunks(self.plan.brief.chunk) {
            match self.plan.rules.method {
                LatentMethod::HybridCot => self.interleave(tokens).await,
                LatentMethod::PonderLm2 => {
                    let mut states = self.ponder(tokens).await;
                    self.go_on_from(&mut states);
                    self.passes += (tokens.len() * self.plan.rules.steps) as u64;
                    // Only here is a reply fed as a prompt is, with no thoughts of another kind.
                    self.publish(&[]);
                }
                _ => self.say(tokens).await,
            }
        }
    }
}
