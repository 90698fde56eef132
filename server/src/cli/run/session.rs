//! The turns of `gyre run`: reads them from standard input, and keeps a chat's history.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use gyre_models::files::decode_text;
use serde_json::{Map, Value};
use tokio::runtime::Runtime;

use super::screen::{OutputStream, write_model_text};
use crate::loader::{Command, EngineObserver, warn_if_slow};
use crate::service::{
    ChatMessage, Conversation, GenerationRequest, LanguageModel, Overlong, Prompt, RequestParams,
    ServiceError,
};

/// The default `--max-tokens` outside a chat. There has to be one, as a base model seldom stops.
const DEFAULT_COMPLETION_TOKENS: usize = 256;
/// An exchange is a user's message and the assistant's answer.
const MESSAGES_PER_EXCHANGE: usize = 2;

pub(super) struct TerminalSession {
    pub(super) runtime: Runtime,
    pub(super) model: Arc<LanguageModel>,
    pub(super) observer: Arc<EngineObserver>,
    pub(super) template_kwargs: Map<String, Value>,
    pub(super) params: RequestParams,
    /// The messages of the chat so far. `None` if each prompt is completed as plain text instead.
    pub(super) history: Option<Vec<ChatMessage>>,
    /// How many messages at the start of the history come from `--system`, and are never forgotten.
    pub(super) num_system_messages: usize,
}

impl TerminalSession {
    /// Warns, before the first turn, of flags that do nothing and of replies that take minutes.
    pub(super) fn warn_of_settings(&self) {
        // Without a template, the first turn of a chat fails and says why.
        if self.model.chat_template().is_some() {
            self.model.warn_of_unread_kwargs(&self.template_kwargs);
        }
        let prompt = match self.history {
            Some(_) => Prompt::Chat(Box::default()),
            None => Prompt::Text(String::new()),
        };
        let request = GenerationRequest {
            prompts: vec![prompt],
            params: self.params.clone(),
            ..GenerationRequest::default()
        };
        warn_if_slow(&self.model, &self.observer, &request, Command::Run);
    }

    /// Runs each line of standard input as a turn, until the input ends.
    pub(super) fn converse(&mut self) -> Result<()> {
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
                match self.run_turn_within_context(line) {
                    // At a terminal, a refused turn is reported and the conversation goes on.
                    Err(error) if interactive && error.is::<ServiceError>() => {
                        write_model_text(OutputStream::Stderr, &format!("error: {error}\n"))?;
                    }
                    outcome => outcome?,
                }
            }
        }
    }

    /// Runs a turn. While the chat is too long for the context, this forgets its oldest exchange
    /// and tries again. If the turn fails even so, the history is left as it was.
    fn run_turn_within_context(&mut self, text: &str) -> Result<()> {
        let full_history = self.history.clone();
        let mut has_forgotten = false;
        while let Err(error) = self.run_turn(text) {
            let is_too_long = matches!(error.downcast_ref(), Some(ServiceError::TooLong { .. }));
            if !(is_too_long && self.forget_oldest_exchange()) {
                self.history = full_history;
                return Err(error);
            }
            has_forgotten = true;
        }
        if has_forgotten {
            writeln!(io::stderr(), "The context was full, so the oldest exchanges are forgotten.")?;
        }
        Ok(())
    }

    /// Returns false if there is no exchange to forget.
    fn forget_oldest_exchange(&mut self) -> bool {
        let oldest = self.num_system_messages..self.num_system_messages + MESSAGES_PER_EXCHANGE;
        match &mut self.history {
            Some(history) if history.len() >= oldest.end => {
                history.drain(oldest);
                true
            }
            _ => false,
        }
    }

    /// Prints the reply to `text`. In a chat, the exchange is then added to the history.
    pub(super) fn run_turn(&mut self, text: &str) -> Result<()> {
        let mut params = self.params.clone();
        let prompt = if let Some(history) = &self.history {
            let messages = history.iter().cloned().chain([ChatMessage::user(text)]).collect();
            let chat_template_kwargs = self.template_kwargs.clone();
            let chat = Conversation { messages, chat_template_kwargs, ..Conversation::default() };
            Prompt::Chat(chat.into())
        } else {
            let prompt = Prompt::Text(text.to_owned());
            let request = GenerationRequest {
                prompts: vec![prompt.clone()],
                params: params.clone(),
                ..GenerationRequest::default()
            };
            let used = self.runtime.block_on(self.model.tokenize(request, Overlong::Refuse))?.len();
            let room = self.model.usable_context().saturating_sub(used);
            if self.runs_to_end_token(used)? {
                params.max_tokens.get_or_insert(room.clamp(1, DEFAULT_COMPLETION_TOKENS));
            }
            prompt
        };
        let mut request =
            GenerationRequest { prompts: vec![prompt], params, ..GenerationRequest::default() };
        // A latent model's thoughts take up context too. If our default `max_tokens` then does not
        // fit, it is dropped, and the answer gets whatever room is left.
        if self.model.engine.info().latent.is_some()
            && self.runtime.block_on(self.model.validate(request.clone())).is_err()
        {
            request.params.max_tokens = self.params.max_tokens;
        }
        let answer = self.print_reply(request)?;
        if let Some(history) = &mut self.history {
            history.extend([ChatMessage::user(text), ChatMessage::assistant(&answer)]);
        }
        Ok(())
    }

    /// Whether a completion without `max_tokens` would go on until an end token, rather than fill a
    /// canvas of the family's usual length.
    fn runs_to_end_token(&self, prompt_tokens: usize) -> Result<bool> {
        let Some(canvas) = self.model.engine.info().diffusion else { return Ok(true) };
        let request =
            GenerationRequest { params: self.params.clone(), ..GenerationRequest::default() };
        let engine_request = self.model.engine_request(&request)?;
        let is_one_canvas = self.model.denoises_whole_canvas()
            && self.model.only_canvas_len(&engine_request, prompt_tokens.max(1)).is_some();
        // A model whose canvas has a closing token cannot end a text itself.
        Ok(!is_one_canvas && canvas.closing.is_none())
    }
}

/// Reads the next line of standard input. UTF-16 input is read to its end, because there the byte
/// of a line feed may be half of another character.
fn next_input() -> Result<Option<String>> {
    let mut input = io::stdin().lock();
    let mut bytes = Vec::new();
    if input.read_until(b'\n', &mut bytes)? == 0 {
        return Ok(None);
    }
    // UTF-16 shows itself by a byte order mark, or by a zero byte in its first character.
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..] = bytes[..] {
        input.read_to_end(&mut bytes)?;
    }
    Ok(Some(decode_text(Path::new("standard input"), &bytes)?))
}
