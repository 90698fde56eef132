//! PonderLM-2: every token is followed by its thoughts, and the last of them predicts the next one.
//!
//! Both ways of feeding tokens return, for each, the state that makes that prediction.

use super::sequence::{Input, Sequence};
use crate::kv::DeviceState;

impl Sequence<'_> {
    /// Token by token. A token does not wait for the output of the thought before it, so the two
    /// share a pass.
    pub(super) async fn ponder(&mut self, tokens: &[u32]) -> Vec<DeviceState> {
        let steps = self.plan.rules.steps;
        if steps == 0 {
            return self.feed(tokens).await;
        }
        self.thoughts.clear();
        let mut states = self.feed(&tokens[..1]).await;
        for next in tokens[1..].iter().copied().map(Some).chain([None]) {
            for step in 1..=steps {
                let source = states.remove(states.len() - 1);
                if next.is_none() {
                    let thought = self.glimpse(&[&source]).await;
                    self.thoughts.extend(thought);
                }
                let token = next.filter(|_| step == steps).map(Input::Token);
                let inputs = [Input::Thought(source.id)].into_iter().chain(token);
                states.extend(self.append(inputs).await);
            }
        }
        states
    }

    /// A whole prompt by Jacobi iteration. A sweep runs every token with its thoughts as the sweep
    /// before left them. The first sweeps each add a thought, and the last one's entries stay.
    pub(super) async fn ponder_at_once(&mut self, tokens: &[u32]) -> Vec<DeviceState> {
        let (steps, iterations) = (self.plan.rules.steps, self.plan.rules.iterations);
        if steps == 0 {
            return self.feed(tokens).await;
        }
        let full = steps + 1;
        let mut states = Vec::new();
        for _ in 0..tokens.len() * full {
            self.open(true).await;
            states.push(self.context.allocate_state());
        }
        for width in (1..full).chain(std::iter::repeat_n(full, iterations + 1)) {
            let (mut rows, mut keys) = (Vec::new(), Vec::new());
            for (position, &token) in tokens.iter().enumerate() {
                let mut input = Input::Token(token);
                let first = position * full;
                for (state, &slot) in states[first..first + width].iter().zip(&self.keys[first..]) {
                    keys.push(slot);
                    rows.push(input.row(state, position, &keys));
                    input = Input::Thought(state.id);
                }
            }
            self.run(rows, keys).await;
        }
        (self.position, self.steps) = (tokens.len(), (tokens.len() * steps) as u64);
        let last_token: Vec<_> = states[states.len() - full..].iter().take(steps).collect();
        self.thoughts = self.glimpse(&last_token).await;
        states.into_iter().skip(steps).step_by(full).collect()
    }
}
