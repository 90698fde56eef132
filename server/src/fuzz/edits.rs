//! Changes to a JSON document that get past its syntax, to what reads it.

use std::sync::LazyLock;

use arbitrary::{Result, Unstructured};
use serde_json::{Value, json};

static EDGES: LazyLock<Value> = LazyLock::new(|| {
    json!([
        0, 1, 2, 3, 7, 16, 255, 1024, 65536, -1, 1u64 << 31, 1u64 << 32, i64::MAX, i64::MIN,
        u64::MAX, 0.5, -0.5, 1e-45, 1e38, 1e39, -1e308, null, true, false, "", "a", "é\u{0}😀", [],
        [0], [[]], [1, 1], [1u64 << 32], [""], ["a", 1], {}, {"1": 1}, {"type": "object"}
    ])
});

/// The keys that lead to a value, and the words that are known to mean something there.
pub(super) type Field = (Vec<String>, Vec<Value>);

/// Every place in a document.
pub(super) fn places(value: &Value, path: &[String], fields: &mut Vec<Field>) {
    for (key, value) in value.as_object().into_iter().flatten() {
        let path = [path, std::slice::from_ref(key)].concat();
        places(value, &path, fields);
        fields.push((path, Vec::new()));
    }
}

/// Every place that a JSON schema describes.
pub(super) fn properties(schema: &Value, path: &[String], fields: &mut Vec<Field>) {
    let words = schema["enum"].as_array().cloned().unwrap_or_default();
    if !path.is_empty() {
        fields.push((path.into(), words.into_iter().chain(schema.get("const").cloned()).collect()));
    }
    for (key, schema) in schema["properties"].as_object().into_iter().flatten() {
        properties(schema, &[path, std::slice::from_ref(key)].concat(), fields);
    }
    for schema in ["anyOf", "oneOf"].iter().filter_map(|key| schema[key].as_array()).flatten() {
        properties(schema, path, fields);
    }
}

/// Sets some of the fields, for as long as the bytes last.
pub(super) fn apply(bytes: &mut Unstructured, fields: &[Field], root: &mut Value) -> Result<()> {
    while !bytes.is_empty() {
        let (path, words) = bytes.choose(fields)?;
        let place = path.iter().fold(&mut *root, |parent, key| {
            if !parent.is_object() {
                *parent = json!({});
            }
            &mut parent[key]
        });
        *place = match bytes.int_in_range(0..=7)? {
            0..6 if !words.is_empty() => bytes.choose(words)?.clone(),
            0 => bytes.arbitrary::<&str>()?.into(),
            1 => bytes.arbitrary::<f32>()?.into(),
            2 | 3 => bytes.int_in_range(0..=64)?.into(),
            _ => bytes.choose(EDGES.as_array().unwrap())?.clone(),
        };
    }
    Ok(())
}
