//! Separates a model's tool calls from its text.
//!
//! The parser takes one character at a time and never backtracks, so its time is linear, and its
//! result does not depend on how the text is split into tokens. It holds back whatever may be a
//! call, and releases that as text if it turns out not to be one.

mod json;
mod string_parameter;
#[cfg(test)]
mod tests;
mod xml;

use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use json::JsonCallParser;
pub(crate) use string_parameter::{ANNOTATIONS, StringParameter};
use xml::XmlCallParser;

const OPEN_TAG: &str = "<tool_call>";
const CLOSE_TAG: &str = "</tool_call>";
const PYTHON_TAG: &str = "<|python_tag|>";
pub(crate) const CALL_TAGS: [&str; 3] = [OPEN_TAG, CLOSE_TAG, PYTHON_TAG];

/// How a model writes a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ToolCallFormat {
    /// `<tool_call>{"name": "f", "arguments": {"x": 1}}</tool_call>`
    Hermes,
    /// `<tool_call><function=f><parameter=x>1</parameter></function></tool_call>`
    Xml,
    /// `{"name": "f", "parameters": {"x": 1}}`, which begins the reply or follows `<|python_tag|>`.
    Llama,
}

impl ToolCallFormat {
    /// Infers the format from the source of a chat template. The default is Hermes, the most
    /// common.
    pub(crate) fn from_template(template: &str) -> Self {
        let has = |text| template.contains(text);
        if has(OPEN_TAG) {
            if has(xml::PARAMETER) { Self::Xml } else { Self::Hermes }
        } else if has(PYTHON_TAG) || has(r#""parameters""#) || has(r#"\"parameters\""#) {
            Self::Llama
        } else {
            Self::Hermes
        }
    }

    /// What comes before a call, and what may come after one.
    pub(crate) fn delimiters(self) -> [&'static str; 2] {
        if self == Self::Llama { [PYTHON_TAG, ";"] } else { [OPEN_TAG, CLOSE_TAG] }
    }
}

/// The functions that a reply may call, and on what terms.
pub(crate) struct ToolSet {
    pub(crate) format: ToolCallFormat,
    pub(crate) functions: BTreeMap<String, ToolFunction>,
    /// The reply must consist of calls, and nothing else.
    pub(crate) call_required: bool,
    /// The reply ends after its first call.
    pub(crate) single_call: bool,
}

pub(crate) struct ToolFunction {
    /// The function's index in the request's `tools`, for errors.
    pub(crate) index: usize,
    /// The JSON schema of the function's arguments.
    pub(crate) parameters: Value,
    pub(crate) strict: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, JsonSchema)]
pub(crate) struct ParsedCall {
    pub(crate) name: String,
    /// The call's arguments, as the text of a JSON object.
    pub(crate) arguments: String,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct ParsedText {
    pub(crate) text: String,
    pub(crate) calls: Vec<ParsedCall>,
}

/// The parser of what stands between a call's delimiters.
enum BodyParser {
    Json(JsonCallParser),
    Xml(XmlCallParser),
}

/// What a [`BodyParser`] knows after one more character.
enum ParseStep {
    Incomplete,
    Call(ParsedCall),
    NotACall,
}

pub(crate) struct ToolCallParser {
    tools: Arc<ToolSet>,
    /// White space that is held back, because it is dropped if a call follows.
    held_space: String,
    /// The text after `held_space`, which may be the beginning of a delimiter or of a call.
    held: String,
    /// Set while the parser is inside what may be a call.
    body: Option<BodyParser>,
    num_calls: usize,
    /// Whether any text has been released so far.
    has_text: bool,
    /// Whether there has been a call, and no text since.
    after_call: bool,
}

impl ToolCallParser {
    pub(crate) fn new(tools: Arc<ToolSet>) -> Self {
        Self {
            tools,
            held_space: String::new(),
            held: String::new(),
            body: None,
            num_calls: 0,
            has_text: false,
            after_call: false,
        }
    }

    /// How many calls have been found so far.
    pub(crate) fn num_calls(&self) -> usize {
        self.num_calls
    }

    /// Whether the reply has made the only call that it may make. Further input is then ignored.
    pub(crate) fn is_done(&self) -> bool {
        self.tools.single_call && self.num_calls > 0
    }

    pub(crate) fn push(&mut self, piece: &str) -> ParsedText {
        let mut parsed = ParsedText::default();
        for char in piece.chars() {
            self.push_char(char, &mut parsed);
        }
        parsed
    }

    /// Returns the text that is still held back. `is_truncated` says that the reply hit its length
    /// limit. A call that was cut short by that limit is dropped, so that no markup leaks as text.
    pub(crate) fn finish(&mut self, is_truncated: bool) -> String {
        let is_markup = match self.body.take() {
            // An object without a tag may be an ordinary answer, unless something shows it is a
            // call.
            Some(BodyParser::Json(body)) if self.held.starts_with('{') => {
                is_truncated && (self.after_call || body.begins_call(&self.tools))
            }
            Some(_) => is_truncated,
            None => self.after_call && (is_truncated || self.held.is_empty()),
        };
        let mut parsed = ParsedText::default();
        if !is_markup && !self.tools.call_required {
            self.release_as_text(&mut parsed);
        }
        parsed.text
    }

    fn push_char(&mut self, char: char, parsed: &mut ParsedText) {
        if self.is_done() {
            return;
        }
        let step = match &mut self.body {
            None => return self.push_text_char(char, parsed),
            Some(BodyParser::Json(body)) => body.push(char, &self.tools),
            Some(BodyParser::Xml(body)) => body.push(char, &self.tools),
        };
        match step {
            ParseStep::Incomplete => self.held.push(char),
            ParseStep::Call(call) => {
                parsed.calls.push(call);
                self.num_calls += 1;
                self.after_call = true;
                self.discard_held();
            }
            ParseStep::NotACall => {
                self.release_as_text(parsed);
                self.push_text_char(char, parsed);
            }
        }
    }

    /// Handles a character outside any call's body.
    fn push_text_char(&mut self, char: char, parsed: &mut ParsedText) {
        let format = self.tools.format;
        let [open, close] = format.delimiters();
        let was_empty = self.held.is_empty();
        if was_empty && char.is_whitespace() {
            self.held_space.push(char);
            return;
        }
        self.held.push(char);
        if self.held == open {
            self.body = Some(match format {
                ToolCallFormat::Xml => BodyParser::Xml(XmlCallParser::default()),
                _ => BodyParser::Json(JsonCallParser::tagged()),
            });
        } else if format == ToolCallFormat::Llama
            && self.held == "{"
            && (self.after_call || !self.has_text)
        {
            // Llama may write a call without a tag, at the start of a reply or after another call.
            self.held.clear();
            self.body = Some(BodyParser::Json(JsonCallParser::untagged()));
            self.push_char(char, parsed);
        } else if self.after_call && self.held == close {
            self.discard_held();
        } else if open.starts_with(&self.held) || (self.after_call && close.starts_with(&self.held))
        {
            // The held text may still become a delimiter, so it stays held.
        } else if was_empty {
            self.release_as_text(parsed);
        } else {
            // The held text is no delimiter, but the new character may begin one, so it is retried.
            self.held.pop();
            self.release_as_text(parsed);
            self.push_text_char(char, parsed);
        }
    }

    fn release_as_text(&mut self, parsed: &mut ParsedText) {
        parsed.text.extend([self.held_space.as_str(), self.held.as_str()]);
        self.has_text = true;
        self.after_call = false;
        self.discard_held();
    }

    fn discard_held(&mut self) {
        self.held_space.clear();
        self.held.clear();
        self.body = None;
    }
}
