//! Random edits that keep a JSON document well-formed, so that they reach the code that interprets
//! it.

use std::sync::LazyLock;

use arbitrary::{Result, Unstructured};
use serde_json::{Value, json};

static EDGE_VALUES: LazyLock<Value> = LazyLock::new(|| {
    json!([
        0, 1, 2, 3, 7, 16, 255, 1024, 65536, -1, 1u64 << 31, 1u64 << 32, i64::MAX, i64::MIN,
        u64::MAX, 0.5, -0.5, 1e-45, 1e38, 1e39, -1e308, null, true, false, "", "a", "é\u{0}😀", [],
        [0], [[]], [1, 1], [1u64 << 32], [""], ["a", 1], {}, {"1": 1}, {"type": "object"}
    ])
});

/// A place in a JSON document that an edit may set.
pub(super) struct EditableField {
    /// The keys that lead to the field.
    path: Vec<String>,
    /// Values that are known to mean something there, such as the names of an enum.
    known_values: Vec<Value>,
}

/// Adds every key of a document, at any depth, to `fields`. `path` is where `value` stands.
pub(super) fn collect_document_fields(
    value: &Value,
    path: &[String],
    fields: &mut Vec<EditableField>,
) {
    for (key, value) in value.as_object().into_iter().flatten() {
        let path = [path, std::slice::from_ref(key)].concat();
        collect_document_fields(value, &path, fields);
        fields.push(EditableField { path, known_values: Vec::new() });
    }
}

/// Adds every property that a JSON schema describes, at any depth, to `fields`.
pub(super) fn collect_schema_fields(
    schema: &Value,
    path: &[String],
    fields: &mut Vec<EditableField>,
) {
    if !path.is_empty() {
        let mut known_values = schema["enum"].as_array().cloned().unwrap_or_default();
        known_values.extend(schema.get("const").cloned());
        fields.push(EditableField { path: path.into(), known_values });
    }
    for (key, schema) in schema["properties"].as_object().into_iter().flatten() {
        collect_schema_fields(schema, &[path, std::slice::from_ref(key)].concat(), fields);
    }
    for schema in ["anyOf", "oneOf"].iter().filter_map(|key| schema[key].as_array()).flatten() {
        collect_schema_fields(schema, path, fields);
    }
}

/// Sets random fields of `root` to random values, until the fuzzer's bytes are used up.
pub(super) fn apply(
    bytes: &mut Unstructured,
    fields: &[EditableField],
    root: &mut Value,
) -> Result<()> {
    while !bytes.is_empty() {
        let EditableField { path, known_values } = bytes.choose(fields)?;
        let slot = path.iter().fold(&mut *root, |parent, key| {
            if !parent.is_object() {
                *parent = json!({});
            }
            &mut parent[key]
        });
        // A field with known values mostly gets one of those. Any other gets an edge value half the
        // time.
        *slot = match bytes.int_in_range(0..=7)? {
            0..6 if !known_values.is_empty() => bytes.choose(known_values)?.clone(),
            0 => bytes.arbitrary::<&str>()?.into(),
            1 => bytes.arbitrary::<f32>()?.into(),
            2 | 3 => bytes.int_in_range(0..=64)?.into(),
            _ => bytes.choose(EDGE_VALUES.as_array().unwrap())?.clone(),
        };
    }
    Ok(())
}
