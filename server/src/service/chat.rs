//! From a conversation to the text of a prompt.

use gyre_engine::Effort;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::ServiceError;
use super::tools::{Mode, ToolChoice};
use crate::text::{ChatTemplate, THINK_TAGS, Tokenizer, closes_thinking, opens_thinking};

/// Finds the end of a message in a template's output. The space shows whether it was trimmed.
const MARK: &str = "END_OF_MESSAGE_MARK ";
/// The variables through which a template learns of a request's `reasoning_effort`.
const EFFORT: &str = "reasoning_effort";
const ENABLE_THINKING: &str = "enable_thinking";
/// The variables that come from a request's own fields, whatever `chat_template_kwargs` holds.
const REQUEST_VARIABLES: [&str; 3] = ["messages", "tools", "add_generation_prompt"];

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Conversation {
    pub(crate) messages: Vec<ChatMessage>,
    #[schemars(with = "Vec<super::tools::Tool>")]
    pub(crate) tools: Vec<Map<String, Value>>,
    pub(crate) tool_choice: Option<ToolChoice>,
    pub(crate) parallel_tool_calls: Option<bool>,
    pub(crate) documents: Option<Vec<Map<String, Value>>>,
    pub(crate) add_generation_prompt: Option<bool>,
    pub(crate) continue_final_message: bool,
    pub(crate) chat_template_kwargs: Map<String, Value>,
}

/// Keys that are not named here (`name`, `tool_call_id`) reach the template as they are.
#[derive(Clone, Deserialize, JsonSchema)]
pub(crate) struct ChatMessage {
    role: Role,
    content: Option<Content>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(extend("enum" = ["system", "developer", "user", "assistant", "tool"]))]
enum Role {
    #[serde(alias = "developer")]
    System,
    User,
    Assistant,
    Tool,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "must be a string or a list of text parts; the model reads only text"
)]
enum Content {
    Text(String),
    Parts(Vec<Part>),
}

#[derive(Clone, Deserialize, JsonSchema)]
#[schemars(extend("required" = [], "oneOf" = [{"required": ["text"]}, {"required": ["refusal"]}]))]
struct Part {
    #[serde(alias = "refusal")]
    text: String,
}

impl ChatMessage {
    pub(crate) fn system(text: &str) -> Self {
        Self::new(Role::System, text)
    }

    pub(crate) fn user(text: &str) -> Self {
        Self::new(Role::User, text)
    }

    pub(crate) fn assistant(text: &str) -> Self {
        Self::new(Role::Assistant, text)
    }

    fn new(role: Role, text: &str) -> Self {
        Self { role, content: Some(Content::Text(text.to_owned())), rest: Map::new() }
    }

    fn text(&self) -> Option<String> {
        Some(match self.content.as_ref()? {
            Content::Text(text) => text.clone(),
            Content::Parts(parts) => {
                parts.iter().map(|part| part.text.as_str()).collect::<Vec<_>>().join("\n")
            }
        })
    }

    /// The message as templates expect it: no nulls, and a call's arguments as an object.
    fn for_template(&self, index: usize) -> Result<Map<String, Value>, ServiceError> {
        let mut message = Map::from_iter([("role".into(), json!(self.role))]);
        if let Some(text) = self.text() {
            message.insert("content".into(), text.into());
        } else if self.role != Role::Assistant {
            return Err(ServiceError::invalid(format!("messages[{index}].content"), "is required"));
        }
        message.extend(self.rest.clone().into_iter().filter(|(_, value)| !value.is_null()));
        // Some clients send an empty list, which templates take for a turn with calls.
        message.retain(|key, value| key != "tool_calls" || *value != json!([]));

        let spellings = ["reasoning_content", "thinking", "reasoning"];
        if let Some(reasoning) = spellings.iter().find_map(|&key| message.get(key).cloned()) {
            for key in spellings {
                message.entry(key).or_insert_with(|| reasoning.clone());
            }
        }
        let calls = message.get_mut("tool_calls").and_then(Value::as_array_mut);
        for call in calls.into_iter().flatten() {
            if let Some(arguments) = call.pointer_mut("/function/arguments")
                && let Some(text) = arguments.as_str()
            {
                let text = if text.trim().is_empty() { "{}" } else { text };
                *arguments = serde_json::from_str(text).map_err(|error| {
                    let reason = format!("a call's arguments are not JSON: {error}");
                    ServiceError::invalid(format!("messages[{index}].tool_calls"), reason)
                })?;
            }
        }
        Ok(message)
    }
}

