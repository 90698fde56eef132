//! HybridCoT: the model ends a block of text with a start marker, and a few thoughts follow. The
//! block's text is then evicted from the KV cache, except for the maths in it.

use gyre_models::LatentMethod;

use super::LatentDecoder;
use super::sequence::{LatentInput, LatentSequence, Retention};
use crate::{Refusal, Request};

/// How much of the context and of the KV pool a sequence has used.
#[derive(Clone, Copy)]
pub(super) struct SpaceUsed {
    positions: usize,
    permanent_slots: usize,
    temporary_slots: usize,
}

impl SpaceUsed {
    fn add_row(&mut self, retention: Retention) {
        self.positions += 1;
        match retention {
            Retention::Permanent => self.permanent_slots += 1,
            Retention::Temporary => self.temporary_slots += 1,
        }
    }
}

impl LatentSequence<'_> {
    /// Feeds generated tokens. Each start marker among them is followed by thoughts, an eviction
    /// and the end marker.
    pub(super) async fn feed_blocks(&mut self, tokens: &[u32]) {
        let settings = &self.decoder.settings;
        let is_start_marker = |token: &u32| Some(*token) == settings.model.start_token;
        for block in tokens.split_inclusive(is_start_marker) {
            self.feed_text(block).await;
            if !block.last().is_some_and(is_start_marker) {
                continue;
            }
            for _ in 0..settings.steps {
                let thought = self.logit_lens(&[&self.last_state]).await;
                self.thoughts.extend(thought);
                self.feed_thought().await;
            }
            self.evict_temporary();
            if let Some(end_marker) = settings.model.end_token {
                self.feed_text(&[end_marker]).await;
                self.extra_forward_passes += 1;
            }
        }
    }

    /// Feeds tokens, each as permanent or temporary, and continues from the last of them.
    async fn feed_text(&mut self, tokens: &[u32]) {
        let inputs: Vec<_> = tokens.iter().map(|&token| self.text_input(token)).collect();
        self.feed(inputs).await;
    }

    /// The input of the text's next token. Only HybridCoT has temporary ones.
    pub(super) fn text_input(&mut self, token: u32) -> LatentInput {
        let is_temporary = self.decoder.settings.method == LatentMethod::HybridCot
            && self.decoder.retention_of(token, &mut self.in_math) == Retention::Temporary;
        if is_temporary { LatentInput::TemporaryToken(token) } else { LatentInput::Token(token) }
    }

    /// How many of the `drafts` after `token` come before any start marker, and have room.
    pub(super) fn num_drafts_in_block(&self, token: u32, drafts: &[u32]) -> usize {
        let (mut used, mut in_math) = (self.usage(), self.in_math);
        let is_plain_text = |&&token: &&u32| {
            let has_room = self.decoder.has_room_for(token, used);
            used.add_row(self.decoder.retention_of(token, &mut in_math));
            has_room && Some(token) != self.decoder.settings.model.start_token
        };
        [token].iter().chain(drafts).take_while(is_plain_text).count().saturating_sub(1)
    }

    pub(super) fn usage(&self) -> SpaceUsed {
        SpaceUsed {
            positions: self.next_position,
            permanent_slots: self.permanent_store.len(),
            temporary_slots: self.temporary_store.len(),
        }
    }
}

impl LatentDecoder {
    /// Whether the next token of the text outlives its block. It also updates `in_math`: the
    /// opening maths tag sets that, and every other tag or marker clears it.
    fn retention_of(&self, token: u32, in_math: &mut bool) -> Retention {
        let model = &self.settings.model;
        let is_tag = [model.start_token, model.end_token].contains(&Some(token))
            || model.math_tags.is_some_and(|tags| tags.contains(&token));
        if is_tag {
            *in_math = model.math_tags.is_some_and(|[opening_tag, _]| opening_tag == token);
        }
        let is_kept = if is_tag { model.keeps_tags } else { *in_math };
        if is_kept { Retention::Permanent } else { Retention::Temporary }
    }

    /// Whether the context and the whole pool can take `token`, with the thoughts and the marker
    /// that it leads to. The other methods' needs are known in advance, and were checked at
    /// validation.
    pub(super) fn has_room_for(&self, token: u32, used: SpaceUsed) -> bool {
        let settings = &self.settings;
        if settings.method != LatentMethod::HybridCot {
            return true;
        }
        let mut new_rows = 1;
        if Some(token) == settings.model.start_token {
            new_rows += settings.steps + usize::from(settings.model.end_token.is_some());
        }
        // The token may go into either store, so it is counted in both.
        let pages = |slots: usize| slots.div_ceil(self.request.core_slots_per_page());
        let pages_needed = pages(used.permanent_slots + new_rows) + pages(used.temporary_slots + 1);
        used.positions + new_rows < self.max_model_len && pages_needed <= self.pool_pages
    }

    /// Refuses forced tokens that would run out of room. A reply that is drawn may end early for
    /// that reason, but a text that is to be scored must be scored whole.
    pub(super) fn check_forced_tokens_fit(&self) -> Result<(), Refusal> {
        let Request { prompt, forced, .. } = self.request.sampler.request();
        let model = &self.settings.model;
        let mut used = SpaceUsed {
            positions: prompt.len(),
            permanent_slots: prompt.len(),
            temporary_slots: 0,
        };
        let mut in_math = false;
        // The last token is never fed back.
        for &token in &forced[..forced.len().saturating_sub(1)] {
            if !self.has_room_for(token, used) {
                let reason = "with its latent steps, the completion does not fit in the context \
                              or in the KV pool";
                return Err(Refusal::TooLong { reason: reason.into() });
            }
            used.add_row(self.retention_of(token, &mut in_math));
            if Some(token) == model.start_token {
                used.positions += self.settings.steps;
                used.permanent_slots += self.settings.steps;
                used.temporary_slots = 0;
                if let Some(end_marker) = model.end_token {
                    used.add_row(self.retention_of(end_marker, &mut in_math));
                }
            }
        }
        Ok(())
    }
}
