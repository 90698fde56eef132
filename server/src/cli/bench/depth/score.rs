//! Scores a text under one setting of `depth`.

use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use gyre_engine::{Compute, Depth, Engine, Exit, KvRule, Request};

use crate::cli::bench::forcing::ForcedRun;
use crate::cli::bench::text::{TextWindow, tokenize_start};
use crate::progress::Progress;
use crate::text::Tokenizer;

/// Cuts `text` into windows of `window_len` tokens, until `max_scored` tokens are scored. Each
/// window begins as a real prompt would, with the tokenizer's opening tokens.
pub(super) fn cut_windows(
    text: &str,
    tokenizer: &Tokenizer,
    window_len: usize,
    prompt_len: usize,
    max_scored: usize,
) -> Result<Vec<TextWindow>> {
    let opening = opening_tokens(tokenizer)?;
    let stride = window_len.saturating_sub(opening.len());
    ensure!(
        prompt_len < stride,
        "a window of {window_len} tokens has none to score after its prompt"
    );

    let num_windows = max_scored.div_ceil(stride - prompt_len);
    let ids = tokenize_start(text, tokenizer, num_windows.saturating_mul(stride))?;
    Ok(TextWindow::cut(&ids, &opening, stride, prompt_len, max_scored))
}

/// The special tokens, such as BOS, that the tokenizer puts in front of a text. They are found by
/// encoding a sample with and without special tokens.
fn opening_tokens(tokenizer: &Tokenizer) -> Result<Vec<u32>> {
    let encode_sample = |add_special_tokens| {
        tokenizer.encode("1", add_special_tokens).map_err(|error| anyhow!(error))
    };
    let mut with_special = encode_sample(true)?;
    let bare = encode_sample(false)?;
    let sample_start = with_special.iter().position(|id| bare.first() == Some(id));
    with_special.truncate(sample_start.unwrap_or(0));
    Ok(with_special)
}

pub(super) fn scoring_request(window: &TextWindow, depth: &Depth) -> Request {
    let mut request = window.request();
    request.max_tokens = Some(request.forced.len());
    request.ignore_eos = true;
    request.top_logprobs = 1;
    request.sampling.temperature = 0.0;
    // With a fixed seed, a model whose loops start from noise gets the same noise in each setting.
    request.sampling.seed = Some(0);
    // A random salt keeps one setting from running faster on prompts that another has cached.
    request.cache_salt = rand::random::<u64>().to_string();
    request.depth = depth.clone();
    request
}

pub(super) struct SettingScores {
    pub(super) exit: Exit,
    pub(super) kv: KvRule,
    /// Each token's depth.
    pub(super) loops: Vec<u32>,
    /// The likeliest token at each position.
    top_tokens: Vec<Option<u32>>,
    pub(super) perplexity: f64,
    pub(super) kv_bytes_per_token: f64,
    pub(super) tokens_per_second: f64,
}

impl SettingScores {
    /// The share of positions at which this run and `other` have the same likeliest token.
    pub(super) fn agreement(&self, other: &Self) -> f64 {
        let agreed = self.top_tokens.iter().zip(&other.top_tokens).filter(|(a, b)| a == b).count();
        agreed as f64 / self.top_tokens.len() as f64
    }
}

pub(super) fn score(
    engine: &Engine,
    windows: &[TextWindow],
    depth: &Depth,
    progress: &Progress,
) -> Result<SettingScores> {
    let requests = windows.iter().map(|window| engine.prepare(scoring_request(window, depth)));
    let requests = requests.collect::<Result<Vec<_>, _>>()?;
    let start = Instant::now();
    let forced = ForcedRun::run(engine, requests, progress)?;
    let ForcedRun { tokens, compute } = &forced;
    let seconds = start.elapsed().as_secs_f64();
    let num_scored = tokens.len() as f64;

    let kv_bytes: u64 = compute.iter().map(|compute| compute.kv_bytes).sum();
    let num_prompt_tokens: usize = windows.iter().map(|window| window.prompt.len()).sum();
    let &Compute { exit, kv, .. } = compute.first().context("there is nothing to score")?;
    Ok(SettingScores {
        exit,
        kv,
        loops: tokens.iter().map(|token| token.loops).collect(),
        top_tokens: tokens.iter().map(|token| token.score.top.first().map(|top| top.0)).collect(),
        perplexity: forced.perplexity(),
        kv_bytes_per_token: kv_bytes as f64 / (num_prompt_tokens as f64 + num_scored),
        tokens_per_second: num_scored / seconds,
    })
}
