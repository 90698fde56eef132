//! A call in Qwen's tags. Strings are written bare there, so only the schema tells `1` from `"1"`.

use serde_json::Value;
use serde_json::value::RawValue;

use super::{ParsedCall, ToolSet, Verdict};

const FUNCTION: &str = "<function=";
const FUNCTION_END: &str = "</function>";
pub(super) const PARAMETER: &str = "<parameter=";
/// A value that begins on a line of its own ends on one too, so it may hold the tag elsewhere.
const PARAMETER_END: &str = "\n</parameter>";
/// Keywords that say nothing of which values are valid.
pub(crate) const ANNOTATIONS: [&str; 5] =
    ["title", "description", "default", "examples", "$comment"];
/// References that are followed in a row, as they may form a circle.
const MAX_HOPS: usize = 8;

#[derive(Default)]
pub(super) struct Body {
    name: Option<String>,
    /// The parameter whose value is being written.
    key: Option<String>,
    /// That value, or else the next tag, so far.
    piece: String,
    /// The members of a JSON object.
    arguments: Vec<String>,
}

impl Body {
    pub(super) fn push(&mut self, char: char, toolbox: &ToolSet) -> Verdict {
        if self.key.is_none() && self.piece.is_empty() && char.is_whitespace() {
            return Verdict::Open;
        }
        self.piece.push(char);
        let piece = self.piece.as_str();
        match (&self.name, &self.key) {
            (Some(name), Some(key)) => {
                let end = &PARAMETER_END[usize::from(!piece.starts_with('\n'))..];
                let Some(value) = piece.strip_suffix(end) else { return Verdict::Open };
                let root = &toolbox.functions[name].parameters;
                let value = value.strip_prefix('\n').unwrap_or(value);
                let value = json(value, Text::of(&root["properties"][key], root));
                self.arguments.push(format!("{}: {value}", Value::from(key.as_str())));
                self.key = None;
            }
            (Some(name), None) if piece == FUNCTION_END => {
                let arguments = format!("{{{}}}", self.arguments.join(", "));
                return Verdict::Call(ParsedCall { name: name.clone(), arguments });
            }
            (Some(_), None) if FUNCTION_END.starts_with(piece) => return Verdict::Open,
            (name, _) => {
                let tag = if name.is_none() { FUNCTION } else { PARAMETER };
                let Some(rest) = piece.strip_prefix(tag).filter(|_| char != '\n') else {
                    return if tag.starts_with(piece) { Verdict::Open } else { Verdict::NoCall };
                };
                let Some(word) = rest.strip_suffix('>') else { return Verdict::Open };
                match name {
                    Some(_) => self.key = Some(word.into()),
                    None if toolbox.functions.contains_key(word) => self.name = Some(word.into()),
                    None => return Verdict::NoCall,
                }
            }
        }
        self.piece.clear();
        Verdict::Open
    }
}

/// The JSON of a parameter's value. What is not valid as anything else is a string.
fn json(value: &str, text: Option<Text>) -> String {
    // The templates print these as Python does.
    let spelled = match value.trim() {
        "True" => "true",
        "False" => "false",
        "None" => "null",
        other => other,
    };
    let is_json = match text {
        Some(Text { choices: Some(choices), .. }) if choices.contains(&value) => false,
        Some(Text { nullable: true, .. }) if spelled == "null" => true,
        Some(Text { quoted, .. }) => quoted && serde_json::from_str::<String>(spelled).is_ok(),
        None => serde_json::from_str::<&RawValue>(spelled).is_ok(),
    };
    if is_json { spelled.into() } else { Value::from(value).to_string() }
}

/// A parameter that takes strings, and perhaps null.
pub(crate) struct Text<'a> {
    pub(crate) nullable: bool,
    pub(crate) choices: Option<Vec<&'a str>>,
    /// It has further limits, which a grammar can enforce only on a JSON string.
    pub(crate) quoted: bool,
}

impl<'a> Text<'a> {
    /// `root` is the schema that references start from.
    pub(crate) fn of(mut schema: &'a Value, root: &'a Value) -> Option<Self> {
        let (mut nullable, mut quoted) = (false, false);
        let has_more = |schema: &Value, known: &[&str]| {
            let mut keys = schema.as_object().into_iter().flat_map(|object| object.keys());
            keys.any(|key| !known.contains(&key.as_str()) && !ANNOTATIONS.contains(&key.as_str()))
        };
        for _ in 0..MAX_HOPS {
            let options = schema["anyOf"].as_array().map(Vec::as_slice);
            let (keyword, inner) = match (schema["$ref"].as_str(), options) {
                (Some(reference), _) => ("$ref", root.pointer(reference.strip_prefix('#')?)?),
                (_, Some([other, null])) if null["type"] == "null" => ("anyOf", other),
                (_, Some([null, other])) if null["type"] == "null" => ("anyOf", other),
                _ => break,
            };
            nullable |= keyword == "anyOf";
            quoted |= has_more(schema, &[keyword]);
            schema = inner;
        }
        let list =
            |value: &'a Value| value.as_array().map_or(std::slice::from_ref(value), |list| list);
        let types = schema.get("type").map(list);
        let values = schema.get("enum").map(list).or(schema.get("const").map(std::slice::from_ref));
        let is_text = match (types, values) {
            (Some(types), _) => {
                types.iter().any(|name| name == "string")
                    && types.iter().all(|name| name == "string" || name == "null")
            }
            (None, Some(values)) => values.iter().all(|value| value.is_string() || value.is_null()),
            (None, None) => false,
        };
        nullable |= types.is_none_or(|types| types.iter().any(|name| name == "null"))
            && values.is_none_or(|values| values.contains(&Value::Null));
        let choices: Option<Vec<_>> =
            values.map(|values| values.iter().filter_map(Value::as_str).collect());
        quoted |= has_more(
            schema,
            &["type", if schema.get("enum").is_some() { "enum" } else { "const" }],
        ) || choices.iter().flatten().any(|choice| choice.contains(&PARAMETER_END[1..]));
        is_text.then_some(Self { nullable, choices, quoted })
    }
}
