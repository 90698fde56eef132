//! A call that is a JSON object.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::{ParsedCall, ToolSet, Verdict};

/// Follows strings and brackets to the object's end, and parses it once.
#[derive(Default)]
pub(super) struct Body {
    /// A tag has announced a call. Without one, the object may well be an answer.
    tagged: bool,
    text: String,
    depth: usize,
    in_string: bool,
    escaped: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written<'a> {
    name: String,
    /// Kept as written, so that no number is rounded.
    #[serde(borrow, alias = "parameters")]
    arguments: Option<&'a RawValue>,
    #[serde(rename = "type")]
    _type: Option<IgnoredAny>,
    #[serde(rename = "id")]
    _id: Option<IgnoredAny>,
}

impl Body {
    pub(super) fn new(tagged: bool) -> Self {
        Self { tagged, ..Self::default() }
    }

    pub(super) fn push(&mut self, char: char, toolbox: &ToolSet) -> Verdict {
        self.text.push(char);
        match char {
            ..' ' if self.in_string => return Verdict::NoCall,
            _ if self.escaped => self.escaped = false,
            '\\' if self.in_string => self.escaped = true,
            '"' if self.depth > 0 => self.in_string = !self.in_string,
            _ if self.in_string || char.is_ascii_whitespace() => {}
            '{' => self.depth += 1,
            _ if self.depth == 0 => return Verdict::NoCall,
            '}' if self.depth == 1 => {
                return self.call(toolbox).map_or(Verdict::NoCall, Verdict::Call);
            }
            '}' => self.depth -= 1,
            _ if char.is_ascii_alphanumeric() || "[],:+-.".contains(char) => {}
            _ => return Verdict::NoCall,
        }
        Verdict::Open
    }

    /// Whether the unfinished object has begun to name one of the functions.
    pub(super) fn begins_call(&self, toolbox: &ToolSet) -> bool {
        let text: String = self.text.split_whitespace().collect();
        let Some(rest) = text.strip_prefix(r#"{"name":""#) else { return false };
        match rest.split_once('"') {
            Some((name, _)) => toolbox.functions.contains_key(name),
            None => toolbox.functions.keys().any(|name| name.starts_with(rest)),
        }
    }

    fn call(&self, toolbox: &ToolSet) -> Option<ParsedCall> {
        let Written { name, arguments, .. } = serde_json::from_str(&self.text).ok()?;
        let written = arguments.map(RawValue::get).or(self.tagged.then_some("{}"))?;
        // Some models write the object within a string, as OpenAI's replies have it.
        let arguments: String = serde_json::from_str(written).unwrap_or_else(|_| written.into());
        let is_object = serde_json::from_str::<&RawValue>(&arguments)
            .is_ok_and(|value| value.get().starts_with('{'));
        (is_object && toolbox.functions.contains_key(&name))
            .then_some(ParsedCall { name, arguments })
    }
}
