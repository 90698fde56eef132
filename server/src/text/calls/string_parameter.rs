//! Recognises the parameters of a function that take strings. The XML call format writes those
//! without quotes, so its parser and its grammar must agree on which they are.

use std::slice;

use serde_json::Value;

use super::xml::PARAMETER_END;

/// Schema keywords that say nothing about which values are valid.
pub(crate) const ANNOTATIONS: [&str; 5] =
    ["title", "description", "default", "examples", "$comment"];
/// The most `$ref`s and `anyOf`s that are followed in a row, because references may form a cycle.
const MAX_HOPS: usize = 8;

/// A parameter that takes strings, and perhaps null.
pub(crate) struct StringParameter<'a> {
    pub(crate) nullable: bool,
    /// The allowed strings, if the schema has `enum` or `const`.
    pub(crate) choices: Option<Vec<&'a str>>,
    /// Whether the value is written in quotes after all. A grammar can enforce further limits, such
    /// as a `pattern`, only on a JSON string.
    pub(crate) quoted: bool,
}

impl<'a> StringParameter<'a> {
    /// Returns `None` if `schema` allows anything but strings and null. `root` is the schema that
    /// references are resolved in.
    pub(crate) fn of(mut schema: &'a Value, root: &'a Value) -> Option<Self> {
        let mut nullable = false;
        let mut quoted = false;
        // Look through references, and through the `anyOf` that makes a type optional.
        for _ in 0..MAX_HOPS {
            let options = schema["anyOf"].as_array().map(Vec::as_slice);
            let (keyword, inner) = match (schema["$ref"].as_str(), options) {
                (Some(reference), _) => ("$ref", root.pointer(reference.strip_prefix('#')?)?),
                (_, Some([other, null])) if null["type"] == "null" => ("anyOf", other),
                (_, Some([null, other])) if null["type"] == "null" => ("anyOf", other),
                _ => break,
            };
            nullable |= keyword == "anyOf";
            quoted |= has_other_keywords(schema, &[keyword]);
            schema = inner;
        }

        let types = schema.get("type").map(as_list);
        let (values_keyword, values) = match schema.get("enum") {
            Some(values) => ("enum", Some(as_list(values))),
            None => ("const", schema.get("const").map(slice::from_ref)),
        };
        let takes_strings = match (types, values) {
            (Some(types), _) => {
                types.iter().any(|name| name == "string")
                    && types.iter().all(|name| name == "string" || name == "null")
            }
            (None, Some(values)) => values.iter().all(|value| value.is_string() || value.is_null()),
            (None, None) => false,
        };
        if !takes_strings {
            return None;
        }

        let types_allow_null = types.is_none_or(|types| types.iter().any(|name| name == "null"));
        let values_allow_null = values.is_none_or(|values| values.contains(&Value::Null));
        nullable |= types_allow_null && values_allow_null;
        let choices: Option<Vec<_>> =
            values.map(|values| values.iter().filter_map(Value::as_str).collect());
        quoted |= has_other_keywords(schema, &["type", values_keyword]);
        // Without quotes, a choice that contains the closing tag would end its parameter early.
        quoted |= choices.iter().flatten().any(|choice| choice.contains(PARAMETER_END));
        Some(Self { nullable, choices, quoted })
    }
}

/// Whether `schema` limits values by any keyword that is not among the `known` ones.
fn has_other_keywords(schema: &Value, known: &[&str]) -> bool {
    let mut keys = schema.as_object().into_iter().flat_map(|object| object.keys());
    keys.any(|key| !known.contains(&key.as_str()) && !ANNOTATIONS.contains(&key.as_str()))
}

/// The items of a list, or a single value as a list of one.
fn as_list(value: &Value) -> &[Value] {
    value.as_array().map_or(slice::from_ref(value), Vec::as_slice)
}
