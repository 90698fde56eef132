//! The text that a benchmark scores, and the windows that it is cut into.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use gyre_engine::{Engine, Request};
use serde_json::{Value, json};

use crate::text::Tokenizer;

/// Far more than text averages. It spares us tokenising the whole of a large file.
const BYTES_PER_TOKEN: usize = 64;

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
    /// What a report says was measured: `windows` of `size` tokens.
    pub(super) fn setting(
        &self,
        model: &str,
        engine: &Engine,
        windows: &[Window],
        size: usize,
    ) -> Value {
        json!({
            "model": model,
            "text": self.file.display().to_string(),
            "tokens": Window::scored(windows),
            "windows": windows.len(),
            "window": size,
            "prompt_tokens": self.prompt_tokens,
            "dtype": engine.capacity().dtype.to_string(),
        })
    }
}

/// The ids of a text's start: `count` or more, if it has them.
pub(super) fn first_ids(text: &str, tokenizer: &Tokenizer, count: usize) -> Result<Vec<u32>> {
    let start = &text[..text.floor_char_boundary(count.saturating_mul(BYTES_PER_TOKEN))];
    tokenizer.encode(start, false).map_err(|error| anyhow!(error))
}

pub(super) struct Window {
    pub(super) prompt: Vec<u32>,
    forced: Vec<u32>,
}

impl Window {
    /// A window for every `stride` ids, until `most` are scored or the ids end. Its prompt is
    /// `opening`, and then the first `prompt` of its ids.
    pub(super) fn cut(
        ids: &[u32],
        opening: &[u32],
        stride: usize,
        prompt: usize,
        mut most: usize,
    ) -> Vec<Self> {
        let windows = ids.chunks(stride).map_while(|ids| {
            let (start, rest) = ids.split_at_checked(prompt)?;
            let forced = rest[..rest.len().min(most)].to_vec();
            most -= forced.len();
            (!forced.is_empty()).then(|| Self { prompt: [opening, start].concat(), forced })
        });
        windows.collect()
    }

    /// The least that a model can be asked.
    pub(super) fn probe() -> Self {
        Self { prompt: vec![0], forced: vec![0] }
    }

    pub(super) fn scored(windows: &[Self]) -> usize {
        windows.iter().map(|window| window.forced.len()).sum()
    }

    pub(super) fn request(&self) -> Request {
        let mut request = Request::new(self.prompt.clone());
        request.forced.clone_from(&self.forced);
        request
    }
}
