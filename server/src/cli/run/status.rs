//! The text of the status line, which says how far a reply has come.

use std::time::Duration;

use gyre_engine::Request;

use crate::service::{ChoiceDelta, LanguageModel};

/// What is known of a reply in progress.
#[derive(Default)]
pub(super) struct ReplyProgress {
    prompt_tokens: usize,
    /// The core passes that it takes to reach the first token. `None` if the model has no prefill,
    /// and reads the prompt again in every step.
    prompt_passes: Option<u64>,
    /// The masks to reveal, if the reply is a single canvas.
    canvas_len: Option<usize>,
    /// A diffusion model's steps, and the tokens that they have revealed, in any order.
    steps: usize,
    revealed_tokens: usize,
    /// The tokens that are final, which is those with no mask to their left.
    committed_tokens: usize,
}

impl ReplyProgress {
    pub(super) fn new(model: &LanguageModel, request: &Request, prompt_tokens: usize) -> Self {
        let start = Self { prompt_tokens, ..Self::default() };
        if model.denoises_whole_canvas() {
            Self { canvas_len: model.only_canvas_len(request, prompt_tokens), ..start }
        } else {
            Self { prompt_passes: model.core_passes(request, prompt_tokens, Some(1)), ..start }
        }
    }

    pub(super) fn record(&mut self, delta: &ChoiceDelta) {
        self.steps += delta.steps.len();
        self.revealed_tokens += delta.steps.iter().map(|step| step.revealed.len()).sum::<usize>();
        self.committed_tokens += delta.tokens.len();
    }

    /// The status of a reply that has run `core_passes`, and has found `cached_tokens` of its
    /// prompt in the prefix cache.
    pub(super) fn describe(
        &self,
        core_passes: u64,
        cached_tokens: usize,
        elapsed: Duration,
    ) -> String {
        let Self { prompt_tokens, steps, revealed_tokens, committed_tokens, .. } = *self;
        let share_read = self.prompt_passes.map_or(1.0, |prompt_passes| {
            cached_tokens as f64 / prompt_tokens as f64 + core_passes as f64 / prompt_passes as f64
        });
        let stage = if steps > 0 {
            let total = self.canvas_len.map(|len| format!(" of {len}")).unwrap_or_default();
            format!("step {steps}, tokens revealed: {revealed_tokens}{total}")
        } else if committed_tokens == 0 && share_read < 1.0 {
            let percent = (100.0 * share_read).floor();
            format!("reading the prompt, {percent}% of {prompt_tokens} tokens")
        } else {
            "generating".to_owned()
        };
        let seconds = elapsed.as_secs();
        format!("[{}:{:02} {stage}]", seconds / 60, seconds % 60)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cached_tokens_count_as_read() {
        let progress =
            ReplyProgress { prompt_tokens: 1000, prompt_passes: Some(4000), ..Default::default() };
        let status = |passes, cached| progress.describe(passes, cached, Duration::from_secs(65));
        assert_eq!(status(0, 0), "[1:05 reading the prompt, 0% of 1000 tokens]");
        assert_eq!(status(1000, 500), "[1:05 reading the prompt, 75% of 1000 tokens]");
        assert_eq!(status(2000, 500), "[1:05 generating]");
    }
}
