//! From a request's sampling settings to requests for the head, and from its answers to tokens.

use std::sync::{Mutex, PoisonError};

use gyre_kernels::{LogitsRequest, RngKey, SamplerOutput, SamplingNoise, SamplingParams};
use gyre_models::ModelInfo;

use super::grammar_mask::{GrammarMask, GrammarMasker, mask_allows};
use super::logit_biases::BiasTracker;
use crate::scheduler::DecoderContext;
use crate::validate::check_sampling;
use crate::{FinishReason, Refusal, Request, Score};

/// The fork of the sampling key that the races come from. Decoders use low numbers for their own.
const RACE_RNG_FORK: u64 = u64::MAX;

/// A sampler does not change as it draws. Each draw depends only on the seed and on the tokens
/// before it, so it can be repeated after a probe, a rollback or a preemption.
pub(crate) struct Sampler {
    /// The request, with the model's end tokens added to `stop_token_ids` unless it ignores them.
    /// That list is sorted.
    request: Request,
    max_tokens: usize,
    sampling_rng: RngKey,
    noise_seed: u64,
    grammar_masker: Option<GrammarMasker>,
    bias_tracker: Mutex<BiasTracker>,
}

impl Sampler {
    pub(crate) fn new(
        mut request: Request,
        max_tokens: usize,
        info: &ModelInfo,
    ) -> Result<Self, Refusal> {
        // A puzzle's first cell may be blank, which leaves its prompt empty.
        if request.prompt.is_empty() && (info.puzzle.is_none() || request.prompt_logprobs) {
            return Err(Refusal::invalid("prompt", "it has no tokens"));
        }
        check_sampling(&request, max_tokens, info.vocab_size)?;
        if !request.ignore_eos {
            request.stop_token_ids.extend(&info.eos_token_ids);
        }
        request.stop_token_ids.sort_unstable();
        request.stop_token_ids.dedup();
        if request.min_tokens > 0 && request.stop_token_ids.len() >= info.vocab_size {
            return Err(Refusal::invalid("min_tokens", "every token is a stop token"));
        }
        let sampling = &request.sampling;
        let sampling_seed = sampling.seed.unwrap_or_else(fresh_seed);
        let sampling_rng = RngKey::new(sampling_seed).fork(sampling.stream).fork(0);
        // Without a seed the noise is fixed, so that greedy decoding repeats on every model. All
        // streams have the same noise, so that the samples of a prompt can share its KV entries.
        let noise_seed = sampling.seed.unwrap_or(0);
        let grammar_masker = GrammarMasker::for_request(&request, info.vocab_size);
        let bias_tracker = Mutex::new(BiasTracker::new(&request));
        Ok(Self { request, max_tokens, sampling_rng, noise_seed, grammar_masker, bias_tracker })
    }

    pub(crate) fn prompt(&self) -> &[u32] {
        &self.request.prompt
    }

    pub(crate) fn max_tokens(&self) -> usize {
        self.max_tokens
    }

    pub(super) fn request(&self) -> &Request {
        &self.request
    }

    pub(super) fn scores_prompt(&self) -> bool {
        self.request.prompt_logprobs
    }

    /// The key of the request's draws, for a decoder that forks its own from it.
    pub(super) fn sampling_rng(&self) -> RngKey {
        self.sampling_rng
    }

    /// The key of the model's own randomness, such as the noise that its loops start from.
    pub(super) fn noise_rng(&self) -> RngKey {
        RngKey::new(self.noise_seed).fork(u64::MAX).fork(1)
    }

    /// The seed that [`Self::noise_rng`] follows from.
    pub(super) fn noise_seed(&self) -> u64 {
        self.noise_seed
    }

    /// Why the sequence ends after `output`, if it does.
    pub(super) async fn finish_reason(
        &self,
        output: &[u32],
        context: &DecoderContext,
    ) -> Option<FinishReason> {
        if self.ends_with_stop_token(output) {
            return Some(FinishReason::Stop);
        }
        let end_of_grammar = self.start_mask(output, context).finish_reason().await;
        end_of_grammar.or((output.len() >= self.max_tokens).then_some(FinishReason::Length))
    }

    /// Whether another token follows `output`, provided that the grammar mask allows one.
    pub(super) fn may_continue(&self, output: &[u32]) -> bool {
        !self.ends_with_stop_token(output) && output.len() < self.max_tokens
    }

