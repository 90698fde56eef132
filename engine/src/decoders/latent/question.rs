//! Thoughts between a question and its answer: Coconut, CODI and MUX, PCCoT, CoLaR, and Latent
//! Thought Flow.

use gyre_kernels::{LogitsRequest, SamplingParams};
use gyre_models::LatentMethod;

use super::sequence::{Input, STOPS, Sequence};
use crate::Thought;

impl Sequence<'_> {
    /// Everything between the prompt and the first token of the answer.
    pub(super) async fn deliberate(&mut self) {
        let (rules, request) = (&self.plan.rules, self.plan.validated.sampler.request());
        self.say(rules.model.start_token.as_slice()).await;
        match rules.model.placeholder_token {
            Some(placeholder) => self.refine(placeholder).await,
            None => self.chain().await,
        }
        let closing = [rules.model.end_token.as_slice(), &request.answer_prompt].concat();
        self.say(&closing).await;
        self.passes += u64::from(!closing.is_empty());
    }

    /// One thought after another, until there are enough or the model stops.
    async fn chain(&mut self) {
        let rules = &self.plan.rules;
        // CoLaR always has one.
        let first_stop = usize::from(rules.method == LatentMethod::Colar);
        for step in 0..=rules.steps {
            let may_stop =
                rules.model.stop_token.is_some() && (first_stop..rules.steps).contains(&step);
            if self.consult(may_stop.then(|| self.stop_draw(step))).await || step == rules.steps {
                return;
            }
            self.step().await;
        }
    }

    /// The request's sampling settings are for text, and have no say in this draw.
    fn stop_draw(&self, step: usize) -> SamplingParams {
        let (rules, sampler) = (&self.plan.rules, &self.plan.validated.sampler);
        SamplingParams {
            temperature: if rules.noise > 0.0 { rules.model.stop_temperature } else { 0.0 },
            top_p: 1.0,
            uniform: sampler.sampling_rng().fork(STOPS).uniform(step as u64),
            ..SamplingParams::default()
        }
    }

    /// Whether `draw` gives the stop token. One row of logits serves for that and for the hint.
    async fn consult(&mut self, draw: Option<SamplingParams>) -> bool {
        if draw.is_none() && !self.watched {
            return false;
        }
        let reading =
            self.predict(LogitsRequest { sampling: draw, ..self.hint().unwrap_or_default() }).await;
        self.thoughts.extend(self.watched.then_some(Thought { hint: reading.top_logprobs }));
        reading.sampled.is_some_and(|(token, _)| Some(token) == self.plan.rules.model.stop_token)
    }

    /// All thoughts at once. Each iteration makes each from the last output of the row before it,
    /// and writes over its entry.
    async fn refine(&mut self, placeholder: u32) {
        let rules = &self.plan.rules;
        let (position, slots) = (self.position, self.keys.len());
        let mut states = self.feed(&vec![placeholder; rules.steps]).await;
        let sources = std::iter::once(&self.last).chain(&states);
        let rows = sources.zip(&states).enumerate().map(|(index, (source, state))| {
            Input::Thought(source.id).row(state, position + index, &self.keys[..=slots + index])
        });
        let rows: Vec<_> = rows.collect();
        for _ in 0..rules.iterations {
            self.run(rows.clone(), self.keys.clone()).await;
        }
        self.steps += rules.steps as u64;
        self.passes += if rows.is_empty() { 0 } else { rules.iterations as u64 + 1 };
        let outputs: Vec<_> = std::iter::once(&self.last).chain(&states).collect();
        self.thoughts = self.glimpse(&outputs).await;
        self.go_on_from(&mut states);
    }
}
