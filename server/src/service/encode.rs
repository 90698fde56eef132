//! From a prompt of any kind to the token ids that the model is given.

use std::sync::Arc;

use super::blocking::run_in_turn;
use super::chat::{ChatRenderer, ThinkingState};
use super::latent::QuestionFormat;
use super::{
    Conversation, GenerationRequest, LanguageModel, Prompt, RequestParams, ServiceError,
    run_blocking,
};
use crate::budget::{MemoryUse, Reservation};
use crate::text::{EncodeOptions, EncodedText, TextEncoder};

/// A text that has outgrown the context is still encoded to its end if no more than this is left,
/// so that the refusal can say how many tokens it has.
const MAX_SURPLUS_TEXT_BYTES: usize = 128 << 10;

#[derive(Default)]
pub(super) struct EncodedPrompt {
    pub(super) ids: Vec<u32>,
    /// `None` unless the prompt is a chat with a model that knows think tags.
    pub(super) thinking: Option<ThinkingState>,
    /// The character at which each token starts, if the prompt is echoed as the client wrote it.
    pub(super) echo_offsets: Option<Vec<usize>>,
    /// Enough bytes for the text of the echo, if there is one.
    pub(super) echo_text_bytes: usize,
}

/// What becomes of a text that has more tokens than the context.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Overlong {
    /// It is refused as soon as that is clear.
    Refuse,
    /// It is encoded like any other, because the model will not be given it.
    Encode,
}

impl LanguageModel {
    /// The ids that the model would be given for the request's first prompt.
    pub(crate) async fn tokenize(
        self: &Arc<Self>,
        request: GenerationRequest,
        overlong: Overlong,
    ) -> Result<Vec<u32>, ServiceError> {
        Ok(self.encode_prompt(&Arc::new(request), 0, overlong).await?.ids)
    }

    /// Renders and tokenises the request's prompt of this index.
    pub(super) async fn encode_prompt(
        self: &Arc<Self>,
        request: &Arc<GenerationRequest>,
        index: usize,
        overlong: Overlong,
    ) -> Result<EncodedPrompt, ServiceError> {
        let (prompt, params) = (&request.prompts[index], &request.params);
        let (text, thinking) = match prompt {
            Prompt::Tokens(ids) => {
                let encoded = EncodedPrompt { ids: ids.clone(), ..EncodedPrompt::default() };
                return self.measure_echo(request, encoded).await;
            }
            Prompt::Text(text) => (text.clone(), None),
            Prompt::Chat(_) => self.render_chat_in_turn(request, index).await?,
        };
        // A chat template has already written the special tokens.
        let is_text = matches!(prompt, Prompt::Text(_));
        let add_special_tokens = params.add_special_tokens.unwrap_or(is_text);
        let (text, options) = match self.question_format_for(prompt, params) {
            Some(format) => {
                let add_special_tokens = format.adds_special_tokens();
                (format.wrap(&text), EncodeOptions { add_special_tokens, with_offsets: false })
            }
            None => {
                (text, EncodeOptions { add_special_tokens, with_offsets: is_text && request.echo })
            }
        };
        let echo_text_bytes = text.len();
        let EncodedText { mut ids, mut offsets } =
            self.encode_text(request, text, options, prompt.field(), overlong).await?;

        let first_id = ids.first().copied();
        if is_text && add_special_tokens {
            self.fit_special_tokens_to_canvas(&mut ids);
        }
        // A diffusion model's prompt may begin with a token that the tokenizer did not add.
        if options.with_offsets && ids.first().copied() != first_id {
            offsets.insert(0, 0);
        }
        let echo_offsets = options.with_offsets.then_some(offsets);
        self.measure_echo(request, EncodedPrompt { ids, thinking, echo_offsets, echo_text_bytes })
            .await
    }

    /// Works out the size of an echo that will be made from the prompt's tokens, and not its text.
    async fn measure_echo(
        self: &Arc<Self>,
        request: &GenerationRequest,
        mut prompt: EncodedPrompt,
    ) -> Result<EncodedPrompt, ServiceError> {
        if !request.echo || prompt.echo_offsets.is_some() {
            return Ok(prompt);
        }
        let model = self.clone();
        run_blocking(prompt.ids.len(), move || {
            prompt.echo_text_bytes = model.tokenizer.max_text_bytes(&prompt.ids);
            Ok(prompt)
        })
        .await
    }

