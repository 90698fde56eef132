//! `gyre run`: generation in the terminal. Only the model's answer goes to standard output.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use clap::builder::BoolishValueParser;
use gyre_engine::{Depth, Diffusion, Effort, Exit, KvRule, Latent, Search};
use gyre_models::files::{decode_text, is_unprintable};
use tokio::runtime::{Builder, Runtime};

use super::load::LoadArgs;
use super::object;
use super::solve::{self, SearchArgs};
use super::word;
use crate::service::{
    Conversation, Error, Kind, Message, Model, Params, Prompt, Query, Question, Served, Solver,
    Thought, Totals,
};

/// A base model seldom stops by itself.
const COMPLETION_TOKENS: usize = 256;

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

    /// The most tokens to generate [default: 256; in a chat, what the context leaves; on a
    /// diffusion model, its usual canvas]
    #[arg(long, env = "GYRE_MAX_TOKENS", value_name = "N")]
    max_tokens: Option<usize>,

    /// From 0 (greedy) to 2 [default: the checkpoint's, or 1]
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
    fn question(mut self, search: Search) -> Result<Question> {
        let (seed, temperature) = (self.seed.take(), self.temperature.take());
        let diffusion = self.diffusion.take().map(|diffusion| *diffusion);
        ensure!(
            self == Self::default(),
            "of the flags for generation, a puzzle takes only --seed, --temperature and --diffusion"
        );
        Ok(Question { search, diffusion, temperature, seed, ..Question::default() })
    }

    fn params(self) -> Params {
        let mut depth = *self.depth.unwrap_or_default();
        depth.loops = self.loops.or(depth.loops);
        depth.min_loops = self.min_loops.or(depth.min_loops);
        depth.exit = self.exit.or(depth.exit);
        depth.threshold = self.threshold.or(depth.threshold);
        depth.kv = self.kv.or(depth.kv);
        Params {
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
            ..Params::default()
        }
    }
}

impl Run {
    pub(super) fn run(self) -> Result<()> {
        let (served, search) = (self.load.served()?, self.search.search());
        let model = match (Solver::of(&served), &served) {
            (Some(solver), _) => {
                let question = self.generation.question(search)?;
                return solve::run(solver, self.prompt.as_deref(), &question);
            }
            (None, Served::Language(model)) if search == Search::default() => model.clone(),
            _ => bail!("the flags for solving need a model that solves puzzles"),
        };
        let system = self.generation.system.as_deref().map(Message::system);
        let chat = self.generation.chat
            || system.is_some()
            || (self.prompt.is_none() && model.chat_template().is_some());
        let mut session = Session {
            runtime: Builder::new_current_thread().build()?,
            model,
            params: self.generation.params(),
            opening: usize::from(system.is_some()),
            history: chat.then(|| system.into_iter().collect()),
        };
        match self.prompt {
            Some(prompt) => session.turn(&prompt),
            None => session.converse(),
        }
    }
}

struct Session {
    runtime: Runtime,
    model: Arc<Model>,
    params: Params,
    /// `None` completes each prompt as it is.
    history: Option<Vec<Message>>,
    /// Messages that were in the history before the first turn.
    opening: usize,
}

impl Session {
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
                    Err(error) if interactive && error.is::<Error>() => {
                        show(io::stderr(), &format!("error: {error}\n"))?;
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
            let too_long = outcome
                .as_ref()
                .is_err_and(|error| matches!(error.downcast_ref(), Some(Error::TooLong { .. })));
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
            let messages = history.iter().cloned().chain([Message::user(text)]).collect();
            Prompt::Chat(Conversation { messages, ..Conversation::default() })
        } else {
            let prompt = Prompt::Text(text.to_owned());
            let used = self.model.tokenize(&prompt, &params)?.len();
            let room = self.model.engine.capacity().max_model_len.saturating_sub(used);
            if self.model.engine.info().diffusion.is_none() {
                params.max_tokens.get_or_insert(room.clamp(1, COMPLETION_TOKENS));
            }
            prompt
        };
        let mut query = Query { prompts: vec![prompt], params, ..Query::default() };
        // Thoughts take room too; where they leave too little, the answer gets what there is.
        if self.model.engine.info().latent.is_some() && self.model.validate(&query).is_err() {
            query.params.max_tokens = self.params.max_tokens;
        }
        let answer = self.generate(&query)?;
        if let Some(history) = &mut self.history {
            history.extend([Message::user(text), Message::assistant(&answer)]);
        }
        Ok(())
    }

    fn generate(&self, query: &Query) -> Result<String> {
        let start = Instant::now();
        let mut reply = self.model.start(self.model.validate(query)?)?;
        let mut answer = String::new();
        while let Some(delta) = self.runtime.block_on(reply.next()).transpose()? {
            for thought in delta.tokens.iter().flat_map(|token| &token.thoughts).flatten() {
                show(io::stderr(), &hint(thought))?;
            }
            show(io::stderr(), &delta.reasoning)?;
            show(io::stdout(), &delta.text)?;
            answer += &delta.text;
        }
        show(io::stdout(), "\n")?;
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

/// A terminal would obey the control characters that a model writes, so it gets none.
fn show(mut out: impl Write + IsTerminal, text: &str) -> io::Result<()> {
    let terminal = out.is_terminal();
    let unsafe_char = |char: char| terminal && is_unprintable(char) && !"\n\t".contains(char);
    out.write_all(text.replace(unsafe_char, "\u{fffd}").as_bytes())?;
    out.flush()
}

fn hint(thought: &Thought) -> String {
    let tokens =
        thought.hint.iter().map(|hint| format!("{:?} {:.2}", hint.token, hint.probability));
    format!("[thought, read as {}]\n", tokens.collect::<Vec<_>>().join(", "))
}

fn summary(totals: &Totals, seconds: f64) -> String {
    let tokens = totals.completion_tokens;
    let rate = tokens as f64 / seconds;
    let loops = totals.spent.and_then(|spent| spent.mean_loops).unwrap_or(0.0);
    let spent = match totals.spent.and_then(|spent| spent.latent_steps) {
        Some(steps) => format!("{steps} latent steps"),
        None => format!("mean loops {loops:.2}"),
    };
    format!("[{tokens} tokens, {rate:.1} tokens/s, {spent}]")
}
