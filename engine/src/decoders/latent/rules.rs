//! From the `latent` controls and the model's description to the rules of one request.

use gyre_models::{LatentConfig, LatentInfo, LatentMethod};

use crate::validate::{refuse_unless, within};
use crate::{Effort, Prefill, Refusal, Request};

/// `Latent`, checked and with nothing left out.
pub(crate) struct Rules {
    pub(super) method: LatentMethod,
    pub(super) model: LatentConfig,
    pub(super) steps: usize,
    pub(super) noise: f32,
    /// The prompt's thoughts come from Jacobi iterations.
    pub(super) jacobi: bool,
    pub(super) iterations: usize,
    /// The most positions between the prompt and the first token.
    pub(crate) added: usize,
}

impl Rules {
    pub(crate) fn resolve(
        request: &Request,
        info: &LatentInfo,
        model: LatentConfig,
        vocab: usize,
    ) -> Result<Self, Refusal> {
        let (asked, method) = (&request.latent, info.method);
        let budget = request.effort.map(|effort| match effort {
            Effort::None if method.thinks_once() => 0,
            effort => effort.share_of(info.steps).min(info.steps),
        });
        let steps = asked.steps.or(budget).unwrap_or(info.steps);
        let steps = within("latent.steps", steps, 0..=info.step_limit)? as usize;
        let noise = asked.noise.unwrap_or(model.noise);
        let noise = within("latent.noise", noise, 0.0..=LatentConfig::MAX_NOISE)?;
        let iterations = asked.iterations.unwrap_or(model.iterations);
        let iterations = within("latent.iterations", iterations, 0..=LatentConfig::MAX_ITERATIONS)?;
        let jacobi = asked.prefill.map_or(model.jacobi, |prefill| prefill == Prefill::Jacobi);

        let (ponders, lead) = (method == LatentMethod::PonderLm2, &request.answer_prompt);
        let iterates = jacobi || method == LatentMethod::Pccot;
        for (field, set, met, what) in [
            ("latent.noise", noise > 0.0, method.is_sampled(), "a colar or ltf model"),
            ("latent.prefill", asked.prefill.is_some(), ponders, "a ponderlm2 model"),
            ("latent.iterations", asked.iterations.is_some(), iterates, "pccot, or jacobi prefill"),
            ("answer_prompt", !lead.is_empty(), method.thinks_once(), "a model that thinks once"),
        ] {
            refuse_unless(field, set, met, what)?;
        }
        lead.iter().try_for_each(|&token| {
            within("answer_prompt", token as usize, 0..=vocab - 1).map(drop)
        })?;

        let markers = model.start_token.iter().chain(&model.end_token).count() + lead.len();
        let answers = method.thinks_once() && request.max_tokens != Some(0);
        let added = if answers { steps + markers } else { 0 };
        Ok(Self { method, model, steps, noise, jacobi, iterations: iterations as usize, added })
    }

    pub(crate) fn slots_per_token(&self) -> usize {
        if self.method == LatentMethod::PonderLm2 { self.steps + 1 } else { 1 }
    }

    /// The most rows that a prompt and an output of these lengths take through the core.
    pub(super) fn rows(&self, prompt: usize, output: usize, context: usize) -> u64 {
        let Self { steps, iterations, .. } = *self;
        let again = match self.method {
            LatentMethod::HybridCot => (output * (steps + 2)).min(context),
            LatentMethod::PonderLm2 if self.jacobi => prompt * (steps + 1) * (steps + iterations),
            LatentMethod::Pccot => steps * iterations,
            _ => 0,
        };
        (self.slots(prompt, output) + again) as u64
    }

    /// KV slots that are enough for a prompt and an output of these lengths. HybridCoT needs only
    /// the prompt's: what its output takes is not known, and it ends if the pool is full.
    pub(super) fn slots(&self, prompt: usize, output: usize) -> usize {
        // The last token is never fed back.
        let fed = if self.method == LatentMethod::HybridCot { 0 } else { output.saturating_sub(1) };
        (prompt + self.added + fed) * self.slots_per_token()
    }
}
