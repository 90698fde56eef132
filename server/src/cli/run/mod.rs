//! `gyre run`: generation in the terminal. Only the model's answer goes to standard output.

mod screen;
mod status;

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use clap::builder::BoolishValueParser;
use gyre_engine::{Depth, Diffusion, Effort, Exit, KvRule, Latent, Search};
use gyre_models::files::decode_text;
use serde_json::{Map, Value};
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;

use self::screen::{Screen, StatusSpan, Stream, show};
use self::status::ReplyProgress;
use super::load::LoadArgs;
use super::object;
use super::solve::{self, SearchArgs};
use super::word;
use crate::loader::{Command, EngineObserver, warn_if_slow};
use crate::service::{
    ChatMessage, ChoiceDelta, Conversation, GenerationRequest, LanguageModel, ModelKind, Prompt,
    PuzzleSolver, ReplyTotals, RequestParams, ServedModel, ServiceError, SolveParams, ThoughtTrace,
};

/// A base model seldom stops by itself.
const COMPLETION_TOKENS: usize = 256;
/// How often the status line is redrawn while the engine has nothing to report.
const STATUS_PERIOD: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub(crate) struct Run {
    #[command(flatten)]
    load: LoadArgs,

    /// The text to complete. Without it, each line of input is a turn of a chat. On a model that
    /// solves puzzles: a puzzle, or a file of them, which without it is the input
    #[arg(help_heading = None::<&str>)]
    prompt: Option<String>,

    #[command(flatten)]
    generation: GenerationArgs,

    #[command(flatten)]
    search: SearchArgs,
}

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Generation")]
struct GenerationArgs {
    /// Send PROMPT as a user's message, through the chat template
    #[arg(long, env = "GYRE_CHAT", value_parser = BoolishValueParser::new())]
    chat: bool,

    /// A system message to begin a chat with
    #[arg(long, env = "GYRE_SYSTEM", value_name = "TEXT")]
    system: Option<String>,

    /// Variables of the chat template, such as {"enable_thinking": false}; it implies --chat
    #[arg(long, env = "GYRE_CHAT_TEMPLATE_KWARGS", value_name = "JSON")]
    #[arg(value_parser = object::<Map<String, Value>>)]
    chat_template_kwargs: Option<Box<Map<String, Value>>>,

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
    #[arg(long, env = "GYRE_REASONING_EFFORT", value_name = "WORD", value_parser = word::<Effort>)]
    reasoning_effort: Option<Effort>,

    /// The most loops that a token may run
    #[arg(long, env = "GYRE_LOOPS", value_name = "N")]
    loops: Option<u32>,

    /// No token exits before this loop
    #[arg(long, env = "GYRE_MIN_LOOPS", value_name = "N")]
    min_loops: Option<u32>,

    /// The rule that lets a token exit early, such as gate or entropy
    #[arg(long, env = "GYRE_EXIT", value_name = "RULE", value_parser = word::<Exit>)]
    exit: Option<Exit>,

    /// The level at which a token exits; alone, it picks the model's own rule
    #[arg(long, env = "GYRE_THRESHOLD", allow_negative_numbers = true, value_name = "X")]
    threshold: Option<f32>,

    /// What stands in for the KV of skipped loops, such as last_exited or full
    #[arg(long, env = "GYRE_KV", value_name = "RULE", value_parser = word::<KvRule>)]
    kv: Option<KvRule>,

    /// A request's whole `depth` object, for the keys that have no flag
    #[arg(long, env = "GYRE_DEPTH", value_name = "JSON", value_parser = object::<Depth>)]
    depth: Option<Box<Depth>>,

    /// A request's `diffusion` object
    #[arg(long, env = "GYRE_DIFFUSION", value_name = "JSON", value_parser = object::<Diffusion>)]
    diffusion: Option<Box<Diffusion>>,

    /// A request's `latent` object, such as {"steps": 6}
    #[arg(long, env = "GYRE_LATENT", value_name = "JSON", value_parser = object::<Latent>)]
    latent: Option<Box<Latent>>,

    /// Show each of a latent model's thoughts as the tokens that it resembles, which are only a hint
    #[arg(long, env = "GYRE_TRACE", value_parser = BoolishValueParser::new())]
    trace: bool,
}

impl GenerationArgs {
    fn question(mut self, search: Search) -> Result<SolveParams> {
        let (seed, temperature) = (self.seed.take(), self.temperature.take());
        let diffusion = self.diffusion.take().map(|diffusion| *diffusion);
        ensure!(
            self == Self::default(),
            "of the flags for generation, a puzzle takes only --seed, --temperature and --diffusion"
        );
        Ok(SolveParams { search, diffusion, temperature, seed, ..SolveParams::default() })
    }

