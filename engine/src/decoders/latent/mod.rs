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
use gyre_models::{LatentConfig, LatentInfo, LatentMethod};

pub(super) use self::rules::Rules;
use self::sequence::Sequence;
use super::cache_keys::CacheKeys;
use crate::kv::{CacheablePrompt, EntrySettings};
use crate::scheduler::{Decoder, DecoderContext, Outcome};
use crate::validate::{RequestValidator, ValidatedRequest};
use crate::{Capacity, Finish, FinishReason, Refusal, Request, Token};

pub(super) struct Thinking {
    validated: ValidatedRequest,
    rules: Rules,
    capacity: Capacity,
    cache_keys: CacheKeys,
    /// The most pages that it has held. With evictions, a count of tokens does not tell.
    peak: AtomicUsize,
}

impl Thinking {
    pub(super) fn new(
        request: Request,
        validator: &RequestValidator,
        info: &LatentInfo,
        model: LatentConfig,
    ) -> Result<Self, Refusal> {
        let depth = validator.resolve_depth(&request.depth, None)?;
        let rules = Rules::resolve(&request, info, model, validator.info.vocab_size)?;
        let layout = validator.structure.kv_layout(validator.capacity.dtype);
        let (prompt, added) = (request.prompt.len(), rules.added);
        let pages =
            |output| rules.slots(prompt, output).div_ceil(layout.slots_per_page(layout.layers));
        let max_tokens =
            validator.fit(prompt + added, request.max_tokens, pages).map_err(|refusal| {
                let note =
                    format!("; the prompt's count includes {added} for latent steps and markers");
                Refusal::TooLong {
                    reason: refusal.to_string() + if added > 0 { &note } else { "" },
                }
            })?;
        let validated = ValidatedRequest::new(request, depth, max_tokens, validator)?;
        let entries = EntrySettings::Latent { slots_per_token: rules.slots_per_token() };
        let cache_keys = CacheKeys::new(&validated.sampler, entries);
        let thinking = Self {
            validated,
            rules,
            capacity: validator.capacity.clone(),
            cache_keys,
            peak: 0.into(),
        };
        thinking.check_forced().map(|()| thinking)
    }

    fn slots_per_page(&self) -> usize {
        self.validated.kv_layout.slots_per_page(self.validated.structure.num_core_layers)
    }

    /// Asks for the token after `output`. CODI never writes its end marker.
    fn next(&self, output: &[u32]) -> LogitsRequest {
        let mut query = self.validated.sampler.next_token_request(output);
        let banned = self.rules.model.end_token.filter(|_| self.rules.method == LatentMethod::Codi);
        if let (Some(draw), Some(token)) = (&mut query.sampling, banned) {
            draw.logit_biases.retain(|adjustment| adjustment.token != token);
            let place = draw.logit_biases.partition_point(|adjustment| adjustment.token < token);
            let ban = LogitBias { token, penalty: 1.0, bias: f32::NEG_INFINITY };
            draw.logit_biases.insert(place, ban);
        }
        query
    }

    async fn decode(&self, context: &DecoderContext) -> Outcome {
        let sampler = &self.validated.sampler;
        let traced = sampler.request().report_thoughts;
        let mut output: Vec<u32> =
            context.committed_tokens().iter().map(|token| token.id).collect();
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
        context.release_reservation();

        sequence.watched = traced;
        sequence.join_cohort();
        loop {
            sequence.absorb(&output[output.len().saturating_sub(1)..]).await;
            let (index, query) = (output.len(), self.next(&output));
            let score = sampler.score(&query, sequence.predict(query.clone()).await)?;
            let full = !sequence.has_room_for(score.id);
            output.push(score.id);
            let compute = sequence.compute(output.len());
            context.send_thoughts(index, std::mem::take(&mut sequence.thoughts));
            context.commit_token(index, Token { score, loops: 1, step: index as u32, compute });
            if let Some(reason) =
                sampler.finish_reason(&output).or(full.then_some(FinishReason::Length))
            {
                return Ok(Finish { reason, compute });
            }
        }
    }
}

impl Decoder for Thinking {
    fn pages_needed(&self, settled: usize) -> usize {
        let slots = self.rules.slots(self.validated.sampler.prompt().len(), settled);
        slots.div_ceil(self.slots_per_page()).max(self.peak.load(Relaxed))
    }

    fn max_core_passes(&self) -> u64 {
        let sampler = &self.validated.sampler;
        self.rules.rows(sampler.prompt().len(), sampler.max_tokens(), self.capacity.max_model_len)
    }

    fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        // An iteration reads the entries of the one before, which no cache keeps.
        (!self.rules.jacobi).then(|| self.cache_keys.prefix(&self.validated.sampler, 1))
    }

    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        Box::pin(async move { self.decode(&context).await })
    }
}

impl Sequence<'_> {
    /// Feeds the prompt, and scores it if asked.
    async fn prefill(&mut self) -> Result<(), String> {
        let (Thinking { validated, rules, .. }, context) = (self.plan, self.context);
        let (sampler, prompt) = (&validated.sampler, validated.sampler.prompt());
        let mut scores = (sampler.scores_prompt() && !context.has_sent_prompt_scores())
            .then(|| context.take_reused_scores());
        self.adopt_prefix();
        let chunk = if rules.jacobi { prompt.len() } else { validated.prefill_chunk };
        for tokens in prompt[self.position..].chunks(chunk) {
            let following = &prompt[self.position + 1..];
            let mut states = match rules.method {
                LatentMethod::PonderLm2 if rules.jacobi => self.ponder_at_once(tokens).await,
                LatentMethod::PonderLm2 => self.ponder(tokens).await,
                _ => self.feed(tokens).await,
            };
            if let Some(scores) = &mut scores {
                let queries: Vec<_> = following
                    .iter()
                    .take(tokens.len())
                    .map(|&next| sampler.score_request(next))
                    .collect();
                for (query, reading) in
                    queries.iter().zip(self.read(&states, queries.clone()).await)
                {
                    scores.push(sampler.score(query, reading)?);
                }
            }
            self.publish(scores.as_deref().unwrap_or_default());
            self.go_on_from(&mut states);
        }
        scores.into_iter().for_each(|scores| context.send_prompt_scores(scores));
        Ok(())
    }

    /// Feeds generated tokens, with the thoughts that they lead to.
    async fn absorb(&mut self, tokens: &[u32]) {
        for tokens in tokens.chunks(self.plan.validated.prefill_chunk) {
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
