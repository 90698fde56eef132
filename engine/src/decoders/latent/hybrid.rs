//! HybridCoT: a block of text ends in a few thoughts, and then leaves the cache, but for its maths.

use gyre_models::LatentMethod;

use super::Thinking;
use super::sequence::{Input, Sequence};
use crate::{Refusal, Request};

impl Sequence<'_> {
    /// Feeds generated tokens, and closes a block at each start marker among them.
    pub(super) async fn interleave(&mut self, tokens: &[u32]) {
        let rules = &self.plan.rules;
        let closes = |token: &u32| Some(*token) == rules.model.start_token;
        for block in tokens.split_inclusive(closes) {
            self.write(block).await;
            if block.last().is_some_and(closes) {
                for _ in 0..rules.steps {
                    let thought = self.glimpse(&[&self.last]).await;
                    self.thoughts.extend(thought);
                    self.step().await;
                }
                self.evict();
                self.write(rules.model.end_token.as_slice()).await;
                self.passes += u64::from(rules.model.end_token.is_some());
            }
        }
    }

    async fn write(&mut self, tokens: &[u32]) {
        let input = |&token: &u32| match self.plan.lasts(token, &mut self.in_math) {
            true => Input::Token(token),
            false => Input::Temporary(token),
        };
        let inputs: Vec<_> = tokens.iter().map(input).collect();
        let mut states = self.append(inputs).await;
        self.go_on_from(&mut states);
    }

    pub(super) fn has_room_for(&self, token: u32) -> bool {
        self.plan.fits(token, self.position, [self.kept.len(), self.temporary.len()])
    }
}

impl Thinking {
    /// Whether a token outlives its block. Any tag ends the maths before it.
    fn lasts(&self, token: u32, in_math: &mut bool) -> bool {
        let model = &self.rules.model;
        let mut tags = model
            .start_token
            .iter()
            .chain(&model.end_token)
            .chain(model.math_tags.iter().flatten());
        if !tags.any(|&tag| tag == token) {
            return *in_math;
        }
        *in_math = model.math_tags.is_some_and(|[open, _]| open == token);
        model.keeps_tags
    }

    /// Whether the context and the whole pool can take `token`, with what it leads to, after so
    /// many kept and temporary slots. Only HybridCoT's needs are unknown when a request is checked.
    fn fits(&self, token: u32, position: usize, [kept, temporary]: [usize; 2]) -> bool {
        let Self { rules, capacity, .. } = self;
        if rules.method != LatentMethod::HybridCot {
            return true;
        }
        let block = rules.steps + usize::from(rules.model.end_token.is_some());
        let rows = 1 + if Some(token) == rules.model.start_token { block } else { 0 };
        let pages = |slots: usize| slots.div_ceil(self.slots_per_page());
        position + rows < capacity.max_model_len
            && pages(kept + rows) + pages(temporary + 1) <= capacity.pages
    }

    /// A reply may end for lack of room, but a text that is to be scored may not.
    pub(super) fn check_forced(&self) -> Result<(), Refusal> {
        let (Request { prompt, forced, .. }, rules) =
            (self.validated.sampler.request(), &self.rules);
        let (mut position, mut slots, mut in_math) = (prompt.len(), [prompt.len(), 0], false);
        for &token in &forced[..forced.len().saturating_sub(1)] {
            if !self.fits(token, position, slots) {
                let reason = "with its latent steps, the completion does not fit in the context \
                              or in the KV pool";
                return Err(Refusal::TooLong { reason: reason.into() });
            }
            let mut last = Some(token);
            if last == rules.model.start_token {
                let kept = usize::from(self.lasts(token, &mut in_math)) + rules.steps;
                (position, slots, last) =
                    (position + 1 + rules.steps, [slots[0] + kept, 0], rules.model.end_token);
            }
            if let Some(token) = last {
                slots[usize::from(!self.lasts(token, &mut in_math))] += 1;
                position += 1;
            }
        }
        Ok(())
    }
}
