//! Renders a conversation into the text of a prompt, with the model's chat template.

use gyre_engine::Effort;
use serde_json::{Map, Value, json};

use super::tools::ToolChoiceMode;
use super::{ChatMessage, Conversation, ServiceError};
use crate::budget::Reservation;
use crate::text::{
    ChatTemplate, RenderError, THINK_TAGS, Tokenizer, closes_thinking, opens_thinking,
};

/// Appended to a message, to find where that message ends in the template's output. If the final
/// space is missing there, the template has trimmed the message.
const END_MARKER: &str = "END_OF_MESSAGE_MARK ";
// The two variables through which a template can learn of a request's `reasoning_effort`.
const REASONING_EFFORT: &str = "reasoning_effort";
const ENABLE_THINKING: &str = "enable_thinking";
/// The variables that come from a request's own fields, whatever `chat_template_kwargs` holds.
const REQUEST_VARIABLES: [&str; 3] = ["messages", "tools", "add_generation_prompt"];

/// A chat template, with the defaults of its variables and what it implies about replies.
pub(super) struct ChatRenderer {
    pub(super) template: ChatTemplate,
    /// The tokens that end an assistant's turn. A base model's config often does not list them.
    pub(super) end_of_turn_tokens: Vec<u32>,
    /// Whether the tokenizer or the template has `<think>` tags, so that replies may reason.
    knows_think_tags: bool,
    /// The values that the template's variables have unless a request sets them.
    default_variables: Map<String, Value>,
}

pub(super) struct RenderedChat {
    pub(super) text: String,
    /// `None` if the model does not know think tags.
    pub(super) thinking: Option<ThinkingState>,
}

/// Where a rendered prompt stands with regard to the think block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ThinkingState {
    /// The prompt ends inside a think block.
    Open,
    /// Thinking is enabled, and the model is expected to open the block itself.
    Requested,
    /// Nothing asks the model to think, though it may.
    NotRequested,
}

impl ChatRenderer {
    pub(super) fn new(template: ChatTemplate, tokenizer: &Tokenizer) -> Self {
        let knows_tag = |tag| tokenizer.token_id(tag).is_some() || template.source().contains(tag);
        let knows_think_tags = THINK_TAGS.into_iter().any(knows_tag);
        let mut default_variables: Map<_, _> =
            tokenizer.special_tokens().map(|(role, text)| (role.into(), text.into())).collect();
        default_variables.insert("documents".into(), Value::Null);

        let mut chat =
            Self { template, end_of_turn_tokens: Vec::new(), knows_think_tags, default_variables };
        let ends = [chat.find_end_of_turn_token(tokenizer), tokenizer.token_id("<|endoftext|>")];
        chat.end_of_turn_tokens = ends.into_iter().flatten().collect();
        chat
    }

    /// Renders a short chat to find the special token that closes an assistant's message.
    fn find_end_of_turn_token(&self, tokenizer: &Tokenizer) -> Option<u32> {
        let conversation = Conversation {
            messages: vec![ChatMessage::user("Hello"), ChatMessage::assistant(END_MARKER)],
            add_generation_prompt: Some(false),
            ..Conversation::default()
        };
        let text = self.render(&conversation, None, &Reservation::unlimited()).ok()?.text;
        let (_, after_message) = text.rsplit_once(END_MARKER.trim_end())?;
        let ids = tokenizer.encode(after_message, false).ok()?;
        let is_blank = |id| tokenizer.token_bytes(id).trim_ascii().is_empty();
        let first = ids.into_iter().find(|&id| !is_blank(id))?;
        tokenizer.is_special(first).then_some(first)
    }

    /// Gives a variable of the template the value that it has unless a request sets it.
    pub(super) fn set_default_variable(&mut self, name: &str, value: Value) {
        self.default_variables.insert(name.into(), value);
    }

    /// Whether the template decides how much the model thinks. If it does, a chat's
    /// `reasoning_effort` goes to the template alone, and does not reduce loops or steps.
    pub(super) fn reads_effort(&self) -> bool {
        self.template.uses(REASONING_EFFORT) || self.template.uses(ENABLE_THINKING)
    }

    /// Whether a variable of this name in `chat_template_kwargs` can change a prompt.
    pub(super) fn reads_kwarg(&self, name: &str) -> bool {
        self.template.uses(name) && !REQUEST_VARIABLES.contains(&name)
    }

