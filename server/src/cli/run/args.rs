//! The flags of `gyre run` that stand for the fields of a request.

use anyhow::{Result, ensure};
use clap::builder::BoolishValueParser;
use gyre_engine::{Depth, Diffusion, Effort, Exit, KvRule, Latent, Search};
use serde_json::{Map, Value};

use crate::cli::{parse_enum, parse_json};
use crate::service::{RequestParams, SolveParams};

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Generation")]
pub(super) struct GenerationArgs {
    /// Send PROMPT as a user's message, through the chat template
    #[arg(long, env = "GYRE_CHAT", value_parser = BoolishValueParser::new())]
    pub(super) chat: bool,

    /// A system message to begin a chat with
    #[arg(long, env = "GYRE_SYSTEM", value_name = "TEXT")]
    pub(super) system: Option<String>,

    /// Variables of the chat template, such as {"enable_thinking": false}; it implies --chat
    #[arg(long, env = "GYRE_CHAT_TEMPLATE_KWARGS", value_name = "JSON")]
    #[arg(value_parser = parse_json::<Map<String, Value>>)]
    pub(super) chat_template_kwargs: Option<Box<Map<String, Value>>>,

    /// The most tokens to generate [default: 256; in a chat, what the context leaves; on a
    /// full-attention diffusion model, its usual canvas]
    #[arg(long, env = "GYRE_MAX_TOKENS", value_name = "N")]
    max_tokens: Option<usize>,

    /// From 0 (greedy) to 2 [default: the checkpoint's or its family's, or else 1]
    #[arg(long, env = "GYRE_TEMPERATURE", value_name = "X")]
    temperature: Option<f32>,

    /// Draw from the fewest tokens whose probabilities add up to this
    #[arg(long, env = "GYRE_TOP_P", value_name = "X")]
    top_p: Option<f32>,

    /// Draw from this many of the likeliest tokens
    #[arg(long, env = "GYRE_TOP_K", value_name = "N")]
    top_k: Option<u32>,

    /// Drop tokens that are less likely than this share of the likeliest
    #[arg(long, env = "GYRE_MIN_P", value_name = "X")]
    min_p: Option<f32>,

    /// Discourage tokens that have appeared; 1 is off
    #[arg(long, env = "GYRE_REPETITION_PENALTY", value_name = "X")]
    repetition_penalty: Option<f32>,

    /// Makes sampling repeatable
    #[arg(long, env = "GYRE_SEED", value_name = "N")]
    seed: Option<u64>,

    /// End before this text; may be repeated
    #[arg(long, env = "GYRE_STOP", value_name = "TEXT")]
    stop: Vec<String>,

    /// none, minimal, low, medium or high
    #[arg(long, env = "GYRE_REASONING_EFFORT", value_name = "WORD")]
    #[arg(value_parser = parse_enum::<Effort>)]
    reasoning_effort: Option<Effort>,

    /// The most loops that a token may run
    #[arg(long, env = "GYRE_LOOPS", value_name = "N")]
    loops: Option<u32>,

    /// No token exits before this loop
    #[arg(long, env = "GYRE_MIN_LOOPS", value_name = "N")]
    min_loops: Option<u32>,

    /// The rule that lets a token exit early, such as gate or entropy
    #[arg(long, env = "GYRE_EXIT", value_name = "RULE", value_parser = parse_enum::<Exit>)]
    exit: Option<Exit>,

    /// The level at which a token exits; alone, it picks the model's own rule
    #[arg(long, env = "GYRE_THRESHOLD", allow_negative_numbers = true, value_name = "X")]
    threshold: Option<f32>,

    /// What stands in for the KV of skipped loops, such as last_exited or full
    #[arg(long, env = "GYRE_KV", value_name = "RULE", value_parser = parse_enum::<KvRule>)]
    kv: Option<KvRule>,

    /// A request's whole `depth` object, for the keys that have no flag
    #[arg(long, env = "GYRE_DEPTH", value_name = "JSON", value_parser = parse_json::<Depth>)]
    depth: Option<Box<Depth>>,

    /// A request's `diffusion` object
    #[arg(long, env = "GYRE_DIFFUSION", value_name = "JSON")]
    #[arg(value_parser = parse_json::<Diffusion>)]
    diffusion: Option<Box<Diffusion>>,

    /// A request's `latent` object, such as {"steps": 6}
    #[arg(long, env = "GYRE_LATENT", value_name = "JSON", value_parser = parse_json::<Latent>)]
    latent: Option<Box<Latent>>,

    /// Show each of a latent model's thoughts as the tokens that it resembles, which are only
    /// a hint
    #[arg(long, env = "GYRE_TRACE", value_parser = BoolishValueParser::new())]
    trace: bool,
}

impl GenerationArgs {
    /// The parameters for solving a puzzle. A flag that only applies to text is an error.
    pub(super) fn into_solve_params(mut self, search: Search) -> Result<SolveParams> {
        let seed = self.seed.take();
        let temperature = self.temperature.take();
        let diffusion = self.diffusion.take().map(|diffusion| *diffusion);
        ensure!(
            self == Self::default(),
            "of the flags for generation, a puzzle takes only --seed, --temperature and --diffusion"
        );
        Ok(SolveParams { search, diffusion, temperature, seed, ..SolveParams::default() })
    }

    /// The parameters for generating text. A flag such as `--loops` overrides its key in `--depth`.
    pub(super) fn into_request_params(self) -> RequestParams {
        let mut depth = *self.depth.unwrap_or_default();
        depth.loops = self.loops.or(depth.loops);
        depth.min_loops = self.min_loops.or(depth.min_loops);
        depth.exit = self.exit.or(depth.exit);
        depth.threshold = self.threshold.or(depth.threshold);
        depth.kv = self.kv.or(depth.kv);
        RequestParams {
            max_tokens: self.max_tokens,
            temperature: self.temperature,
            top_p: self.top_p,
            top_k: self.top_k.map(i64::from),
            min_p: self.min_p,
            repetition_penalty: self.repetition_penalty,
            seed: self.seed.map(Into::into),
            stop: self.stop,
            reasoning_effort: self.reasoning_effort,
            depth,
            diffusion: self.diffusion.map(|diffusion| *diffusion),
            latent: self.latent.map(|latent| *latent),
            trace: self.trace,
            ..RequestParams::default()
        }
    }
}
