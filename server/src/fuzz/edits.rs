//! Inputs that stand for JSON documents. Such an input is a title line, a document, a NUL, and a
//! list of edits.
//!
//! A fuzzer's mutations of the document change its numbers and strings, but most of them break its
//! syntax. Any mutation of the edits leaves the document well-formed, and so reaches the code that
//! interprets it.

use std::sync::LazyLock;

use arbitrary::Unstructured;
use serde_json::{Value, json};

static EDGE_VALUES: LazyLock<Value> = LazyLock::new(|| {
    json!([
        0, 1, 2, 3, 7, 16, 255, 1024, 65536, -1, 1u64 << 31, 1u64 << 32, i64::MAX, i64::MIN,
        u64::MAX, 0.5, -0.5, 1e-45, 1e38, 1e39, -1e308, null, true, false, "", "a", "é\u{0}😀", [],
        [0], [[]], [1, 1], [1u64 << 32], [""], ["a", 1], {}, {"1": 1}, {"type": "object"}
    ])
});

/// The three parts of an input.
pub(super) struct DocumentInput<'a> {
    /// What the document is for, such as a route.
    pub(super) title: &'a str,
    pub(super) document: &'a [u8],
    edits: &'a [u8],
}

impl<'a> DocumentInput<'a> {
    /// An input without edits.
    pub(super) fn seed(title: &str, document: &Value) -> Vec<u8> {
        format!("{title}\n{document}\0").into()
    }

    pub(super) fn parse(input: &'a [u8]) -> Result<Self, String> {
        let (title, rest) = split_at_byte(input, b'\n');
        let (document, edits) = split_at_byte(rest, 0);
        let title = str::from_utf8(title).map_err(|error| error.to_string())?;
        Ok(Self { title, document, edits })
    }

    /// The document after the edits, or `None` if it is not a JSON object. An edit may set any
    /// field that the document has, and any of `other_fields`.
    pub(super) fn edited_document(&self, other_fields: &[EditableField]) -> Option<Value> {
        let mut root = serde_json::from_slice(self.document).ok().filter(Value::is_object)?;
        let mut own_fields = Vec::new();
        collect_document_fields(&root, &[], &mut own_fields);
        let fields = Vec::from_iter(other_fields.iter().chain(&own_fields));
        let mut edits = Unstructured::new(self.edits);
        while !edits.is_empty() && apply_edit(&mut edits, &fields, &mut root).is_ok() {}
        Some(root)
    }
}

/// What comes before and after the first `separator`.
fn split_at_byte(bytes: &[u8], separator: u8) -> (&[u8], &[u8]) {
    let mut parts = bytes.splitn(2, |&byte| byte == separator);
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// A place in a JSON document that an edit may set.
pub(super) struct EditableField {
    /// The keys and array indices that lead to the field.
    path: Vec<String>,
    /// Values that are known to mean something there, such as the names of an enum.
    known_values: Vec<Value>,
}

/// Adds every member and item of a document, at any depth, to `fields`. `path` is where `value`
/// stands.
fn collect_document_fields(value: &Value, path: &[String], fields: &mut Vec<EditableField>) {
    let members = value.as_object().into_iter().flatten().map(|(key, value)| (key.clone(), value));
    let items = value.as_array().into_iter().flatten().enumerate();
    for (key, value) in members.chain(items.map(|(index, item)| (index.to_string(), item))) {
        let path = [path, &[key]].concat();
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

/// Sets one random field of `root` to a random value.
fn apply_edit(
    bytes: &mut Unstructured,
    fields: &[&EditableField],
    root: &mut Value,
) -> arbitrary::Result<()> {
    let EditableField { path, known_values } = bytes.choose(fields)?;
    let slot = path.iter().fold(root, |parent, key| child(parent, key));
    // A field with known values mostly gets one of those. Any other gets an edge value half the
    // time.
    *slot = match bytes.int_in_range(0..=7)? {
        0..6 if !known_values.is_empty() => bytes.choose(known_values)?.clone(),
        0 => bytes.arbitrary::<&str>()?.into(),
        1 => bytes.arbitrary::<f32>()?.into(),
        2 | 3 => bytes.int_in_range(0..=64)?.into(),
        _ => bytes.choose(EDGE_VALUES.as_array().unwrap())?.clone(),
    };
    Ok(())
}

/// The item or member of `parent` that `key` names. If there is none, a member is added, for which
/// `parent` becomes an object.
fn child<'a>(parent: &'a mut Value, key: &str) -> &'a mut Value {
    if let Some(index) = key.parse::<usize>().ok().filter(|&index| parent.get(index).is_some()) {
        return &mut parent[index];
    }
    if !parent.is_object() {
        *parent = json!({});
    }
    &mut parent[key]
}
