//! HybridCoT: a block of text ends in a few thoughts, and then leaves the cache, but for its maths.

use gyre_models::LatentMethod;

use super::Thinking;
use super::sequence::{Input, Sequence};

impl Sequence<'_> {
    /// Feeds generated tokens, and closes a block at each start marker among them.
    pub(super) async fn interleave(&mut self, tokens: &[u32]) {
        let rules = &self.plan.rules;
        let closes = |token: &u32| Some(*token) == rules.model.start;
        for block in tokens.split_inclusive(closes) {
            self.write(block).await;
            if block.last().is_some_and(closes) {
                for _ in 0..rules.steps {
                    let thought = self.glimpse(&[&self.last]).await;
                    self.thoughts.extend(thought);
                    self.step().await;
                }
                self.evict();
                self.write(rules.model.end.as_slice()).await;
                self.passes += u64::from(rules.model.end.is_some());
            }
        }
    }

    async fn write(&mut self, tokens: &[u32]) {
        let inputs: Vec<_> = tokens.iter().map(|&token| self.sort(token)).collect();
        let mut states = self.append(inputs).await;
        self.go_on_from(&mut states);
    }

    /// Decides whether a token outlives its block. Any tag ends the maths before it.
    fn sort(&mut self, token: u32) -> Input {
        let model = &self.plan.rules.model;
        let mut tags = model.start.iter().chain(&model.end).chain(model.math.iter().flatten());
        let lasts = if tags.any(|&tag| tag == token) {
            self.in_math = model.math.is_some_and(|[open, _]| open == token);
            model.keeps_tags
        } else {
            self.in_math
        };
        if lasts { Input::Token(token) } else { Input::Temporary(token) }
    }

    /// Whether the context and the whole pool can take `token`, with what it leads to. Only
    /// HybridCoT's needs are unknown when a request is checked.
    pub(super) fn has_room_for(&self, token: u32) -> bool {
        let Thinking { rules, capacity, .. } = self.plan;
        if rules.method != LatentMethod::HybridCot {
            return true;
        }
        let block = rules.steps + usize::from(rules.model.end.is_some());
        let rows = 1 + if Some(token) == rules.model.start { block } else { 0 };
        let slots = [self.kept.len() + rows, self.temporary.len() + 1];
        let pages: usize = slots.iter().map(|len| len.div_ceil(self.plan.slots_per_page())).sum();
        self.position + rows < capacity.max_model_len && pages <= capacity.pages
    }
}
