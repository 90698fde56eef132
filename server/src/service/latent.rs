//! The text around a latent model's thoughts: the question before them, and their hints.

use anyhow::anyhow;
use gyre_engine::{LatentInfo, LatentMethod, ModelInfo};
use schemars::JsonSchema;
use serde::Serialize;

use super::sampling_defaults::SamplingDefaults;
use crate::text::{ChatTemplate, TemplateArgument, Tokenizer};

/// A model that was trained on single questions knows neither turns nor roles.
const LAST_QUESTION: &str = "\
    {% set asked = messages | selectattr('role', 'eq', 'user') | list %}\
    {{ asked[-1].content if asked else raise_exception('there is no user message') }}";

/// How a model that thinks once is asked a question.
pub(super) struct Questions {
    method: LatentMethod,
    template: [String; 2],
    pub(super) answer_prompt: Vec<u32>,
    /// A chat renders to a bare question, as it does unless the operator gives a chat template.
    pub(super) in_chats: bool,
}

impl Questions {
    pub(super) fn of(
        info: &ModelInfo,
        tokenizer: &Tokenizer,
        in_chats: bool,
    ) -> anyhow::Result<Option<Self>> {
        let Some(LatentInfo { method, template: Some(template), answer_prompt, .. }) =
            info.latent.clone()
        else {
            return Ok(None);
        };
        let answer_prompt = tokenizer.encode(&answer_prompt, false);
        let answer_prompt = answer_prompt.map_err(|error| anyhow!("answer_prompt: {error}"))?;
        Ok(Some(Self { method, template, answer_prompt, in_chats }))
    }

    pub(super) fn chat_template() -> anyhow::Result<ChatTemplate> {
        ChatTemplate::from_argument(&TemplateArgument::Inline(LAST_QUESTION.into()))
    }

    /// The ids of a question as training put it. One that is in the template already stays so.
    pub(super) fn pose(
        &self,
        question: &str,
        tokenizer: &Tokenizer,
    ) -> tokenizers::Result<Vec<u32>> {
        let question = match self.method {
            LatentMethod::Codi => question.trim().replace("  ", " "),
            _ => question.to_owned(),
        };
        let [before, after] = &self.template;
        let text = match self.method {
            // The engine adds the marker with which the authors' prompts end.
            LatentMethod::Colar => question.strip_suffix("###").unwrap_or(&question),
            _ => &question,
        };
        // The number in CoLaR's template is a setting.
        let words = |text: &str| text.replace(|char: char| char.is_ascii_digit(), "");
        let posed = text.starts_with(before) && words(text).ends_with(&words(after));
        let text = if posed { text.to_owned() } else { format!("{before}{question}{after}") };
        // CoLaR was trained without a BOS.
        tokenizer.encode(&text, !self.method.is_sampled())
    }

    /// What the method's authors evaluate with. The folder's defaults are those of the base model.
    pub(super) fn sampling(&self) -> SamplingDefaults {
        match self.method {
            LatentMethod::Colar => SamplingDefaults::new(1.0, 0.9, 50),
            LatentMethod::Ltf => SamplingDefaults::new(0.9, 0.95, 0),
            _ => SamplingDefaults::new(0.0, 1.0, 0),
        }
    }
}

/// A thought, as a trace shows it.
#[derive(Clone, Serialize, JsonSchema)]
pub(crate) struct ThoughtTrace {
    /// The tokens that the head reads it as, best first. They only hint at what it holds.
    pub(crate) hint: Vec<Hint>,
}

#[derive(Clone, Serialize, JsonSchema)]
pub(crate) struct Hint {
    pub(crate) id: u32,
    pub(crate) token: String,
    pub(crate) probability: f32,
}

impl ThoughtTrace {
    pub(super) fn of(thought: &gyre_engine::Thought, tokenizer: &Tokenizer) -> Self {
        let hint = |&(id, logprob): &(u32, f32)| Hint {
            id,
            token: String::from_utf8_lossy(&tokenizer.token_bytes(id)).into_owned(),
            probability: logprob.exp(),
        };
        Self { hint: thought.hint.iter().map(hint).collect() }
    }
}
