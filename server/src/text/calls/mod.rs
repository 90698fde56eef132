//! Tells a model's tool calls from its text.
//!
//! The parser takes a character at a time and never goes back, so its time is linear and its result
//! does not depend on how the text is cut. It holds back whatever may be a call, and releases that
//! as text if it is not.

mod json;
#[cfg(test)]
mod tests;
mod xml;

use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

pub(crate) use xml::{ANNOTATIONS, Text};

const OPEN: &str = "<tool_call>";
const CLOSE: &str = "</tool_call>";
const PYTHON: &str = "<|python_tag|>";
pub(crate) const CALL_TAGS: [&str; 3] = [OPEN, CLOSE, PYTHON];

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
    /// The format that a chat template teaches, or else the commonest.
    pub(crate) fn of(template: &str) -> Self {
        let has = |text| template.contains(text);
        match has(OPEN) {
            true if has(xml::PARAMETER) => Self::Xml,
            false if has(PYTHON) || has(r#""parameters""#) || has(r#"\"parameters\""#) => {
                Self::Llama
            }
            _ => Self::Hermes,
        }
    }

    /// What comes before a call, and what may come after one.
    pub(crate) fn delimiters(self) -> [&'static str; 2] {
        if self == Self::Llama { [PYTHON, ";"] } else { [OPEN, CLOSE] }
    }
}

/// The functions that a reply may call, and on what terms.
pub(crate) struct ToolSet {
    pub(crate) format: ToolCallFormat,
    pub(crate) functions: BTreeMap<String, ToolFunction>,
    /// The reply is calls, and nothing else.
    pub(crate) required: bool,
    /// It ends with its first call.
    pub(crate) single: bool,
}

pub(crate) struct ToolFunction {
    /// Its place among the request's tools.
    pub(crate) index: usize,
    /// A JSON schema of its arguments.
    pub(crate) parameters: Value,
    pub(crate) strict: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, JsonSchema)]
pub(crate) struct ParsedCall {
    pub(crate) name: String,
    /// A JSON object.
    pub(crate) arguments: String,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Parsed {
    pub(crate) text: String,
    pub(crate) calls: Vec<ParsedCall>,
}

/// What is inside a call's delimiters, so far.
enum Body {
    Json(json::Body),
    Xml(xml::Body),
}

/// What a body makes of its next character.
enum Verdict {
    Open,
    Call(ParsedCall),
    NoCall,
}

pub(crate) struct ToolCallParser {
    toolbox: Arc<ToolSet>,
    /// White space, which is dropped if a call follows.
    space: String,
    /// What follows that: the beginning of a delimiter, or of a call.
    held: String,
    body: Option<Body>,
    calls: usize,
    has_text: bool,
    /// No text has followed the last call.
    after_call: bool,
}

impl ToolCallParser {
    pub(crate) fn new(toolbox: Arc<ToolSet>) -> Self {
        let (space, held, body, calls, has_text, after_call) = Default::default();
        Self { toolbox, space, held, body, calls, has_text, after_call }
    }

    /// How many calls it has found.
    pub(crate) fn calls(&self) -> usize {
        self.calls
    }

    /// Whether the reply has all the calls that it may. Anything further is ignored.
    pub(crate) fn is_done(&self) -> bool {
        self.toolbox.single && self.calls > 0
    }

    pub(crate) fn push(&mut self, piece: &str) -> Parsed {
        let mut parsed = Parsed::default();
        piece.chars().for_each(|char| self.take(char, &mut parsed));
        parsed
    }

    /// The text that was held back. A call that is `cut` off by the reply's length is neither a call
    /// nor text.
    pub(crate) fn finish(&mut self, cut: bool) -> String {
        let is_markup = match self.body.take() {
            Some(Body::Json(body)) if self.held.starts_with('{') => {
                cut && (self.after_call || body.begins_call(&self.toolbox))
            }
            Some(_) => cut,
            None => self.after_call && (cut || self.held.is_empty()),
        };
        let mut parsed = Parsed::default();
        if !is_markup && !self.toolbox.required {
            self.release(&mut parsed);
        }
        parsed.text
    }

    fn take(&mut self, char: char, parsed: &mut Parsed) {
        if self.is_done() {
            return;
        }
        let verdict = match &mut self.body {
            None => return self.take_text(char, parsed),
            Some(Body::Json(body)) => body.push(char, &self.toolbox),
            Some(Body::Xml(body)) => body.push(char, &self.toolbox),
        };
        match verdict {
            Verdict::Open => self.held.push(char),
            Verdict::Call(call) => {
                parsed.calls.push(call);
                (self.calls, self.after_call) = (self.calls + 1, true);
                self.discard();
            }
            Verdict::NoCall => {
                self.release(parsed);
                self.take_text(char, parsed);
            }
        }
    }

    fn take_text(&mut self, char: char, parsed: &mut Parsed) {
        let format = self.toolbox.format;
        let [open, close] = format.delimiters();
        let was_empty = self.held.is_empty();
        if was_empty && char.is_whitespace() {
            return self.space.push(char);
        }
        self.held.push(char);
        if self.held == open {
            self.body = Some(match format {
                ToolCallFormat::Xml => Body::Xml(xml::Body::default()),
                _ => Body::Json(json::Body::new(true)),
            });
        } else if format == ToolCallFormat::Llama
            && self.held == "{"
            && (self.after_call || !self.has_text)
        {
            self.held.clear();
            self.body = Some(Body::Json(json::Body::new(false)));
            self.take(char, parsed);
        } else if self.after_call && self.held == close {
            self.discard();
        } else if open.starts_with(&self.held) || (self.after_call && close.starts_with(&self.held))
        {
            // It may yet be a delimiter.
        } else if was_empty {
            self.release(parsed);
        } else {
            self.held.pop();
            self.release(parsed);
            self.take_text(char, parsed);
        }
    }

    fn release(&mut self, parsed: &mut Parsed) {
        parsed.text.extend([self.space.as_str(), self.held.as_str()]);
        (self.has_text, self.after_call) = (true, false);
        self.discard();
    }

    fn discard(&mut self) {
        self.space.clear();
        self.held.clear();
        self.body = None;
    }
}
