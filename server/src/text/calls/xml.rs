//! Parses a tool call in Qwen's XML tags. Strings have no quotes there, so only the function's
//! schema can tell `1` from `"1"`.

use serde_json::Value;
use serde_json::value::RawValue;

use super::{ParseStep, ParsedCall, StringParameter, ToolSet};

const FUNCTION: &str = "<function=";
const FUNCTION_END: &str = "</function>";
pub(super) const PARAMETER: &str = "<parameter=";
pub(super) const PARAMETER_END: &str = "</parameter>";
const PARAMETER_END_ON_NEW_LINE: &str = "\n</parameter>";

#[derive(Default)]
pub(super) struct XmlCallParser {
    /// The function's name, once its tag has been read.
    name: Option<String>,
    /// The name of the parameter whose value is being read.
    key: Option<String>,
    /// The text so far of that parameter's value or, between parameters, of the next tag.
    buffer: String,
    /// The finished parameters, each as a `"key": value` member of a JSON object.
    arguments: Vec<String>,
}

impl XmlCallParser {
    pub(super) fn push(&mut self, char: char, tools: &ToolSet) -> ParseStep {
        if self.key.is_none() && self.buffer.is_empty() && char.is_whitespace() {
            return ParseStep::Incomplete;
        }
        self.buffer.push(char);
        let buffer = self.buffer.as_str();
        match (&self.name, &self.key) {
            (Some(name), Some(key)) => {
                // A value that begins on a new line must end with the tag on a new line too. Such a
                // value may therefore contain the tag in the middle of a line.
                let end = if buffer.starts_with('\n') {
                    PARAMETER_END_ON_NEW_LINE
                } else {
                    PARAMETER_END
                };
                let Some(value) = buffer.strip_suffix(end) else { return ParseStep::Incomplete };
                let root = &tools.functions[name].parameters;
                let value = value.strip_prefix('\n').unwrap_or(value);
                let value =
                    value_as_json(value, StringParameter::of(&root["properties"][key], root));
                self.arguments.push(format!("{}: {value}", Value::from(key.as_str())));
                self.key = None;
            }
            (Some(name), None) if buffer == FUNCTION_END => {
                let arguments = format!("{{{}}}", self.arguments.join(", "));
                return ParseStep::Call(ParsedCall { name: name.clone(), arguments });
            }
            (Some(_), None) if FUNCTION_END.starts_with(buffer) => return ParseStep::Incomplete,
            (name, _) => {
                let tag = if name.is_none() { FUNCTION } else { PARAMETER };
                let Some(rest) = buffer.strip_prefix(tag).filter(|_| char != '\n') else {
                    return if tag.starts_with(buffer) {
                        ParseStep::Incomplete
                    } else {
                        ParseStep::NotACall
                    };
                };
                let Some(word) = rest.strip_suffix('>') else { return ParseStep::Incomplete };
                match name {
                    Some(_) => self.key = Some(word.into()),
                    None if tools.functions.contains_key(word) => self.name = Some(word.into()),
                    None => return ParseStep::NotACall,
                }
            }
        }
        self.buffer.clear();
        ParseStep::Incomplete
    }
}

/// Converts a parameter's value to JSON. `string_parameter` is set if the schema expects a string.
/// A value that is not valid as anything else becomes a string.
fn value_as_json(value: &str, string_parameter: Option<StringParameter>) -> String {
    // Chat templates print booleans and null as Python does, so models learn to write them so.
    let spelled = match value.trim() {
        "True" => "true",
        "False" => "false",
        "None" => "null",
        other => other,
    };
    let is_json = match string_parameter {
        Some(StringParameter { choices: Some(choices), .. }) if choices.contains(&value) => false,
        Some(StringParameter { nullable: true, .. }) if spelled == "null" => true,
        Some(StringParameter { quoted, .. }) => {
            quoted && serde_json::from_str::<String>(spelled).is_ok()
        }
        None => serde_json::from_str::<&RawValue>(spelled).is_ok(),
    };
    if is_json { spelled.into() } else { Value::from(value).to_string() }
}
