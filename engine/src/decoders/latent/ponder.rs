//! PonderLM-2: every token is followed by its thoughts, and the last of them predicts the next
//! token.
//!
//! Both ways of feeding tokens return, for each token, the state that makes that prediction.

use super::sequence::{LatentInput, LatentSequence, Retention};
use crate::kv::DeviceState;

impl LatentSequence<'_> {
    /// Feeds tokens exactly, one after another. A token's input does not depend on the thought
    /// before it, so the two share a pass.
    pub(super) async fn ponder(&mut self, tokens: &[u32]) -> Vec<DeviceState> {
        let steps = self.decoder.settings.steps;
        if steps == 0 {
            return self.append_tokens(tokens).await;
        }
        self.thoughts.clear();
        let mut states = self.append_tokens(&tokens[..1]).await;
        for index in 0..tokens.len() {
            let next_token = tokens.get(index + 1).copied();
            for step in 1..=steps {
                // A thought's state takes the place of the state that it is made from.
                let source = states.remove(states.len() - 1);
                // Only the last token's thoughts lead to an output token, so only those are
                // reported.
                if next_token.is_none() {
                    let thought = self.logit_lens(&[&source]).await;
                    self.thoughts.extend(thought);
                }
                let mut inputs = vec![LatentInput::Thought(source.id)];
                if step == steps {
                    inputs.extend(next_token.map(LatentInput::Token));
                }
                states.extend(self.append(inputs).await);
            }
        }
        states
    }

    /// Feeds a whole prompt approximately, by Jacobi iteration. A *sweep* runs all tokens at once,
    /// with thoughts made from the outputs of the sweep before. The first sweeps each add one
    /// thought to every token, and the last sweep's entries stay in the cache.
    pub(super) async fn ponder_by_jacobi(&mut self, tokens: &[u32]) -> Vec<DeviceState> {
        let settings = &self.decoder.settings;
        let steps = settings.steps;
        if steps == 0 {
            return self.append_tokens(tokens).await;
        }
        // Both `states` and `kv_slots` hold each token's row, followed by those of its thoughts.
        let rows_per_token = steps + 1;
        let mut states = Vec::new();
        for _ in 0..tokens.len() * rows_per_token {
            self.push_slot(Retention::Permanent).await;
            states.push(self.context.allocate_state());
        }
        let growing_sweeps = 1..rows_per_token;
        let full_sweeps = std::iter::repeat_n(rows_per_token, settings.iterations + 1);
        for rows_in_sweep in growing_sweeps.chain(full_sweeps) {
            let mut rows = Vec::new();
            let mut visible_slots = Vec::new();
            for (position, &token) in tokens.iter().enumerate() {
                let first = position * rows_per_token;
                let token_states = &states[first..first + rows_in_sweep];
                let mut input = LatentInput::Token(token);
                for (state, &slot) in token_states.iter().zip(&self.kv_slots[first..]) {
                    visible_slots.push(slot);
                    rows.push(input.row(state, position, &visible_slots));
                    input = LatentInput::Thought(state.id);
                }
            }
            self.forward(rows, visible_slots).await;
        }
        self.next_position = tokens.len();
        self.latent_steps = (tokens.len() * steps) as u64;
        let last_token_states = &states[states.len() - rows_per_token..];
        let thought_sources: Vec<_> = last_token_states[..steps].iter().collect();
        self.thoughts = self.logit_lens(&thought_sources).await;
        // Keep the state of each token's last thought.
        states.into_iter().skip(steps).step_by(rows_per_token).collect()
    }
}