    /// The prompt for a conversation. `effort` is ignored unless the template reads it.
    /// `reservation` grows if the prompt is larger.
    pub(super) fn render(
        &self,
        conversation: &Conversation,
        effort: Option<Effort>,
        reservation: &Reservation,
    ) -> Result<RenderedChat, ServiceError> {
        let Some(last_message) = conversation.messages.last() else {
            return Err(ServiceError::invalid("messages", "at least one message is required"));
        };
        let mut variables = self.variables(conversation, effort)?;
        let mut messages = Vec::new();
        for (index, message) in conversation.messages.iter().enumerate() {
            messages.push(message.for_template(index)?);
        }
        // To continue the last message, mark its end, and cut the rendered text there.
        let continued_text =
            conversation.continue_final_message.then(|| last_message.text().unwrap_or_default());
        if let Some(text) = &continued_text
            && let Some(message) = messages.last_mut()
        {
            message.insert("content".into(), format!("{text}{END_MARKER}").into());
        }
        let mut text = self.render_messages(messages, &mut variables, reservation)?;
        if continued_text.is_some() {
            truncate_at_end_marker(&mut text)?;
        }

        let enables_thinking = variables.get(ENABLE_THINKING) == Some(&Value::Bool(true));
        // A template may close the think block although thinking is enabled, as for a low effort.
        let requests_thinking = enables_thinking && !closes_thinking(&text);
        let thinking = if opens_thinking(&text, continued_text.as_deref().unwrap_or_default()) {
            ThinkingState::Open
        } else if requests_thinking && continued_text.is_none() {
            ThinkingState::Requested
        } else {
            ThinkingState::NotRequested
        };
        Ok(RenderedChat { text, thinking: self.knows_think_tags.then_some(thinking) })
    }

    /// Adds `messages` to `variables`, and runs the template.
    fn render_messages(
        &self,
        mut messages: Vec<Map<String, Value>>,
        variables: &mut Map<String, Value>,
        reservation: &Reservation,
    ) -> Result<String, ServiceError> {
        let mut render = |messages: &[Map<String, Value>]| {
            variables.insert("messages".into(), json!(messages));
            self.template.render(variables, reservation)
        };
        let mut rendered = render(&messages);
        // A turn may consist of tool calls alone, but some templates fail unless every turn has
        // text. For those, try again with empty texts.
        if matches!(rendered, Err(RenderError::Refused(_)))
            && messages.iter().any(|message| !message.contains_key("content"))
        {
            for message in &mut messages {
                message.entry("content").or_insert("".into());
            }
            rendered = render(&messages);
        }
        rendered.map_err(|error| match error {
            RenderError::Refused(reason) => ServiceError::invalid(
                "messages",
                format!("the chat template refused them: {reason}"),
            ),
            RenderError::NoRoom(error) => error.into(),
            RenderError::RendererFailed(cause) => {
                ServiceError::Failed(format!("the chat template's renderer has failed: {cause}"))
            }
        })
    }

    /// Every variable that the template sees, except `messages`. As in vLLM, the request's effort
    /// overrides the defaults, and its `chat_template_kwargs` override both.
    fn variables(
        &self,
        conversation: &Conversation,
        effort: Option<Effort>,
    ) -> Result<Map<String, Value>, ServiceError> {
        let continues_message = conversation.continue_final_message;
        let opens_turn = conversation.add_generation_prompt.unwrap_or(!continues_message);
        if continues_message && opens_turn {
            let reason = "excludes add_generation_prompt";
            return Err(ServiceError::invalid("continue_final_message", reason));
        }
        let mut variables = self.default_variables.clone();
        if let Some(documents) = &conversation.documents {
            variables.insert("documents".into(), json!(documents));
        }
        if let Some(effort) = effort
            && self.reads_effort()
        {
            variables.insert(REASONING_EFFORT.into(), json!(effort));
            variables.insert(ENABLE_THINKING.into(), json!(effort != Effort::None));
        }
        variables.extend(conversation.chat_template_kwargs.clone());
        variables.insert("tools".into(), self.tools_variable(conversation)?);
        variables.insert("add_generation_prompt".into(), opens_turn.into());
        Ok(variables)
    }

    /// The tools to describe in the prompt, or null for none.
    fn tools_variable(&self, conversation: &Conversation) -> Result<Value, ServiceError> {
        let (mode, _) = conversation.resolve_tool_choice();
        match mode {
            ToolChoiceMode::None => Ok(Value::Null),
            _ if conversation.tools.is_empty() => Ok(Value::Null),
            _ if self.template.uses("tools") => Ok(json!(conversation.tools)),
            // The template cannot describe the tools, but a grammar will force a valid call anyway.
            ToolChoiceMode::Required => Ok(Value::Null),
            ToolChoiceMode::Auto => {
                Err(ServiceError::invalid("tools", "the chat template has no place for tools"))
            }
        }
    }
}

/// Cuts a rendered prompt where its last message ends. If the template trims messages, the white
/// space at the end of that message goes too.
fn truncate_at_end_marker(text: &mut String) -> Result<(), ServiceError> {
    let Some(marker_start) = text.rfind(END_MARKER.trim_end()) else {
        let reason = "the chat template leaves out the last message";
        return Err(ServiceError::invalid("continue_final_message", reason));
    };
    let template_trims = !text[marker_start..].starts_with(END_MARKER);
    text.truncate(marker_start);
    if template_trims {
        text.truncate(text.trim_end().len());
    }
    Ok(())
}