    fn ends_with_stop_token(&self, output: &[u32]) -> bool {
        // A forced stop token does not end the sequence.
        let drawn = output.last().filter(|_| output.len() > self.request.forced.len());
        drawn.is_some_and(|token| self.request.stop_token_ids.binary_search(token).is_ok())
    }

    /// Starts to compute the grammar mask of the token after `output`.
    pub(super) fn start_mask(&self, output: &[u32], context: &DecoderContext) -> GrammarMask {
        let masker = self.grammar_masker.as_ref();
        masker.map(|masker| masker.start(output, context)).unwrap_or_default()
    }

    /// Asks for the score of a known token.
    pub(super) fn score_request(&self, token: u32) -> LogitsRequest {
        LogitsRequest {
            score_token: Some(token),
            top_logprobs: self.request.top_logprobs,
            ..LogitsRequest::default()
        }
    }

    /// Asks for the token after `output`. The caller applies the [mask](Self::start_mask).
    pub(super) fn next_token_request(&self, output: &[u32]) -> LogitsRequest {
        if let Some(&forced) = self.request.forced.get(output.len()) {
            return self.score_request(forced);
        }
        let distribution = self.distribution(output, self.may_stop_at(output.len()));
        let params = SamplingParams { noise: self.noise_at(output.len()), ..distribution };
        LogitsRequest {
            sampling: Some(params),
            top_logprobs: self.request.top_logprobs,
            ..LogitsRequest::default()
        }
    }

    /// The random numbers of the output token at `index`, in left-to-right decoding. A draft can
    /// predict the winner of a race, but a named seed must keep giving the text that it always has.
    fn noise_at(&self, index: usize) -> SamplingNoise {
        match self.request.sampling.seed {
            Some(_) => SamplingNoise::Uniform(self.sampling_rng.uniform(index as u64)),
            None => SamplingNoise::Race(self.sampling_rng.fork(RACE_RNG_FORK).fork(index as u64)),
        }
    }

    /// Whether `min_tokens` lets the output token at `index` be a stop token.
    pub(super) fn may_stop_at(&self, index: usize) -> bool {
        index >= self.request.min_tokens
    }

    /// What a token is drawn from, once the tokens in `output` have been generated. It has no
    /// random numbers yet and is cheap to clone, so the masks of a canvas can share it.
    pub(super) fn distribution(&self, output: &[u32], may_stop: bool) -> SamplingParams {
        let sampling = &self.request.sampling;
        let mut bias_tracker = self.bias_tracker.lock().unwrap_or_else(PoisonError::into_inner);
        SamplingParams {
            logit_biases: bias_tracker.biases(&self.request, output, may_stop),
            allowed_tokens: None,
            temperature: sampling.temperature,
            min_p: sampling.min_p,
            top_k: sampling.top_k,
            top_p: sampling.top_p,
            ..SamplingParams::default()
        }
    }

    /// Gives a [distribution](Self::distribution) the random numbers of the output token at `index`.
    pub(super) fn draw_from(
        &self,
        distribution: SamplingParams,
        index: usize,
        rng: RngKey,
    ) -> SamplingParams {
        SamplingParams { noise: SamplingNoise::Uniform(rng.uniform(index as u64)), ..distribution }
    }

    /// The token that the head drew or scored in answer to `request`, with its log-probabilities.
    pub(super) fn score(
        &self,
        request: &LogitsRequest,
        mut output: SamplerOutput,
    ) -> Result<Score, String> {
        // An exit rule may have asked for more than the caller did.
        output.top_logprobs.truncate(self.request.top_logprobs);
        // If no allowed token has a finite logit, the kernel draws one that the mask forbids.
        let mask = request.sampling.as_ref().and_then(|params| params.allowed_tokens.as_ref());
        let is_allowed = |id| mask.is_none_or(|mask| mask_allows(mask, id));
        match output.sampled.or(request.score_token.zip(output.token_logprob)) {
            Some((id, logprob)) if !output.entropy.is_nan() && is_allowed(id) => {
                Ok(Score { id, logprob, top: output.top_logprobs })
            }
            _ => Err("the model's logits are not finite".into()),
        }
    }
}

/// A seed for a request that gives none. Nothing secret depends on it, so the clock will do if the
/// operating system has no random numbers.
#[cfg(not(test))]
fn fresh_seed() -> u64 {
    let clock = || std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
    getrandom::u64().unwrap_or_else(|_| clock())
}

/// This crate's tests must repeat, so there a request without a seed varies only by its `stream`.
#[cfg(test)]
fn fresh_seed() -> u64 {
    0x5eed
}
