//! What one setting of `depth` makes of a text.

use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use gyre_engine::{Compute, Depth, Engine, Exit, KvRule, Request};

use crate::cli::bench::forcing::Forced;
use crate::cli::bench::text::{Window, first_ids};
use crate::progress::Progress;
use crate::text::Tokenizer;

/// Windows of `size` tokens, until `most` are scored. Each begins as a prompt would, with the
/// tokenizer's opening tokens.
pub(super) fn windows(
    text: &str,
    tokenizer: &Tokenizer,
    size: usize,
    prompt: usize,
    most: usize,
) -> Result<Vec<Window>> {
    let encode = |special| tokenizer.encode("1", special).map_err(|error| anyhow!(error));
    let (mut opening, bare) = (encode(true)?, encode(false)?);
    opening.truncate(opening.iter().position(|id| bare.first() == Some(id)).unwrap_or(0));
    let stride = size.saturating_sub(opening.len());
    ensure!(prompt < stride, "a window of {size} tokens has none to score after its prompt");

    let ids = first_ids(text, tokenizer, most.div_ceil(stride - prompt).saturating_mul(stride))?;
    Ok(Window::cut(&ids, &opening, stride, prompt, most))
}

pub(super) fn request(window: &Window, depth: &Depth) -> Request {
    let mut request = window.request();
    request.max_tokens = Some(request.forced.len());
    request.ignore_eos = true;
    request.top_logprobs = 1;
    request.sampling.temperature = 0.0;
    // Loops that start from noise get the same noise in every row.
    request.sampling.seed = Some(0);
    // No row may find its prompts cached by another.
    request.cache_salt = rand::random::<u64>().to_string();
    request.depth = depth.clone();
    request
}

pub(super) struct Scores {
    pub(super) exit: Exit,
    pub(super) kv: KvRule,
    /// Each token's depth.
    pub(super) loops: Vec<u32>,
    /// The likeliest token at each position.
    favourites: Vec<Option<u32>>,
    pub(super) perplexity: f64,
    pub(super) kv_bytes_per_token: f64,
    pub(super) tokens_per_second: f64,
}

impl Scores {
    /// The share of positions at which both have the same favourite.
    pub(super) fn agreement(&self, other: &Self) -> f64 {
        let agreed = self.favourites.iter().zip(&other.favourites).filter(|(a, b)| a == b).count();
        agreed as f64 / self.favourites.len() as f64
    }
}

pub(super) fn score(
    engine: &Engine,
    windows: &[Window],
    depth: &Depth,
    progress: &Progress,
) -> Result<Scores> {
    let requests = windows.iter().map(|window| engine.prepare(request(window, depth)));
    let requests = requests.collect::<Result<Vec<_>, _>>()?;
    let start = Instant::now();
    let forced = Forced::run(engine, requests, progress)?;
    let Forced { tokens, spent } = &forced;
    let (seconds, count) = (start.elapsed().as_secs_f64(), tokens.len() as f64);

    let kv_bytes: u64 = spent.iter().map(|compute| compute.kv_bytes).sum();
    let prompts: usize = windows.iter().map(|window| window.prompt.len()).sum();
    let &Compute { exit, kv, .. } = spent.first().context("there is nothing to score")?;
    Ok(Scores {
        exit,
        kv,
        loops: tokens.iter().map(|token| token.loops).collect(),
        favourites: tokens.iter().map(|token| token.score.top.first().map(|top| top.0)).collect(),
        perplexity: forced.perplexity(),
        kv_bytes_per_token: kv_bytes as f64 / (prompts as f64 + count),
        tokens_per_second: count / seconds,
    })
}
