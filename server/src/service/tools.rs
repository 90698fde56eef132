//! A chat request's `tools` and `tool_choice`: which functions the reply may call, and whether it
//! must call one.

use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::fields::check_len;
use super::{Conversation, ServiceError};
use crate::text::{ToolCallFormat, ToolFunction, ToolSet};

const MAX_TOOLS: usize = 512;
const MAX_NAME_BYTES: usize = 256;

#[derive(Deserialize, JsonSchema)]
pub(super) struct Tool {
    #[serde(rename = "type")]
    _kind: Option<ToolKind>,
    function: FunctionDefinition,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum ToolKind {
    Function,
}

#[derive(Deserialize, JsonSchema)]
struct FunctionDefinition {
    name: String,
    parameters: Option<Map<String, Value>>,
    strict: Option<bool>,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "must be \"none\", \"auto\", \"required\", or an object with `function.name` or `allowed_tools`"
)]
pub(crate) enum ToolChoice {
    Mode(ToolChoiceMode),
    Named(NamedTool),
    Allowed { allowed_tools: AllowedTools },
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ToolChoiceMode {
    None,
    Auto,
    Required,
}

#[derive(Clone, Deserialize, JsonSchema)]
pub(crate) struct NamedTool {
    function: NamedFunction,
}

#[derive(Clone, Deserialize, JsonSchema)]
struct NamedFunction {
    name: String,
}

#[derive(Clone, Deserialize, JsonSchema)]
pub(crate) struct AllowedTools {
    mode: ToolChoiceMode,
    tools: Vec<NamedTool>,
}

/// The checked tool settings of a request whose reply may have tool calls.
pub(super) struct ToolPolicy {
    pub(super) tools: Arc<ToolSet>,
    /// Whether the request wants a guarantee that only a grammar can give: that there is a call,
    /// that calls keep to some of the tools, or that arguments meet a `strict` schema.
    pub(super) needs_grammar: bool,
    /// Whether `tool_choice` names the function to call. OpenAI's finish reason is then `stop`, and
    /// not `tool_calls`.
    pub(super) names_function: bool,
}

impl Conversation {
    /// Reduces every form of `tool_choice` to a mode and, if it limits them, the callable tools.
    pub(super) fn resolve_tool_choice(&self) -> (ToolChoiceMode, Option<&[NamedTool]>) {
        match &self.tool_choice {
            None => (ToolChoiceMode::Auto, None),
            Some(ToolChoice::Mode(mode)) => (*mode, None),
            Some(ToolChoice::Named(tool)) => {
                (ToolChoiceMode::Required, Some(std::slice::from_ref(tool)))
            }
            Some(ToolChoice::Allowed { allowed_tools }) => {
                (allowed_tools.mode, Some(&allowed_tools.tools))
            }
        }
    }

    /// Checks the request's tools. Returns `None` if the reply can have no tool calls.
    pub(super) fn tool_policy(
        &self,
        format: ToolCallFormat,
    ) -> Result<Option<ToolPolicy>, ServiceError> {
        let (mode, allowed) = self.resolve_tool_choice();
        if mode == ToolChoiceMode::None {
            return Ok(None);
        }
        let mut functions = self.functions_by_name()?;
        if let Some(allowed) = allowed {
            functions = select_functions(functions, allowed)?;
        }
        let call_required = mode == ToolChoiceMode::Required;
        if functions.is_empty() {
            if call_required {
                return Err(ServiceError::invalid("tool_choice", "it needs a tool"));
            }
            return Ok(None);
        }
        let names_function = matches!(self.tool_choice, Some(ToolChoice::Named(_)));
        let single_call = names_function || self.parallel_tool_calls == Some(false);
        let has_strict_function = functions.values().any(|function| function.strict);
        Ok(Some(ToolPolicy {
            tools: Arc::new(ToolSet { format, functions, call_required, single_call }),
            needs_grammar: call_required || allowed.is_some() || has_strict_function,
            names_function,
        }))
    }

    fn functions_by_name(&self) -> Result<BTreeMap<String, ToolFunction>, ServiceError> {
        check_len("tools", self.tools.len(), MAX_TOOLS)?;
        let mut functions = BTreeMap::new();
        for (index, tool) in self.tools.iter().enumerate() {
            let tool = Tool::deserialize(tool)
                .map_err(|error| ServiceError::invalid(format!("tools[{index}]"), error))?;
            let FunctionDefinition { name, parameters, strict } = tool.function;
            let invalid_name =
                |reason| ServiceError::invalid(format!("tools[{index}].function.name"), reason);
            if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(could_be_markup) {
                return Err(invalid_name(format!(
                    "a name has 1 to {MAX_NAME_BYTES} bytes, and no spaces, quotes, backslashes or \
                     angle brackets"
                )));
            }
            let parameters = parameters.map_or(json!({}), Value::Object);
            let function = ToolFunction { index, parameters, strict: strict == Some(true) };
            if functions.insert(name, function).is_some() {
                return Err(invalid_name("an earlier tool has the same name".into()));
            }
        }
        Ok(functions)
    }
}

/// The `offered` functions that `tool_choice` allows, each of which must exist.
fn select_functions(
    mut offered: BTreeMap<String, ToolFunction>,
    allowed: &[NamedTool],
) -> Result<BTreeMap<String, ToolFunction>, ServiceError> {
    let mut selected = BTreeMap::new();
    for tool in allowed {
        let name = &tool.function.name;
        if let Some(function) = offered.remove(name) {
            selected.insert(name.clone(), function);
        } else if !selected.contains_key(name) {
            return Err(ServiceError::invalid("tool_choice", format!("no tool is named {name:?}")));
        }
    }
    Ok(selected)
}

/// Whether this character in a function's name could be mistaken for the syntax of a call.
fn could_be_markup(char: char) -> bool {
    char.is_whitespace() || char.is_control() || "<>\"\\".contains(char)
}
