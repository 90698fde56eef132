//! The served models, as every face (HTTP, gRPC, the terminal) sees them.
//!
//! A face finds a model in the [`ModelHost`], and writes a [`GenerationRequest`]. [`LanguageModel::validate`] turns it into a job, the only thing that can
//! reach the engine, and [`LanguageModel::start`] turns that into a [`ReplyStream`]: a stream of [`ChoiceDelta`]s. A
//! reply that is not streamed is those deltas joined, so the two cannot differ.

mod chat;
mod choice;
mod context;
mod cost;
mod error;
mod form;
mod host;
mod infill;
mod instance;
mod job;
mod latent;
mod params;
mod reply;
mod sampling_defaults;
mod solve;
mod structured;
mod tools;
mod turn;
mod vote;

use std::ops::Deref;
use std::sync::Arc;

use anyhow::Context;
use gyre_engine::Request;
use gyre_models::ModelSource;
use serde_json::{Map, Value};

pub(crate) use chat::{ChatMessage, Conversation};
pub(crate) use error::ServiceError;
pub(crate) use host::{ModelHost, ModelKind, RequestGuard, ServedModel};
pub(crate) use infill::{Infill, InfillPart};
pub(crate) use instance::{ModelInstance, RequestLimits};
pub(crate) use job::{GenerationRequest, Prompt};
pub(crate) use latent::ThoughtTrace;
pub(crate) use params::{MAX_LOGPROBS, RequestParams, check_range, parse_seed};
pub(crate) use reply::{
    ChoiceDelta, ComputeUsage, ReplyStream, ReplyTotals, ScoredToken, ToolCall,
};
pub(crate) use solve::{
    GridFrame, PuzzleInput, PuzzleSolver, SolveAnswer, SolveParams, SolveStream, SolveUpdate, grid,
};
pub(crate) use structured::StructuredOutputs;
pub(crate) use turn::ParsePermit;
pub(crate) use vote::Vote;

use crate::grammar::Compiler;
use crate::text::{ChatTemplate, TemplateArgument, Tokenizer};
use chat::Chat;
use latent::Questions;
use sampling_defaults::SamplingDefaults;

/// The text side of a checkpoint. It is quick to read, so its faults show before weights load.
pub(crate) struct TextAssets {
    tokenizer: Tokenizer,
    template: Option<ChatTemplate>,
    /// The template is the checkpoint's, not the operator's.
    is_own: bool,
    defaults: SamplingDefaults,
    /// The operator's values for variables of the chat template, which a request may override.
    pub(crate) default_template_kwargs: Map<String, Value>,
}

impl TextAssets {
    /// `template` replaces the checkpoint's chat template.
    pub(crate) fn read(
        folder: &ModelSource,
        template: Option<&TemplateArgument>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            tokenizer: Tokenizer::read(folder)?,
            template: match template {
                Some(argument) => Some(ChatTemplate::from_argument(argument)?),
                None => ChatTemplate::read(folder)?,
            },
            is_own: template.is_none(),
            defaults: folder.file("generation_config.json").read_json_or_default()?,
            default_template_kwargs: Map::new(),
        })
    }
}

/// A language model: an instance with text on both sides of it.
pub(crate) struct LanguageModel {
    instance: Arc<ModelInstance>,
    /// The same model, if it also solves puzzles.
    solver: Option<Arc<PuzzleSolver>>,
    pub(crate) tokenizer: Tokenizer,
    chat: Option<Chat>,
    questions: Option<Questions>,
    compiler: Compiler,
    defaults: SamplingDefaults,
}

impl Deref for LanguageModel {
    type Target = ModelInstance;

    fn deref(&self) -> &ModelInstance {
        &self.instance
    }
}

impl LanguageModel {
    pub(crate) fn new(instance: Arc<ModelInstance>, frontend: TextAssets) -> anyhow::Result<Self> {
        let TextAssets { tokenizer, mut template, is_own, defaults, default_template_kwargs } =
            frontend;
        let engine = &instance.engine;
        let mut defaults = defaults.for_engine(engine);
        let questions = Questions::of(engine.info(), &tokenizer, is_own)?;
        if let Some(questions) = &questions {
            defaults = questions.sampling();
            template = if is_own { Some(Questions::chat_template()?) } else { template };
        }
        // A bad default is the checkpoint's fault, and must not be blamed on every request.
        let mut plain = Request::new(vec![0]);
        plain.max_tokens = Some(0);
        plain.sampling = RequestParams::default().sampling(&defaults)?;
        engine.prepare(plain).context("the model's default settings")?;

        let mut chat = template.map(|template| Chat::new(template, &tokenizer));
        // These keep Qwen's template, but were trained with its think block left empty.
        if let Some(chat) = chat.as_mut().filter(|_| engine.info().family.starts_with("a2d")) {
            chat.preset("enable_thinking", false.into());
        }
        if let Some(chat) = &mut chat {
            for (name, value) in &default_template_kwargs {
                chat.preset(name, value.clone());
            }
        }
        let compiler = Compiler::of(engine.info());
        let model = Self {
            solver: PuzzleSolver::new(&instance),
            instance,
            tokenizer,
            chat,
            questions,
            compiler,
            defaults,
        };
        model.warn_of_unread_kwargs(&default_template_kwargs);
        Ok(model)
    }

    /// Logs each template variable from the command line that can have no effect, as a mistyped
    /// one cannot.
    pub(crate) fn warn_of_unread_kwargs(&self, kwargs: &Map<String, Value>) {
        let is_read = |name| self.chat.as_ref().is_some_and(|chat| chat.reads_kwarg(name));
        for name in kwargs.keys().filter(|name| !is_read(name)) {
            let model = self.name.escape_debug();
            tracing::warn!("{name:?} has no effect: {model} has no chat template that takes it");
        }
    }

    /// Whether its checkpoint or its family names a temperature to sample at.
    pub(crate) fn has_default_temperature(&self) -> bool {
        self.defaults.temperature(None).is_some()
    }

    pub(crate) fn chat_template(&self) -> Option<&str> {
        self.chat.as_ref().map(|chat| chat.template.source())
    }
}
