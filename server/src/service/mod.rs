//! The served models, as every face (HTTP, gRPC, the terminal) sees them.
//!
//! A face finds a model in the [`Host`], and writes a [`Query`]. [`Model::validate`] turns it into a job, the only thing that can
//! reach the engine, and [`Model::start`] turns that into a [`Reply`]: a stream of [`Delta`]s. A
//! reply that is not streamed is those deltas joined, so the two cannot differ.

mod chat;
mod choice;
mod error;
mod form;
mod host;
mod infill;
mod instance;
mod job;
mod latent;
mod params;
mod reply;
mod solve;
mod structured;
mod tools;
mod turn;
mod vote;

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use gyre_engine::Request;

pub(crate) use chat::{Conversation, Message};
pub(crate) use error::Error;
pub(crate) use host::{Host, InProgress, Kind, Served};
pub(crate) use infill::{Infill, Part};
pub(crate) use instance::{Instance, Limits};
pub(crate) use job::{Prompt, Query};
pub(crate) use latent::Thought;
pub(crate) use params::{MAX_LOGPROBS, Params, object, seed, within};
pub(crate) use reply::{Delta, Piece, Reply, Spent, ToolCall, Totals};
pub(crate) use solve::{Answer, Attempt, Frame, Grid, Question, Solver, Update, grid};
pub(crate) use structured::StructuredOutputs;
pub(crate) use turn::Turn;
pub(crate) use vote::Vote;

use crate::grammar::Compiler;
use crate::text::{ChatTemplate, Tokenizer, read_or_default};
use chat::Chat;
use latent::Questions;
use params::SamplingDefaults;

/// The text side of a checkpoint. It is quick to read, so its faults show before weights load.
pub(crate) struct Frontend {
    tokenizer: Tokenizer,
    template: Option<ChatTemplate>,
    /// The template is the checkpoint's, not the operator's.
    is_own: bool,
    defaults: SamplingDefaults,
}

impl Frontend {
    /// `template` replaces the checkpoint's chat template.
    pub(crate) fn read(folder: &Path, template: Option<&str>) -> anyhow::Result<Self> {
        Ok(Self {
            tokenizer: Tokenizer::read(folder)?,
            template: match template {
                Some(argument) => Some(ChatTemplate::from_argument(argument)?),
                None => ChatTemplate::read(folder)?,
            },
            is_own: template.is_none(),
            defaults: read_or_default(&folder.join("generation_config.json"))?,
        })
    }
}

/// A language model: an instance with text on both sides of it.
pub(crate) struct Model {
    instance: Arc<Instance>,
    /// The same model, if it also solves puzzles.
    solver: Option<Arc<Solver>>,
    pub(crate) tokenizer: Tokenizer,
    chat: Option<Chat>,
    questions: Option<Questions>,
    compiler: Compiler,
    defaults: SamplingDefaults,
}

impl Deref for Model {
    type Target = Instance;

    fn deref(&self) -> &Instance {
        &self.instance
    }
}

impl Model {
    pub(crate) fn new(instance: Arc<Instance>, frontend: Frontend) -> anyhow::Result<Self> {
        let (engine, Frontend { tokenizer, mut template, is_own, mut defaults }) =
            (&instance.engine, frontend);
        let questions = Questions::of(engine.info(), &tokenizer, is_own)?;
        if let Some(questions) = &questions {
            defaults = questions.sampling();
            template = if is_own { Some(Questions::chat_template()?) } else { template };
        }
        // A bad default is the checkpoint's fault, and must not be blamed on every request.
        let mut plain = Request::new(vec![0]);
        plain.max_tokens = Some(0);
        plain.sampling = Params::default().sampling(&defaults)?;
        engine.prepare(plain).context("the model's default settings")?;

        let mut chat = template.map(|template| Chat::new(template, &tokenizer));
        // These keep Qwen's template, but were trained with its think block left empty.
        if let Some(chat) = chat.as_mut().filter(|_| engine.info().family.starts_with("a2d")) {
            chat.preset("enable_thinking", false.into());
        }
        let compiler = Compiler::of(engine.info());
        Ok(Self {
            solver: Solver::new(&instance),
            instance,
            tokenizer,
            chat,
            questions,
            compiler,
            defaults,
        })
    }

    /// Whether its checkpoint names a temperature to sample at.
    pub(crate) fn has_temperature(&self) -> bool {
        self.defaults.temperature.is_some()
    }

    pub(crate) fn chat_template(&self) -> Option<&str> {
        self.chat.as_ref().map(|chat| chat.template.source())
    }
}
