//! The text around a latent model's thoughts: the question before them, and their trace.

use anyhow::anyhow;
use gyre_engine::{LatentInfo, ModelInfo};
use schemars::JsonSchema;
use serde::Serialize;

use super::sampling_defaults::SamplingDefaults;
use crate::text::{ChatTemplate, TemplateArgument, Tokenizer};

/// A chat template that gives only the last user message. A model that was trained on single
/// questions knows neither turns nor roles.
const LAST_QUESTION_TEMPLATE: &str = "\
    {% set asked = messages | selectattr('role', 'eq', 'user') | list %}\
    {{ asked[-1].content if asked else raise_exception('there is no user message') }}";

/// How to put a question to a latent model that thinks once, between a question and its answer.
pub(super) struct QuestionFormat {
    latent: LatentInfo,
    /// The texts that training put before and after each question.
    template: [String; 2],
    /// The tokens that are fed between the thoughts and the answer.
    pub(super) answer_prompt: Vec<u32>,
    /// Whether a rendered chat is a bare question too, and so needs this format. It is not if the
    /// operator gave a chat template.
    pub(super) applies_to_chats: bool,
}

impl QuestionFormat {
    /// Returns `None` unless the model is a latent model that was trained on questions.
    pub(super) fn of(info: &ModelInfo, tokenizer: &Tokenizer) -> anyhow::Result<Option<Self>> {
        let Some(latent) = info.latent.clone() else { return Ok(None) };
        let Some(template) = latent.template.clone() else { return Ok(None) };
        let answer_prompt = tokenizer
            .encode(&latent.answer_prompt, false)
            .map_err(|error| anyhow!("answer_prompt: {error}"))?;
        Ok(Some(Self { latent, template, answer_prompt, applies_to_chats: false }))
    }

    pub(super) fn chat_template() -> anyhow::Result<ChatTemplate> {
        ChatTemplate::from_argument(&TemplateArgument::Inline(LAST_QUESTION_TEMPLATE.into()))
    }

    /// A question as it would have been written in training. A question that the client has already
    /// put in the template is not wrapped a second time.
    pub(super) fn wrap(&self, question: &str) -> String {
        let question = if self.latent.trims_question {
            question.trim().replace("  ", " ")
        } else {
            question.to_owned()
        };
        // The authors' prompts may end with the start marker, which the engine adds itself.
        let marker = self.latent.start_marker.unwrap_or_default();
        let without_marker = question.strip_suffix(marker).unwrap_or(&question);
        if self.is_in_template(without_marker) {
            without_marker.to_owned()
        } else {
            let [before, after] = &self.template;
            format!("{before}{question}{after}")
        }
    }

    /// Whether training added the tokenizer's special tokens to a question.
    pub(super) fn adds_special_tokens(&self) -> bool {
        self.latent.adds_bos
    }

    fn is_in_template(&self, text: &str) -> bool {
        let [before, after] = &self.template;
        // A number in the template, such as a thinking speed, is a setting that clients may change.
        let without_digits = |text: &str| text.replace(|char: char| char.is_ascii_digit(), "");
        text.starts_with(before) && without_digits(text).ends_with(&without_digits(after))
    }

    /// The sampling settings that the method's authors evaluate with.
    pub(super) fn sampling_defaults(&self) -> SamplingDefaults {
        let LatentInfo { answer_temperature, answer_top_p, answer_top_k, .. } = self.latent;
        SamplingDefaults::new(answer_temperature, answer_top_p, answer_top_k.into())
    }
}

/// One latent thought, as a trace shows it.
#[derive(Clone, Serialize, JsonSchema)]
pub(crate) struct ThoughtTrace {
    /// The likeliest tokens when the output head is applied to the thought (the logit lens), best
    /// first. They only hint at what the thought holds.
    pub(crate) hint: Vec<HintToken>,
}

#[derive(Clone, Serialize, JsonSchema)]
pub(crate) struct HintToken {
    pub(crate) id: u32,
    pub(crate) token: String,
    pub(crate) probability: f32,
}

impl ThoughtTrace {
    pub(super) fn new(thought: &gyre_engine::Thought, tokenizer: &Tokenizer) -> Self {
        let hint_token = |&(id, logprob): &(u32, f32)| HintToken {
            id,
            token: tokenizer.token_text(id).into_owned(),
            probability: logprob.exp(),
        };
        Self { hint: thought.hint.iter().map(hint_token).collect() }
    }
}