/// A chat template, with what it implies about the model's replies.
pub(super) struct Chat {
    pub(super) template: ChatTemplate,
    /// Tokens that end a turn. A base model's configuration often omits them.
    pub(super) end_tokens: Vec<u32>,
    /// Whether the model knows think tags.
    reasons: bool,
    /// Variables that every rendering starts from.
    presets: Map<String, Value>,
}

pub(super) struct Rendered {
    pub(super) text: String,
    /// `None` if the model does not reason.
    pub(super) thinking: Option<Thinking>,
}

/// Where a prompt leaves a model that reasons.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Thinking {
    /// Inside the think block.
    Open,
    /// Asked to think, in a block that it opens itself.
    Asked,
    Unasked,
}

impl Chat {
    pub(super) fn new(template: ChatTemplate, tokenizer: &Tokenizer) -> Self {
        let knows = |tag| tokenizer.token_id(tag).is_some() || template.source().contains(tag);
        let reasons = THINK_TAGS.into_iter().any(knows);
        let presets = tokenizer.roles().map(|(role, text)| (role.into(), text.into()));
        let presets = presets.chain([("documents".into(), Value::Null)]).collect();
        let mut chat = Self { template, end_tokens: Vec::new(), reasons, presets };
        let ends = [chat.end_of_turn(tokenizer), tokenizer.token_id("<|endoftext|>")];
        chat.end_tokens = ends.into_iter().flatten().collect();
        chat
    }

    /// The special token with which the template closes an assistant's message.
    fn end_of_turn(&self, tokenizer: &Tokenizer) -> Option<u32> {
        let conversation = Conversation {
            messages: vec![ChatMessage::user("Hello"), ChatMessage::assistant(MARK)],
            add_generation_prompt: Some(false),
            ..Conversation::default()
        };
        let text = self.render(&conversation, None).ok()?.text;
        let ids = tokenizer.encode(text.rsplit_once(MARK.trim_end())?.1, false).ok()?;
        let first =
            ids.into_iter().find(|&id| !tokenizer.token_bytes(id).trim_ascii().is_empty())?;
        tokenizer.is_special(first).then_some(first)
    }

    /// Whether the template decides how much the model thinks. If it does, a chat's
    /// `reasoning_effort` goes to the template alone, and the model's loops and steps stay whole.
    pub(super) fn reads_effort(&self) -> bool {
        self.template.uses(EFFORT) || self.template.uses(ENABLE_THINKING)
    }

    /// Whether a variable of this name in `chat_template_kwargs` can change a prompt.
    pub(super) fn reads_kwarg(&self, name: &str) -> bool {
        self.template.uses(name) && !REQUEST_VARIABLES.contains(&name)
    }

