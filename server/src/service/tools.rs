//! A conversation's tools: which of them the reply may call, and which it must.

use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::params::at_most;
use super::{Conversation, ServiceError};
use crate::text::{ToolCallFormat, ToolFunction, ToolSet};

const MAX_TOOLS: usize = 512;
const MAX_NAME_BYTES: usize = 256;

#[derive(Deserialize, JsonSchema)]
pub(super) struct Tool {
    #[serde(rename = "type")]
    _kind: Option<ToolKind>,
    function: Definition,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum ToolKind {
    Function,
}

#[derive(Deserialize, JsonSchema)]
struct Definition {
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
    Mode(Mode),
    Named(Named),
    Allowed { allowed_tools: AllowedTools },
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    None,
    Auto,
    Required,
}

#[derive(Clone, Deserialize, JsonSchema)]
pub(crate) struct Named {
    function: Name,
}

#[derive(Clone, Deserialize, JsonSchema)]
struct Name {
    name: String,
}

#[derive(Clone, Deserialize, JsonSchema)]
pub(crate) struct AllowedTools {
    mode: Mode,
    tools: Vec<Named>,
}

/// How a reply deals with calls.
pub(super) struct Calling {
    pub(super) toolbox: Arc<ToolSet>,
    /// The request was promised something of its calls, which takes a grammar.
    pub(super) enforced: bool,
    /// It named the function, so a call is no news.
    pub(super) named: bool,
}

impl Conversation {
    /// The mode, and the tools that it is limited to.
    pub(super) fn tool_choice(&self) -> (Mode, Option<&[Named]>) {
        match &self.tool_choice {
            None => (Mode::Auto, None),
            Some(ToolChoice::Mode(mode)) => (*mode, None),
            Some(ToolChoice::Named(named)) => (Mode::Required, Some(std::slice::from_ref(named))),
            Some(ToolChoice::Allowed { allowed_tools: AllowedTools { mode, tools } }) => {
                (*mode, Some(tools))
            }
        }
    }

    /// `None` if the reply can have no calls.
    pub(super) fn calling(&self, format: ToolCallFormat) -> Result<Option<Calling>, ServiceError> {
        let (mode, subset) = self.tool_choice();
        if mode == Mode::None {
            return Ok(None);
        }
        let mut offered = self.functions()?;
        let mut functions = BTreeMap::new();
        for Named { function: Name { name } } in subset.into_iter().flatten() {
            functions.extend(offered.remove_entry(name));
            if !functions.contains_key(name) {
                return Err(ServiceError::invalid(
                    "tool_choice",
                    format!("no tool is named {name:?}"),
                ));
            }
        }
        let functions = if subset.is_some() { functions } else { offered };
        let required = mode == Mode::Required;
        if functions.is_empty() {
            return if required {
                Err(ServiceError::invalid("tool_choice", "it needs a tool"))
            } else {
                Ok(None)
            };
        }
        let named = matches!(self.tool_choice, Some(ToolChoice::Named(_)));
        let single = named || self.parallel_tool_calls == Some(false);
        let enforced =
            required || subset.is_some() || functions.values().any(|function| function.strict);
        Ok(Some(Calling {
            toolbox: ToolSet { format, functions, required, single }.into(),
            enforced,
            named,
        }))
    }

    fn functions(&self) -> Result<BTreeMap<String, ToolFunction>, ServiceError> {
        at_most("tools", self.tools.len(), MAX_TOOLS)?;
        let mut functions = BTreeMap::new();
        for (index, tool) in self.tools.iter().enumerate() {
            let tool = Tool::deserialize(tool)
                .map_err(|error| ServiceError::invalid(format!("tools[{index}]"), error))?;
            let Definition { name, parameters, strict } = tool.function;
            let refuse =
                |reason| ServiceError::invalid(format!("tools[{index}].function.name"), reason);
            let is_markup =
                |char: char| char.is_whitespace() || char.is_control() || "<>\"\\".contains(char);
            if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(is_markup) {
                return Err(refuse(format!(
                    "a name has 1 to {MAX_NAME_BYTES} bytes, and no spaces, quotes, backslashes or angle brackets"
                )));
            }
            let parameters = parameters.map_or(json!({}), Value::Object);
            let function = ToolFunction { index, parameters, strict: strict == Some(true) };
            if functions.insert(name, function).is_some() {
                return Err(refuse("an earlier tool has the same name".into()));
            }
        }
        Ok(functions)
    }
}
