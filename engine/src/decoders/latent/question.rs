//! Thoughts between a question and its answer: Coconut, CODI and MUX, PCCoT, CoLaR, and Latent
//! Thought Flow.

use gyre_kernels::{LogitsRequest, SamplingNoise, SamplingParams};
use gyre_models::LatentMethod;

use super::LatentDecoder;
use super::sequence::{LatentInput, LatentSequence, STOP_RNG_FORK};
use crate::Thought;

impl LatentSequence<'_> {
    /// Feeds everything between the prompt and the answer: the start marker, the thoughts, the end
    /// marker and the answer prompt.
    pub(super) async fn run_latent_steps(&mut self) {
        let model = &self.decoder.settings.model;
        self.feed_tokens(model.start_token.as_slice()).await;
        match model.placeholder_token {
            Some(placeholder) => self.think_in_parallel(placeholder).await,
            None => self.think_in_sequence().await,
        }
        let answer_prompt = &self.decoder.request.sampler.request().answer_prompt;
        let closing_tokens = [model.end_token.as_slice(), answer_prompt].concat();
        if !closing_tokens.is_empty() {
            self.feed_tokens(&closing_tokens).await;
            self.extra_forward_passes += 1;
        }
    }

    /// Feeds one thought after another, until there are enough or the model draws its stop token.
    async fn think_in_sequence(&mut self) {
        let settings = &self.decoder.settings;
        // CoLaR always has at least one thought.
        let min_steps = usize::from(settings.method == LatentMethod::Colar);
        for step in 0..=settings.steps {
            let may_stop =
                settings.model.stop_token.is_some() && (min_steps..settings.steps).contains(&step);
            let stops = self.inspect_output(may_stop.then(|| self.stop_sampling(step))).await;
            if stops || step == settings.steps {
                return;
            }
            self.feed_thought().await;
        }
    }

    /// The draw that decides whether to stop after `step` thoughts. The request's sampling settings
    /// are for text, and do not apply to it.
    fn stop_sampling(&self, step: usize) -> SamplingParams {
        let LatentDecoder { request, settings, .. } = self.decoder;
        let is_noisy = settings.noise_scale > 0.0;
        let stop_rng = request.sampler.sampling_rng().fork(STOP_RNG_FORK);
        SamplingParams {
            temperature: if is_noisy { settings.model.stop_temperature } else { 0.0 },
            top_p: 1.0,
            noise: SamplingNoise::Uniform(stop_rng.uniform(step as u64)),
            ..SamplingParams::default()
        }
    }

    /// Reports the latest output as a thought, if that is wanted, and returns whether `sampling`
    /// draws the stop token from it. One row of logits serves for both.
    async fn inspect_output(&mut self, sampling: Option<SamplingParams>) -> bool {
        if sampling.is_none() && !self.reports_thoughts {
            return false;
        }
        let request = LogitsRequest { sampling, ..self.hint_request().unwrap_or_default() };
        let output = self.predict(request).await;
        if self.reports_thoughts {
            self.thoughts.push(Thought { hint: output.top_logprobs });
        }
        let stop_token = self.decoder.settings.model.stop_token;
        output.sampled.is_some_and(|(token, _)| Some(token) == stop_token)
    }

    /// PCCoT: all thoughts start as placeholder tokens, and are refined together. Each iteration
    /// remakes every thought from the latest output of the row before it, and overwrites its entry.
    async fn think_in_parallel(&mut self, placeholder: u32) {
        let settings = &self.decoder.settings;
        let first_position = self.next_position;
        let first_slot = self.kv_slots.len();
        let states = self.append_tokens(&vec![placeholder; settings.steps]).await;
        let sources = std::iter::once(&self.last_state).chain(&states);
        let mut rows = Vec::new();
        for (index, (source, state)) in sources.zip(&states).enumerate() {
            let visible_slots = &self.kv_slots[..=first_slot + index];
            rows.push(LatentInput::Thought(source.id).row(
                state,
                first_position + index,
                visible_slots,
            ));
        }
        for _ in 0..settings.iterations {
            self.forward(rows.clone(), self.kv_slots.clone()).await;
        }
        self.latent_steps += settings.steps as u64;
        if settings.steps > 0 {
            // One pass for the placeholders, and one for each iteration.
            self.extra_forward_passes += 1 + settings.iterations as u64;
        }
        let outputs: Vec<_> = std::iter::once(&self.last_state).chain(&states).collect();
        self.thoughts = self.logit_lens(&outputs).await;
        self.continue_from(states);
    }
}
