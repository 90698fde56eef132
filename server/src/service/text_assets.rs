//! The files of a checkpoint that deal with text: tokenizer, chat template and sampling defaults.

use gyre_models::ModelSource;
use serde_json::{Map, Value};

use super::sampling_defaults::SamplingDefaults;
use crate::text::{ChatTemplate, TemplateArgument, Tokenizer};

/// What a [`LanguageModel`](super::LanguageModel) needs besides its engine. These files are quick
/// to read, so they are read first, and their errors show before any weights load.
pub(crate) struct TextAssets {
    pub(super) tokenizer: Tokenizer,
    pub(super) template: Option<ChatTemplate>,
    /// Whether `template` came from `--chat-template`, and not from the checkpoint.
    pub(super) template_is_override: bool,
    pub(super) sampling_defaults: SamplingDefaults,
    /// The operator's values for variables of the chat template, which a request may override.
    pub(crate) default_template_kwargs: Map<String, Value>,
}

impl TextAssets {
    /// `template_override` replaces the checkpoint's chat template.
    pub(crate) fn read(
        source: &ModelSource,
        template_override: Option<&TemplateArgument>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            tokenizer: Tokenizer::read(source)?,
            template: match template_override {
                Some(argument) => Some(ChatTemplate::from_argument(argument)?),
                None => ChatTemplate::read(source)?,
            },
            template_is_override: template_override.is_some(),
            sampling_defaults: source.file("generation_config.json").read_json_or_default()?,
            default_template_kwargs: Map::new(),
        })
    }
}