    fn params(self) -> RequestParams {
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

impl Run {
    pub(super) fn run(mut self) -> Result<()> {
        let (served, observer) = self.load.served()?;
        let search = self.search.search();
        let model = match (PuzzleSolver::from_served(&served), &served) {
            (Some(solver), _) => {
                let question = self.generation.question(search)?;
                return solve::run(solver, self.prompt.as_deref(), &question);
            }
            (None, ServedModel::Language(model)) if search == Search::default() => model.clone(),
            _ => bail!("the flags for solving need a model that solves puzzles"),
        };
        let system = self.generation.system.as_deref().map(ChatMessage::system);
        let template_kwargs = self.generation.chat_template_kwargs.take();
        let chat = self.generation.chat
            || system.is_some()
            || template_kwargs.is_some()
            || (self.prompt.is_none() && model.chat_template().is_some());
        let mut session = Session {
            runtime: Builder::new_current_thread().enable_time().build()?,
            model,
            observer,
            template_kwargs: *template_kwargs.unwrap_or_default(),
            params: self.generation.params(),
            opening: usize::from(system.is_some()),
            history: chat.then(|| system.into_iter().collect()),
        };
        session.warn_of_settings();
        match self.prompt {
            Some(prompt) => session.turn(&prompt),
            None => session.converse(),
        }
    }
}

struct Session {
    runtime: Runtime,
    model: Arc<LanguageModel>,
    observer: Arc<EngineObserver>,
    template_kwargs: Map<String, Value>,
    params: RequestParams,
    /// `None` completes each prompt as it is.
    history: Option<Vec<ChatMessage>>,
    /// Messages that were in the history before the first turn.
    opening: usize,
}

impl Session {
    /// Warns, before the first turn, of flags that do nothing and of replies that take minutes.
    fn warn_of_settings(&self) {
        // Without a template, the first turn of a chat fails and says why.
        if self.model.chat_template().is_some() {
            self.model.warn_of_unread_kwargs(&self.template_kwargs);
        }
        let prompt = match self.history {
            Some(_) => Prompt::Chat(Conversation::default()),
            None => Prompt::Text(String::new()),
        };
        let query = GenerationRequest {
            prompts: vec![prompt],
            params: self.params.clone(),
            ..GenerationRequest::default()
        };
        warn_if_slow(&self.model, &self.observer, &query, Command::Run);
    }

    fn converse(&mut self) -> Result<()> {
        let interactive = io::stdin().is_terminal();
        if self.history.is_none() {
            writeln!(io::stderr(), "This model has no chat template, so it completes each line.")?;
        }
        loop {
            if interactive {
                write!(io::stderr(), "> ")?;
            }
            let Some(text) = next_input()? else { return Ok(()) };
            for line in text.split(['\n', '\r']).filter(|line| !line.trim().is_empty()) {
                match self.turn_that_fits(line) {
                    // A refused turn need not cost a person their conversation.
                    Err(error) if interactive && error.is::<ServiceError>() => {
                        show(Stream::Stderr, &format!("error: {error}\n"))?;
                    }
                    outcome => outcome?,
                }
            }
        }
    }

    /// Forgets the oldest exchanges if the context is full, unless that does not help.
    fn turn_that_fits(&mut self, text: &str) -> Result<()> {
        let whole = self.history.clone();
        loop {
            let outcome = self.turn(text);
            let too_long = outcome.as_ref().is_err_and(|error| {
                matches!(error.downcast_ref(), Some(ServiceError::TooLong { .. }))
            });
            match &mut self.history {
                Some(history) if too_long && history.len() >= self.opening + 2 => {
                    history.drain(self.opening..self.opening + 2);
                }
                _ if outcome.is_err() => {
                    self.history = whole;
                    return outcome;
                }
                // The turn itself has added an exchange.
                Some(history)
                    if whole.as_ref().is_some_and(|whole| history.len() <= whole.len()) =>
                {
                    let note = "The context was full, so the oldest exchanges are forgotten.";
                    return Ok(writeln!(io::stderr(), "{note}")?);
                }
                _ => return outcome,
            }
        }
    }

    fn turn(&mut self, text: &str) -> Result<()> {
        let mut params = self.params.clone();
        let prompt = if let Some(history) = &self.history {
            let messages = history.iter().cloned().chain([ChatMessage::user(text)]).collect();
            let chat_template_kwargs = self.template_kwargs.clone();
            Prompt::Chat(Conversation { messages, chat_template_kwargs, ..Conversation::default() })
        } else {
            let prompt = Prompt::Text(text.to_owned());
            let used = self.model.tokenize(&prompt, &params)?.len();
            let room = self.model.usable_context().saturating_sub(used);
            if self.runs_to_end_token(used)? {
                params.max_tokens.get_or_insert(room.clamp(1, COMPLETION_TOKENS));
            }
            prompt
        };
        let mut query =
            GenerationRequest { prompts: vec![prompt], params, ..GenerationRequest::default() };
        // Thoughts take room too; where they leave too little, the answer gets what there is.
        if self.model.engine.info().latent.is_some() && self.model.validate(&query).is_err() {
            query.params.max_tokens = self.params.max_tokens;
        }
        let answer = self.generate(query)?;
        if let Some(history) = &mut self.history {
            history.extend([ChatMessage::user(text), ChatMessage::assistant(&answer)]);
        }
        Ok(())
    }

    /// Whether a completion without `max_tokens` would go on until an end token, rather than fill a
    /// canvas of the family's usual length.
    fn runs_to_end_token(&self, prompt_tokens: usize) -> Result<bool> {
        let Some(canvas) = self.model.engine.info().diffusion else { return Ok(true) };
        let query =
            GenerationRequest { params: self.params.clone(), ..GenerationRequest::default() };
        let request = self.model.engine_request(&query)?;
        let is_one_canvas = self.model.denoises_whole_canvas()
            && self.model.only_canvas_len(&request, prompt_tokens.max(1)).is_some();
        // A model whose canvas has a closing token cannot end a text itself.
        Ok(!is_one_canvas && canvas.closing.is_none())
    }

    fn generate(&self, mut query: GenerationRequest) -> Result<String> {
        let span = if self.model.denoises_whole_canvas() {
            StatusSpan::WholeReply
        } else {
            StatusSpan::UntilFirstText
        };
        let mut screen = Screen::new(span);
        query.report_steps = screen.shows_status() && self.model.engine.info().diffusion.is_some();
        let mut job = self.model.validate(&query);
        // A search over beams has no single order of steps to report.
        if query.report_steps && job.is_err() {
            query.report_steps = false;
            job = self.model.validate(&query);
        }

        let (start, core_rows_before) = (Instant::now(), self.observer.core_rows());
        let mut reply = self.model.start(job?)?;
        let prompt_tokens = reply.totals().prompt_tokens;
        let mut progress =
            ReplyProgress::new(&self.model, &self.model.engine_request(&query)?, prompt_tokens);
        let mut answer = String::new();
        screen.set_status(&progress.describe(0, 0, Duration::ZERO));
        loop {
            let next = self.runtime.block_on(async { timeout(STATUS_PERIOD, reply.next()).await });
            let delta = match next {
                Ok(Some(Ok(delta))) => delta,
                Err(_timed_out) => ChoiceDelta::default(),
                Ok(Some(Err(error))) => {
                    screen.end_status()?;
                    return Err(error.into());
                }
                Ok(None) => break,
            };
            progress.count(&delta);
            for thought in delta.tokens.iter().flat_map(|token| &token.thoughts).flatten() {
                screen.print(Stream::Stderr, &hint(thought))?;
            }
            screen.print(Stream::Stderr, &delta.reasoning)?;
            screen.print(Stream::Stdout, &delta.text)?;
            answer += &delta.text;

            let core_passes = self.observer.core_rows() - core_rows_before;
            let cached_tokens = reply.cached_tokens_so_far();
            screen.set_status(&progress.describe(core_passes, cached_tokens, start.elapsed()));
        }
        screen.end_status()?;
        show(Stream::Stdout, "\n")?;
        writeln!(io::stderr(), "{}", summary(reply.totals(), start.elapsed().as_secs_f64()))?;
        Ok(answer)
    }
}

/// The next line of standard input; or all of it in UTF-16, where no one byte ends a line.
fn next_input() -> Result<Option<String>> {
    let (mut input, mut bytes) = (io::stdin().lock(), Vec::new());
    if input.read_until(b'\n', &mut bytes)? == 0 {
        return Ok(None);
    }
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..] = bytes[..] {
        input.read_to_end(&mut bytes)?;
    }
    Ok(Some(decode_text(Path::new("standard input"), &bytes)?))
}

fn hint(thought: &ThoughtTrace) -> String {
    let tokens =
        thought.hint.iter().map(|hint| format!("{:?} {:.2}", hint.token, hint.probability));
    format!("[thought, read as {}]\n", tokens.collect::<Vec<_>>().join(", "))
}

fn summary(totals: &ReplyTotals, seconds: f64) -> String {
    let tokens = totals.completion_tokens;
    let rate = tokens as f64 / seconds;
    let loops = totals.compute.and_then(|spent| spent.mean_loops).unwrap_or(0.0);
    let spent = match totals.compute.and_then(|spent| spent.latent_steps) {
        Some(steps) => format!("{steps} latent steps"),
        None => format!("mean loops {loops:.2}"),
    };
    format!("[{tokens} tokens, {rate:.1} tokens/s, {spent}]")
}
