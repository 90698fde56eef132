//! From a request's sampling settings to a query for the head, and from its answer to a token.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use gyre_kernels::{LogitBias, LogitsRequest, RngKey, SamplerOutput, SamplingParams};
use gyre_models::ModelInfo;

use super::guide::{GrammarMasker, Mask, allows};
use crate::{FinishReason, Refusal, Request, Score};

const MAX_TOP_LOGPROBS: usize = 1024;

/// It holds no state: the draw for a token depends on the seed and on the tokens before it, so it
/// can be repeated after a probe, a rollback or a preemption.
pub(crate) struct Sampler {
    /// Its `stop_token_ids` include the model's, where they count.
    request: Request,
    max_tokens: usize,
    sampling_rng: RngKey,
    noise_rng: RngKey,
    guide: Option<GrammarMasker>,
}

impl Sampler {
    pub(crate) fn new(
        mut request: Request,
        max_tokens: usize,
        info: &ModelInfo,
    ) -> Result<Self, Refusal> {
        // A Sudoku may begin with a blank.
        if request.prompt.is_empty() && (info.puzzle.is_none() || request.prompt_logprobs) {
            return Err(Refusal::invalid("prompt", "it has no tokens"));
        }
        check(&request, max_tokens, info.vocab_size)?;
        if !request.ignore_eos {
            request.stop_token_ids.extend(&info.eos_token_ids);
        }
        request.stop_token_ids.sort_unstable();
        request.stop_token_ids.dedup();
        if request.min_tokens > 0 && request.stop_token_ids.len() >= info.vocab_size {
            return Err(Refusal::invalid("min_tokens", "every token is a stop token"));
        }
        let (seed, stream) = (request.sampling.seed, request.sampling.stream);
        let draws = RngKey::new(seed.unwrap_or_else(|| RandomState::new().hash_one(0)))
            .fork(stream)
            .fork(0);
        // Without a seed the noise is fixed, so that greedy decoding repeats on every model. All
        // streams have the same, so that the samples of a prompt can share its cache.
        let noise = RngKey::new(seed.unwrap_or(0)).fork(u64::MAX).fork(1);
        let guide =
            request.constraint.clone().map(|rule| GrammarMasker::new(rule, info.vocab_size));
        Ok(Self { request, max_tokens, sampling_rng: draws, noise_rng: noise, guide })
    }

    pub(crate) fn prompt(&self) -> &[u32] {
        &self.request.prompt
    }

    pub(super) fn max_tokens(&self) -> usize {
        self.max_tokens
    }

    pub(super) fn request(&self) -> &Request {
        &self.request
    }

    pub(super) fn scores_prompt(&self) -> bool {
        self.request.prompt_logprobs
    }

    /// For a decoder that does not draw from left to right.
    pub(super) fn sampling_rng(&self) -> RngKey {
        self.sampling_rng
    }

    /// For a model's own randomness, apart from that of the draws.
    pub(super) fn noise_rng(&self) -> RngKey {
        self.noise_rng
    }

    /// The seed that [`Self::noise_rng`] follows from.
    pub(super) fn noise_seed(&self) -> u64 {
        self.request.sampling.seed.unwrap_or(0)
    }

    /// Why the sequence ends after `output`, if it does.
    pub(super) fn finish_reason(&self, output: &[u32]) -> Option<FinishReason> {
        let drawn = output.last().filter(|_| output.len() > self.request.forced.len());
        if drawn.is_some_and(|token| self.request.stop_token_ids.contains(token)) {
            return Some(FinishReason::Stop);
        }
        let ended = self.mask(output).and_then(Result::err);
        ended.or((output.len() >= self.max_tokens).then_some(FinishReason::Length))
    }

    fn mask(&self, output: &[u32]) -> Option<Mask> {
        self.guide.as_ref().map(|guide| guide.mask(&self.request, output))
    }

    /// Asks for the score of a known token.
    pub(super) fn score_request(&self, token: u32) -> LogitsRequest {
        LogitsRequest {
            score_token: Some(token),
            top_logprobs: self.request.top_logprobs,
            ..LogitsRequest::default()
        }
    }

    /// Asks for the token after `output`.
    pub(super) fn next_token_request(&self, output: &[u32]) -> LogitsRequest {
        if let Some(&forced) = self.request.forced.get(output.len()) {
            return self.score_request(forced);
        }
        let draw = self.sampling_params(output, output.len(), self.sampling_rng);
        LogitsRequest {
            sampling: Some(draw),
            top_logprobs: self.request.top_logprobs,
            ..LogitsRequest::default()
        }
    }