    /// The prompt of a conversation. `effort` is left out unless the template reads it.
    pub(super) fn render(
        &self,
        conversation: &Conversation,
        effort: Option<Effort>,
    ) -> Result<Rendered, ServiceError> {
        let Some(last) = conversation.messages.last() else {
            return Err(ServiceError::invalid("messages", "at least one message is required"));
        };
        let mut variables = self.variables(conversation, effort)?;
        let mut messages = (conversation.messages.iter().enumerate())
            .map(|(index, message)| message.for_template(index))
            .collect::<Result<Vec<_>, _>>()?;
        let continued =
            conversation.continue_final_message.then(|| last.text().unwrap_or_default());
        if let (Some(text), Some(last)) = (&continued, messages.last_mut()) {
            last.insert("content".into(), format!("{text}{MARK}").into());
        }

        let mut render = |messages: &[Map<String, Value>]| {
            variables.insert("messages".into(), json!(messages));
            self.template
                .render(&variables)
                .map_err(|error| ServiceError::Failed(format!("{error:#}")))
        };
        let mut rendered = render(&messages)?;
        // A turn may be only tool calls, but some templates need every turn to have text.
        if rendered.is_err() && messages.iter().any(|message| !message.contains_key("content")) {
            for message in &mut messages {
                message.entry("content").or_insert("".into());
            }
            rendered = render(&messages)?;
        }
        let mut text = rendered.map_err(|error| {
            ServiceError::invalid("messages", format!("the chat template refused them: {error}"))
        })?;
        if continued.is_some() {
            cut_at_mark(&mut text)?;
        }
        // A template may close the block though thinking is enabled, as for a low effort.
        let asked =
            variables.get(ENABLE_THINKING) == Some(&Value::Bool(true)) && !closes_thinking(&text);
        let thinking = match &continued {
            _ if opens_thinking(&text, continued.as_deref().unwrap_or_default()) => Thinking::Open,
            None if asked => Thinking::Asked,
            _ => Thinking::Unasked,
        };
        Ok(Rendered { text, thinking: self.reasons.then_some(thinking) })
    }

    /// Gives a variable of the template a value, unless a request does.
    pub(super) fn preset(&mut self, name: &str, value: Value) {
        self.presets.insert(name.into(), value);
    }

    /// Everything that the template sees, but for the messages. As in vLLM, the request's effort
    /// overrides the presets, and its `chat_template_kwargs` override both.
    fn variables(
        &self,
        conversation: &Conversation,
        effort: Option<Effort>,
    ) -> Result<Map<String, Value>, ServiceError> {
        let continues = conversation.continue_final_message;
        let opens_turn = conversation.add_generation_prompt.unwrap_or(!continues);
        if continues && opens_turn {
            return Err(ServiceError::invalid(
                "continue_final_message",
                "excludes add_generation_prompt",
            ));
        }
        let mut variables = self.presets.clone();
        if let Some(documents) = &conversation.documents {
            variables.insert("documents".into(), json!(documents));
        }
        if let Some(effort) = effort.filter(|_| self.reads_effort()) {
            variables.insert(EFFORT.into(), json!(effort));
            variables.insert(ENABLE_THINKING.into(), json!(effort != Effort::None));
        }
        variables.extend(conversation.chat_template_kwargs.clone());
        variables.insert("tools".into(), self.tools(conversation)?);
        variables.insert("add_generation_prompt".into(), opens_turn.into());
        Ok(variables)
    }

    fn tools(&self, conversation: &Conversation) -> Result<Value, ServiceError> {
        match conversation.tool_choice().0 {
            Mode::None => Ok(Value::Null),
            _ if conversation.tools.is_empty() => Ok(Value::Null),
            _ if self.template.uses("tools") => Ok(json!(conversation.tools)),
            // The grammar leads the model through a call that it was never told of.
            Mode::Required => Ok(Value::Null),
            Mode::Auto => {
                Err(ServiceError::invalid("tools", "the chat template has no place for tools"))
            }
        }
    }
}

fn cut_at_mark(text: &mut String) -> Result<(), ServiceError> {
    let Some(at) = text.rfind(MARK.trim_end()) else {
        let reason = "the chat template leaves out the last message";
        return Err(ServiceError::invalid("continue_final_message", reason));
    };
    let trimmed = !text[at..].starts_with(MARK);
    text.truncate(if trimmed { text[..at].trim_end().len() } else { at });
    Ok(())
}
