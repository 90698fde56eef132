//! A model that takes and gives text. Its methods for requests are in `validate` and `encode`.

use std::ops::Deref;
use std::sync::Arc;

use anyhow::Context;
use gyre_engine::{Engine, Request};
use serde_json::{Map, Value};

use super::chat::ChatRenderer;
use super::latent::QuestionFormat;
use super::sampling_defaults::SamplingDefaults;
use super::{ModelInstance, PuzzleSolver, RequestParams, TextAssets};
use crate::grammar::GrammarCompiler;
use crate::text::Tokenizer;

/// An engine, with all that is needed to turn text into its input and its output into text.
pub(crate) struct LanguageModel {
    instance: Arc<ModelInstance>,
    /// The same model as a solver, if it was also trained to solve puzzles.
    pub(super) solver: Option<Arc<PuzzleSolver>>,
    pub(crate) tokenizer: Arc<Tokenizer>,
    /// `None` if the model has no chat template.
    pub(super) chat: Option<ChatRenderer>,
    /// `None` unless this is a latent model that was trained on single questions.
    pub(super) question_format: Option<QuestionFormat>,
    pub(super) grammar_compiler: GrammarCompiler,
    pub(super) sampling_defaults: SamplingDefaults,
}

impl Deref for LanguageModel {
    type Target = ModelInstance;

    fn deref(&self) -> &ModelInstance {
        &self.instance
    }
}

impl LanguageModel {
    pub(crate) fn new(instance: Arc<ModelInstance>, assets: TextAssets) -> anyhow::Result<Self> {
        let TextAssets {
            tokenizer,
            mut template,
            template_is_override,
            sampling_defaults,
            default_template_kwargs,
        } = assets;
        let info = instance.engine.info();

        let mut sampling_defaults = sampling_defaults.with_engine_defaults(&instance.engine);
        let mut question_format = QuestionFormat::of(info, &tokenizer)?;
        // A latent model's template and sampling defaults are those of its base model, which it was
        // not trained with. Its method's own replace them.
        if let Some(format) = &mut question_format {
            sampling_defaults = format.sampling_defaults();
            if !template_is_override {
                template = Some(QuestionFormat::chat_template()?);
                format.applies_to_chats = true;
            }
        }
        check_defaults(&instance.engine, &sampling_defaults)?;

        let mut chat = template.map(|template| ChatRenderer::new(template, &tokenizer));
        if let Some(chat) = &mut chat {
            for &(name, value) in info.template_variables {
                chat.set_default_variable(name, value.into());
            }
            // The operator's values come second, so that they override the family's.
            for (name, value) in &default_template_kwargs {
                chat.set_default_variable(name, value.clone());
            }
        }
        let tokenizer = Arc::new(tokenizer);
        let model = Self {
            solver: PuzzleSolver::new(&instance),
            grammar_compiler: GrammarCompiler::new(
                tokenizer.clone(),
                info.vocab_size,
                info.eos_token_ids.clone(),
                instance.budget.clone(),
            ),
            instance,
            tokenizer,
            chat,
            question_format,
            sampling_defaults,
        };
        model.warn_of_unread_kwargs(&default_template_kwargs);
        Ok(model)
    }

    /// Logs a warning for each template variable from the command line that the chat template does
    /// not read. Such a name is usually mistyped.
    pub(crate) fn warn_of_unread_kwargs(&self, kwargs: &Map<String, Value>) {
        let is_read = |name| self.chat.as_ref().is_some_and(|chat| chat.reads_kwarg(name));
        for name in kwargs.keys().filter(|name| !is_read(name)) {
            let model = self.name.escape_debug();
            tracing::warn!("{name:?} has no effect: {model} has no chat template that takes it");
        }
    }

    /// Whether the model's checkpoint or its family names a temperature to sample at.
    pub(crate) fn has_default_temperature(&self) -> bool {
        self.sampling_defaults.temperature(None).is_some()
    }

    pub(crate) fn chat_template(&self) -> Option<&str> {
        self.chat.as_ref().map(|chat| chat.template.source())
    }

    /// The prompt and output tokens that a request with the default settings can use.
    pub(crate) fn usable_context(&self) -> usize {
        // The server puts these tokens between a latent model's thoughts and its answer.
        let answer_prompt_tokens =
            self.question_format.as_ref().map_or(0, |format| format.answer_prompt.len());
        self.engine.capacity().usable_context.saturating_sub(answer_prompt_tokens)
    }
}

/// Has the engine check a request that sets nothing itself. A bad default is the checkpoint's
/// fault, so it should stop the model from loading, and not be blamed on every request.
fn check_defaults(engine: &Engine, defaults: &SamplingDefaults) -> anyhow::Result<()> {
    let mut request = Request::new(vec![0]);
    request.max_tokens = Some(0);
    request.sampling = RequestParams::default().sampling(defaults)?;
    engine.prepare(request).context("the model's default settings")?;
    Ok(())
}
