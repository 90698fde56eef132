//! Parses a tool call that is written as a JSON object.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::{ParseStep, ParsedCall, ToolSet};

/// Follows strings and brackets to the object's end, and parses it once.
#[derive(Default)]
pub(super) struct JsonCallParser {
    /// Whether a tag has announced a call. An untagged object may well be an ordinary answer, so it
    /// counts as a call only if it has arguments.
    tagged: bool,
    text: String,
    depth: usize,
    in_string: bool,
    escaped: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenCall<'a> {
    name: String,
    /// The arguments are kept as written, so that no number is rounded.
    #[serde(borrow, alias = "parameters")]
    arguments: Option<&'a RawValue>,
    #[serde(rename = "type")]
    _type: Option<IgnoredAny>,
    #[serde(rename = "id")]
    _id: Option<IgnoredAny>,
}

impl JsonCallParser {
    pub(super) fn tagged() -> Self {
        Self { tagged: true, ..Self::default() }
    }

    pub(super) fn untagged() -> Self {
        Self::default()
    }

    pub(super) fn push(&mut self, char: char, tools: &ToolSet) -> ParseStep {
        self.text.push(char);
        match char {
            // A JSON string cannot contain a control character.
            ..' ' if self.in_string => return ParseStep::NotACall,
            _ if self.escaped => self.escaped = false,
            '\\' if self.in_string => self.escaped = true,
            '"' if self.depth > 0 => self.in_string = !self.in_string,
            _ if self.in_string || char.is_ascii_whitespace() => {}
            '{' => self.depth += 1,
            _ if self.depth == 0 => return ParseStep::NotACall,
            '}' if self.depth == 1 => {
                return self.call(tools).map_or(ParseStep::NotACall, ParseStep::Call);
            }
            '}' => self.depth -= 1,
            _ if char.is_ascii_alphanumeric() || "[],:+-.".contains(char) => {}
            _ => return ParseStep::NotACall,
        }
        ParseStep::Incomplete
    }

    /// Whether the unfinished object has begun to name one of the functions.
    pub(super) fn begins_call(&self, tools: &ToolSet) -> bool {
        let text: String = self.text.split_whitespace().collect();
        let Some(rest) = text.strip_prefix(r#"{"name":""#) else { return false };
        match rest.split_once('"') {
            Some((name, _)) => tools.functions.contains_key(name),
            None => tools.functions.keys().any(|name| name.starts_with(rest)),
        }
    }

    fn call(&self, tools: &ToolSet) -> Option<ParsedCall> {
        let WrittenCall { name, arguments, .. } = serde_json::from_str(&self.text).ok()?;
        let written = arguments.map(RawValue::get).or(self.tagged.then_some("{}"))?;
        // Some models write the object within a string, as OpenAI's own replies do.
        let arguments: String = serde_json::from_str(written).unwrap_or_else(|_| written.into());
        let is_object = serde_json::from_str::<&RawValue>(&arguments)
            .is_ok_and(|value| value.get().starts_with('{'));
        (is_object && tools.functions.contains_key(&name)).then_some(ParsedCall { name, arguments })
    }
}