    /// Encodes a text that continues another one, and so gets no special tokens: a completion to
    /// score, or the text after a gap. Errors name `field`.
    pub(super) async fn encode_continuation(
        self: &Arc<Self>,
        request: &GenerationRequest,
        text: &Prompt,
        field: &'static str,
    ) -> Result<Vec<u32>, ServiceError> {
        match text {
            Prompt::Text(text) => {
                let options = EncodeOptions { add_special_tokens: false, with_offsets: false };
                let encoding =
                    self.encode_text(request, text.clone(), options, field, Overlong::Refuse);
                Ok(encoding.await?.ids)
            }
            Prompt::Tokens(ids) => Ok(ids.clone()),
            Prompt::Chat(_) => Err(ServiceError::invalid(field, "must be a text or token ids")),
        }
    }

    /// Tokenises a text a window at a time. Each window waits for its own memory and its own turn,
    /// so a long text holds up no other, and stops soon after its client has left.
    async fn encode_text(
        self: &Arc<Self>,
        request: &GenerationRequest,
        text: String,
        options: EncodeOptions,
        field: &'static str,
        overlong: Overlong,
    ) -> Result<EncodedText, ServiceError> {
        let text_bytes = text.capacity();
        let max_memory = self.budget.largest_reservation(MemoryUse::Tokenizing);
        let mut encoder = TextEncoder::new(&self.tokenizer, text, options, max_memory);
        while let Some((window_bytes, memory_bytes)) = encoder.next_step() {
            if overlong == Overlong::Refuse && encoder.remaining_bytes() > MAX_SURPLUS_TEXT_BYTES {
                self.check_fits_context(encoder.num_tokens(), field)?;
            }
            // A vector that grows has room for up to twice its length.
            request.charge_expansion(text_bytes + 2 * encoder.num_tokens() * size_of::<u32>())?;
            let memory = self.budget.reserve(MemoryUse::Tokenizing, memory_bytes).await?;
            let model = self.clone();
            let step = move || {
                let _memory = memory;
                let outcome = encoder.step(&model.tokenizer);
                outcome.map(|()| encoder).map_err(|error| ServiceError::invalid(field, error))
            };
            encoder = run_blocking(window_bytes, step).await?;
        }
        Ok(encoder.finish())
    }

    /// Refuses a text that has more to come after `num_tokens`, if even those do not fit.
    pub(super) fn check_fits_context(
        &self,
        num_tokens: usize,
        field: &'static str,
    ) -> Result<(), ServiceError> {
        let limit = self.engine.capacity().max_model_len;
        if num_tokens <= limit {
            return Ok(());
        }
        let flag = if limit < self.engine.info().context { " (--max-model-len)" } else { "" };
        let reason = format!(
            "the maximum context length is {limit} tokens{flag}, but the request needs at least \
             {num_tokens} tokens"
        );
        Err(ServiceError::TooLong { field, reason })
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

    /// Waits for a renderer, and renders the request's prompt of this index, which is a chat. A
    /// template may take seconds, so this uses none of the turns that other requests need.
    async fn render_chat_in_turn(
        self: &Arc<Self>,
        request: &Arc<GenerationRequest>,
        index: usize,
    ) -> Result<(String, Option<ThinkingState>), ServiceError> {
        let turn = self.chat_renderer()?.template.wait_for_turn().await;
        let (model, request) = (self.clone(), request.clone());
        run_in_turn(turn, move || {
            let Prompt::Chat(conversation) = &request.prompts[index] else {
                unreachable!("the prompt is a chat");
            };
            let memory = request.parse_memory.clone();
            let memory = memory.unwrap_or_else(|| Reservation::unlimited().into());
            model.render_chat(conversation, &request.params, &memory)
        })
        .await
    }

    fn chat_renderer(&self) -> Result<&ChatRenderer, ServiceError> {
        let reason = "this model has no chat template; use /v1/completions, or start gyre with \
                      --chat-template";
        self.chat.as_ref().ok_or_else(|| ServiceError::invalid("messages", reason))
    }

    fn render_chat(
        &self,
        conversation: &Conversation,
        params: &RequestParams,
        memory: &Reservation,
    ) -> Result<(String, Option<ThinkingState>), ServiceError> {
        let chat = self.chat_renderer()?;
        let effort = params.reasoning_effort;
        if effort.is_some() && !chat.reads_effort() && !self.engine_takes_effort() {
            let reason = "this model has no loops, and its chat template no such setting";
            return Err(ServiceError::invalid("reasoning_effort", reason));
        }
        let rendered = chat.render(conversation, effort, memory)?;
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
