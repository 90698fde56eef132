//! Resolving a request's `latent` controls against the model's description.

use gyre_models::{LatentConfig, LatentInfo, LatentMethod};

use crate::kv::EntrySettings;
use crate::validate::within;
use crate::{Effort, Prefill, Refusal, Request};

/// [`Latent`](crate::Latent), checked and with every default filled in.
pub(crate) struct LatentSettings {
    pub(super) method: LatentMethod,
    pub(super) model: LatentConfig,
    /// The latent steps in each run of thoughts, or their limit if the model can stop by itself.
    pub(super) steps: usize,
    pub(super) noise_scale: f32,
    /// Whether the prompt's thoughts come from Jacobi iterations.
    pub(super) jacobi_prefill: bool,
    pub(super) iterations: usize,
    /// The most positions between the prompt and the first output token: thoughts and markers.
    pub(crate) added_positions: usize,
}

impl LatentSettings {
    pub(crate) fn resolve(
        request: &Request,
        info: &LatentInfo,
        model: LatentConfig,
        vocab_size: usize,
    ) -> Result<Self, Refusal> {
        let Request { latent: requested, answer_prompt, .. } = request;
        let method = info.method;
        let steps_by_effort = request.effort.map(|effort| match effort {
            Effort::None if method.thinks_once() => 0,
            effort => effort.share_of(info.steps).min(info.steps),
        });
        let steps = requested.steps.or(steps_by_effort).unwrap_or(info.steps);
        let steps = within("latent.steps", steps, 0..=info.step_limit)? as usize;
        let noise_scale = requested.noise.unwrap_or(model.noise);
        let noise_scale = within("latent.noise", noise_scale, 0.0..=LatentConfig::MAX_NOISE)?;
        let iterations = requested.iterations.unwrap_or(model.iterations);
        let iterations = within("latent.iterations", iterations, 0..=LatentConfig::MAX_ITERATIONS)?;
        let jacobi_prefill =
            requested.prefill.map_or(model.jacobi, |prefill| prefill == Prefill::Jacobi);

        if noise_scale > 0.0 && !method.is_sampled() {
            return Err(Refusal::needs("latent.noise", "a colar or ltf model"));
        }
        if requested.prefill.is_some() && method != LatentMethod::PonderLm2 {
            return Err(Refusal::needs("latent.prefill", "a ponderlm2 model"));
        }
        if requested.iterations.is_some() && !jacobi_prefill && method != LatentMethod::Pccot {
            return Err(Refusal::needs("latent.iterations", "pccot, or jacobi prefill"));
        }
        if !answer_prompt.is_empty() && !method.thinks_once() {
            return Err(Refusal::needs("answer_prompt", "a model that thinks once"));
        }
        for &token in answer_prompt {
            within("answer_prompt", token as usize, 0..=vocab_size - 1)?;
        }

        let num_markers = model.start_token.iter().chain(&model.end_token).count();
        let thinks_before_answer = method.thinks_once() && request.max_tokens != Some(0);
        let added_positions =
            if thinks_before_answer { steps + num_markers + answer_prompt.len() } else { 0 };
        Ok(Self {
            method,
            model,
            steps,
            noise_scale,
            jacobi_prefill,
            // With no thoughts to refine, an iteration would run no pass, and so would never wait.
            iterations: if steps > 0 { iterations as usize } else { 0 },
            added_positions,
        })
    }

    /// What the prompt's KV entries depend on, or `None` if they cannot be shared.
    pub(super) fn entry_settings(&self) -> Option<EntrySettings> {
        let Self {
            jacobi_prefill,
            // These are the same for all requests to one engine.
            method: _,
            model: _,
            // This reaches the key through `slots_per_token`, where a prompt has thoughts.
            steps: _,
            // These affect only a Jacobi prefill, and what follows the prompt.
            noise_scale: _,
            iterations: _,
            added_positions: _,
        } = self;
        // A Jacobi iteration reads the entries of the iteration before, which no cache keeps.
        (!jacobi_prefill).then(|| EntrySettings::Latent { slots_per_token: self.slots_per_token() })
    }

    pub(crate) fn slots_per_token(&self) -> usize {
        if self.method == LatentMethod::PonderLm2 { self.steps + 1 } else { 1 }
    }

    /// The most rows that a prompt and an output of these lengths take through the core.
    pub(super) fn max_rows(
        &self,
        prompt_len: usize,
        output_len: usize,
        max_model_len: usize,
    ) -> u64 {
        let Self { steps, iterations, .. } = *self;
        // The rows that `slots_needed` does not count.
        let extra_rows = match self.method {
            // Each token may be a start marker, which brings its thoughts and an end marker.
            LatentMethod::HybridCot => (output_len * (steps + 2)).min(max_model_len),
            // Each sweep but the last runs the prompt once more, with its thoughts.
            LatentMethod::PonderLm2 if self.jacobi_prefill => {
                prompt_len * (steps + 1) * (steps + iterations)
            }
            LatentMethod::Pccot => steps * iterations,
            _ => 0,
        };
        (self.slots_needed(prompt_len, output_len) + extra_rows) as u64
    }

    /// KV slots that are enough for a prompt and an output of these lengths. For HybridCoT it
    /// counts only the prompt: what the output takes is not known, and the reply ends if the pool
    /// is full.
    pub(super) fn slots_needed(&self, prompt_len: usize, output_len: usize) -> usize {
        // The last output token is never fed back.
        let num_fed =
            if self.method == LatentMethod::HybridCot { 0 } else { output_len.saturating_sub(1) };
        (prompt_len + self.added_positions + num_fed) * self.slots_per_token()
    }
}
