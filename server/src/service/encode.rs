//! From a prompt of any kind to the token ids that the model is given.

use super::chat::ThinkingState;
use super::latent::QuestionFormat;
use super::parse_permit::one_at_a_time_if_large;
use super::{Conversation, LanguageModel, Prompt, RequestParams, ServiceError};

pub(super) struct EncodedPrompt {
    pub(super) ids: Vec<u32>,
    /// `None` unless the prompt is a chat with a model that knows think tags.
    pub(super) thinking: Option<ThinkingState>,
}

impl LanguageModel {
    /// The ids that the model would be given for this prompt.
    pub(crate) fn tokenize(
        &self,
        prompt: &Prompt,
        params: &RequestParams,
    ) -> Result<Vec<u32>, ServiceError> {
        Ok(self.encode_prompt(prompt, params)?.ids)
    }

    pub(super) fn encode_prompt(
        &self,
        prompt: &Prompt,
        params: &RequestParams,
    ) -> Result<EncodedPrompt, ServiceError> {
        let encode = |text: &str, add_special_tokens: bool| {
            let ids = match self.question_format_for(prompt, params) {
                Some(format) => format.encode(text, &self.tokenizer),
                None => self.tokenizer.encode(text, add_special_tokens),
            };
            ids.map_err(|error| ServiceError::invalid(prompt.field(), error))
        };
        match prompt {
            Prompt::Tokens(ids) => Ok(EncodedPrompt { ids: ids.clone(), thinking: None }),
            Prompt::Text(text) => {
                let add_special_tokens = params.add_special_tokens.unwrap_or(true);
                let mut ids = encode(text, add_special_tokens)?;
                if add_special_tokens {
                    self.fit_special_tokens_to_canvas(&mut ids);
                }
                Ok(EncodedPrompt { ids, thinking: None })
            }
            Prompt::Chat(conversation) => {
                let (text, thinking) = self.render_chat(conversation, params)?;
                // The chat template has already written the special tokens.
                let add_special_tokens = params.add_special_tokens.unwrap_or(false);
                let ids = one_at_a_time_if_large(&text, || encode(&text, add_special_tokens))?;
                Ok(EncodedPrompt { ids, thinking })
            }
        }
    }

    /// Encodes a text that continues another one, and so gets no special tokens: a completion to
    /// score, or the text after a gap. Errors name `field`.
    pub(super) fn encode_continuation(
        &self,
        text: &Prompt,
        field: &str,
    ) -> Result<Vec<u32>, ServiceError> {
        match text {
            Prompt::Text(text) => {
                let ids = self.tokenizer.encode(text, false);
                ids.map_err(|error| ServiceError::invalid(field, error))
            }
            _ => self.tokenize(text, &RequestParams::default()),
        }
    }

    /// The format to wrap this prompt in, if it is a bare question to a latent model.
    pub(super) fn question_format_for(
        &self,
        prompt: &Prompt,
        params: &RequestParams,
    ) -> Option<&QuestionFormat> {
        self.question_format.as_ref().filter(|format| match prompt {
            Prompt::Text(_) => params.add_special_tokens != Some(false),
            Prompt::Chat(_) => format.applies_to_chats,
            Prompt::Tokens(_) => false,
        })
    }

    fn render_chat(
        &self,
        conversation: &Conversation,
        params: &RequestParams,
    ) -> Result<(String, Option<ThinkingState>), ServiceError> {
        let Some(chat) = &self.chat else {
            let reason = "this model has no chat template; use /v1/completions, or start gyre with \
                          --chat-template";
            return Err(ServiceError::invalid("messages", reason));
        };
        let effort = params.reasoning_effort;
        if effort.is_some() && !chat.reads_effort() && !self.engine_takes_effort() {
            let reason = "this model has no loops, and its chat template no such setting";
            return Err(ServiceError::invalid("reasoning_effort", reason));
        }
        let rendered = chat.render(conversation, effort)?;
        Ok((rendered.text, rendered.thinking))
    }

    /// Whether the model has loops, diffusion steps or latent steps for `reasoning_effort` to set.
    fn engine_takes_effort(&self) -> bool {
        let info = self.engine.info();
        info.loops > 1 || info.diffusion.is_some() || info.latent.is_some()
    }

    /// For a diffusion model, makes the tokenizer's output look like the start of a training text.
    fn fit_special_tokens_to_canvas(&self, ids: &mut Vec<u32>) {
        let Some(diffusion) = self.engine.info().diffusion else { return };
        // The tokenizer may mark the end of the text, but a prompt is only the beginning of one.
        ids.pop_if(|&mut last| [diffusion.closing, diffusion.separator].contains(&Some(last)));
        if let Some(opening) = diffusion.opening
            && ids.first() != Some(&opening)
        {
            ids.insert(0, opening);
        }
    }
}