    /// The draw of the token at `index`, when these have been generated.
    pub(super) fn sampling_params(
        &self,
        output: &[u32],
        index: usize,
        uniforms: RngKey,
    ) -> SamplingParams {
        let sampling = &self.request.sampling;
        SamplingParams {
            logit_biases: self.adjustments(output, index),
            allowed_tokens: self.mask(output).map(Result::unwrap_or_default),
            temperature: sampling.temperature,
            min_p: sampling.min_p,
            top_k: sampling.top_k,
            top_p: sampling.top_p,
            uniform: uniforms.uniform(index as u64),
        }
    }

    /// The token that `query` asked for.
    pub(super) fn score(
        &self,
        query: &LogitsRequest,
        mut reading: SamplerOutput,
    ) -> Result<Score, String> {
        reading.top_logprobs.truncate(self.request.top_logprobs);
        // Where no allowed token has a finite logit, the draw is of another.
        let mask = query.sampling.as_ref().and_then(|draw| draw.allowed_tokens.as_ref());
        let allowed = |id| mask.is_none_or(|mask| allows(mask, id));
        match reading.sampled.or(query.score_token.zip(reading.token_logprob)) {
            Some((id, logprob)) if !reading.entropy.is_nan() && allowed(id) => {
                Ok(Score { id, logprob, top: reading.top_logprobs })
            }
            _ => Err("the model's logits are not finite".into()),
        }
    }

    fn adjustments(&self, output: &[u32], index: usize) -> Vec<LogitBias> {
        let Request { prompt, sampling, min_tokens, stop_token_ids, .. } = &self.request;
        let mut all = BTreeMap::new();
        fn of(all: &mut BTreeMap<u32, LogitBias>, token: u32) -> &mut LogitBias {
            all.entry(token).or_insert(LogitBias { token, penalty: 1.0, bias: 0.0 })
        }
        if sampling.presence_penalty != 0.0 || sampling.frequency_penalty != 0.0 {
            output.iter().for_each(|&token| of(&mut all, token).bias -= sampling.frequency_penalty);
            all.values_mut().for_each(|adjustment| adjustment.bias -= sampling.presence_penalty);
        }
        if sampling.repetition_penalty != 1.0 {
            prompt
                .iter()
                .chain(output)
                .for_each(|&token| of(&mut all, token).penalty = sampling.repetition_penalty);
        }
        sampling.logit_bias.iter().for_each(|&(token, bias)| of(&mut all, token).bias += bias);
        if index < *min_tokens {
            stop_token_ids.iter().for_each(|&token| of(&mut all, token).bias = f32::NEG_INFINITY);
        }
        all.into_values().collect()
    }
}

fn check(request: &Request, max_tokens: usize, vocab: usize) -> Result<(), Refusal> {
    let Request { prompt, sampling, .. } = request;
    let biased: Vec<_> = sampling.logit_bias.iter().map(|&(token, _)| token).collect();
    let known: Vec<_> = request.known.iter().flat_map(|(_, tokens)| tokens).copied().collect();
    for (field, tokens) in [("forced", &request.forced), ("known", &known)] {
        if request.constraint.is_some() && !tokens.is_empty() {
            return Err(Refusal::invalid(field, "it cannot go with constrained output"));
        }
    }
    let lists = [
        ("prompt", prompt),
        ("stop_token_ids", &request.stop_token_ids),
        ("logit_bias", &biased),
        ("forced", &request.forced),
        ("known", &known),
    ];
    for (field, tokens) in lists {
        if let Some(token) = tokens.iter().find(|&&token| token as usize >= vocab) {
            return Err(Refusal::invalid(
                field,
                format!("token id {token} is outside the vocabulary of {vocab}"),
            ));
        }
    }
    let ranges = [
        ("temperature", sampling.temperature, 0.0..=1e3),
        ("top_p", sampling.top_p, 0.0..=1.0),
        ("min_p", sampling.min_p, 0.0..=1.0),
        ("repetition_penalty", sampling.repetition_penalty, 1e-3..=1e3),
        ("presence_penalty", sampling.presence_penalty, -1e3..=1e3),
        ("frequency_penalty", sampling.frequency_penalty, -1e3..=1e3),
    ];
    let biases = sampling.logit_bias.iter().map(|&(_, bias)| ("logit_bias", bias, -1e3..=1e3));
    if let Some((field, value, range)) =
        ranges.into_iter().chain(biases).find(|(_, value, range)| !range.contains(value))
    {
        return Err(Refusal::invalid(
            field,
            format!("{value} is not from {} to {}", range.start(), range.end()),
        ));
    }
    let counts = [
        ("min_tokens", request.min_tokens, max_tokens),
        ("forced", request.forced.len(), max_tokens),
        ("top_logprobs", request.top_logprobs, MAX_TOP_LOGPROBS),
    ];
    match counts.into_iter().find(|&(_, count, most)| count > most) {
        Some((field, count, most)) => {
            Err(Refusal::invalid(field, format!("{count} tokens are more than the {most} allowed")))
        }
        None => Ok(()),
    }
}
