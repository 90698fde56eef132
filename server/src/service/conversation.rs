//! The messages of a chat request, as clients send them and as chat templates expect them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::ServiceError;
use super::tools::ToolChoice;

/// The keys under which clients and templates keep the reasoning of an earlier assistant turn.
const REASONING_KEYS: [&str; 3] = ["reasoning_content", "thinking", "reasoning"];

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Conversation {
    pub(crate) messages: Vec<ChatMessage>,
    // Tools stay plain JSON, because the chat template prints them as the client wrote them.
    #[schemars(with = "Vec<super::tools::Tool>")]
    pub(crate) tools: Vec<Map<String, Value>>,
    pub(crate) tool_choice: Option<ToolChoice>,
    pub(crate) parallel_tool_calls: Option<bool>,
    pub(crate) documents: Option<Vec<Map<String, Value>>>,
    pub(crate) add_generation_prompt: Option<bool>,
    pub(crate) continue_final_message: bool,
    pub(crate) chat_template_kwargs: Map<String, Value>,
}

/// One turn of a chat. Other keys, such as `name` and `tool_call_id`, are passed to the template.
#[derive(Clone, Deserialize, JsonSchema)]
pub(crate) struct ChatMessage {
    role: Role,
    content: Option<MessageContent>,
    #[serde(flatten)]
    other_keys: Map<String, Value>,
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
enum MessageContent {
    Text(String),
    Parts(Vec<ContentPart>),
}

#[derive(Clone, Deserialize, JsonSchema)]
#[schemars(extend("required" = [], "oneOf" = [{"required": ["text"]}, {"required": ["refusal"]}]))]
struct ContentPart {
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
        Self { role, content: Some(MessageContent::Text(text.to_owned())), other_keys: Map::new() }
    }

    /// The message's content as one string, with a line break between its parts.
    pub(super) fn text(&self) -> Option<String> {
        Some(match self.content.as_ref()? {
            MessageContent::Text(text) => text.clone(),
            MessageContent::Parts(parts) => {
                parts.iter().map(|part| part.text.as_str()).collect::<Vec<_>>().join("\n")
            }
        })
    }

    /// The message as chat templates expect it: without nulls, and with each tool call's arguments
    /// as an object. `index` is the message's position in the conversation, for errors.
    pub(super) fn for_template(&self, index: usize) -> Result<Map<String, Value>, ServiceError> {
        let mut message = Map::from_iter([("role".into(), json!(self.role))]);
        if let Some(text) = self.text() {
            message.insert("content".into(), text.into());
        } else if self.role != Role::Assistant {
            return Err(ServiceError::invalid(format!("messages[{index}].content"), "is required"));
        }
        message.extend(self.other_keys.clone().into_iter().filter(|(_, value)| !value.is_null()));
        // Some clients send an empty `tool_calls`, which templates would take for a turn with
        // calls.
        message.retain(|key, value| key != "tool_calls" || *value != json!([]));

        // The client and the template may use different keys for reasoning, so all of them get it.
        if let Some(reasoning) = REASONING_KEYS.iter().find_map(|&key| message.get(key).cloned()) {
            for key in REASONING_KEYS {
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
