//! The text that a benchmark scores, and the windows that it is cut into.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use gyre_engine::{Engine, Request};
use serde_json::{Value, json};

use crate::text::Tokenizer;

/// A generous bound on the mean bytes per token. It says how much of a file is sure to hold enough
/// tokens, so that a large file need not be tokenised whole.
const MAX_BYTES_PER_TOKEN: usize = 64;

#[derive(clap::Args)]
pub(super) struct TextArgs {
    /// The text to score; it should resemble what the model will be asked to write
    #[arg(id = "text", long, env = "GYRE_TEXT", value_name = "FILE")]
    pub(super) file: PathBuf,

    /// The most tokens to score, from the start of the text
    #[arg(long, env = "GYRE_MAX_TOKENS", value_name = "N", default_value = "1024")]
    pub(super) max_tokens: NonZeroUsize,

    /// Tokens in each of the sequences that the text is cut into, which all run at once
    #[arg(long, env = "GYRE_WINDOW", value_name = "N", default_value = "128")]
    pub(super) window: NonZeroUsize,

    /// The first tokens of a window are its prompt: they run at full depth, and are not scored
    #[arg(long, env = "GYRE_PROMPT_TOKENS", value_name = "N", default_value = "8")]
    pub(super) prompt_tokens: NonZeroUsize,
}

impl TextArgs {
    /// Describes what was measured, for a report's JSON.
    pub(super) fn report_metadata(
        &self,
        model: &str,
        engine: &Engine,
        windows: &[TextWindow],
        window_len: usize,
    ) -> Value {
        json!({
            "model": model,
            "text": self.file.display().to_string(),
            "tokens": TextWindow::num_scored_tokens(windows),
            "windows": windows.len(),
            "window": window_len,
            "prompt_tokens": self.prompt_tokens,
            "dtype": engine.capacity().dtype.to_string(),
        })
    }
}

/// Tokenises enough of the start of `text` to give at least `count` ids, or else all of it.
pub(super) fn tokenize_start(text: &str, tokenizer: &Tokenizer, count: usize) -> Result<Vec<u32>> {
    let start = &text[..text.floor_char_boundary(count.saturating_mul(MAX_BYTES_PER_TOKEN))];
    tokenizer.encode(start, false).map_err(|error| anyhow!(error))
}

/// A stretch of the text that is scored as one sequence.
pub(super) struct TextWindow {
    pub(super) prompt: Vec<u32>,
    /// The tokens after the prompt, which are teacher-forced and scored.
    forced: Vec<u32>,
}

impl TextWindow {
    /// Cuts `ids` into a window for every `stride` of them, until `max_scored` tokens are scored or
    /// the ids end. A window's prompt is `opening`, and then the first `prompt_len` of its ids.
    pub(super) fn cut(
        ids: &[u32],
        opening: &[u32],
        stride: usize,
        prompt_len: usize,
        max_scored: usize,
    ) -> Vec<Self> {
        let mut windows = Vec::new();
        let mut left_to_score = max_scored;
        for window_ids in ids.chunks(stride) {
            let Some((prompt, rest)) = window_ids.split_at_checked(prompt_len) else { break };
            let forced = rest[..rest.len().min(left_to_score)].to_vec();
            if forced.is_empty() {
                break;
            }
            left_to_score -= forced.len();
            windows.push(Self { prompt: [opening, prompt].concat(), forced });
        }
        windows
    }

    /// The smallest possible window, for finding out whether the engine accepts a setting.
    pub(super) fn minimal() -> Self {
        Self { prompt: vec![0], forced: vec![0] }
    }

    pub(super) fn num_scored_tokens(windows: &[Self]) -> usize {
        windows.iter().map(|window| window.forced.len()).sum()
    }

    pub(super) fn request(&self) -> Request {
        let mut request = Request::new(self.prompt.clone());
        request.forced.clone_from(&self.forced);
        request
    }
}
