//! What a schema or a regex would cost, where llguidance's own limits would notice too late.
//!
//! It copies a reference's target wherever it has to combine that with other keywords, and
//! multiplies out combined alternatives. A short schema can thus grow beyond any memory.

use std::collections::HashMap;

use serde_json::{Map, Value};

use crate::text::ANNOTATIONS;

const APPLICATORS: [&str; 4] = ["$ref", "allOf", "anyOf", "oneOf"];

/// An upper estimate of the schema's bytes, once all that is done.
pub(super) fn expanded_bytes(root: &Value) -> f64 {
    let mut walk = Walk { root, targets: HashMap::new(), shared_bytes: 0.0 };
    walk.size(root, false).bytes + walk.shared_bytes
}

/// Likewise for a regex. One step of the lexer over a run of optional parts is quadratic in their
/// number, and cannot be interrupted. Each has one of these characters.
pub(super) fn regex_bytes(regex: &str) -> usize {
    let parts = regex.bytes().filter(|byte| b"?*{(".contains(byte)).count();
    regex.len().saturating_add(parts.saturating_pow(2).saturating_mul(size_of::<u32>()))
}

/// Compiling an object compares each of its names with every other.
pub(super) fn name_pairs(schema: &Value) -> f64 {
    let listed = schema["properties"].as_object().map_or(0, Map::len);
    let required = schema["required"].as_array().map_or(0, Vec::len);
    (listed.max(required) as f64).powi(2)
}

/// In floating point, which cannot overflow.
#[derive(Clone, Copy)]
struct Size {
    bytes: f64,
    alternatives: f64,
}

impl Size {
    fn leaf(bytes: usize) -> Self {
        Self { bytes: bytes as f64 + 2.0, alternatives: 1.0 }
    }

    /// Of schemas for different values.
    fn beside(self, other: Self) -> Self {
        Self { alternatives: self.alternatives.max(other.alternatives), ..self.or(other) }
    }

    fn or(self, other: Self) -> Self {
        Self {
            bytes: self.bytes + other.bytes,
            alternatives: self.alternatives + other.alternatives,
        }
    }

    fn and(self, other: Self) -> Self {
        Self {
            bytes: self.bytes * other.alternatives + other.bytes * self.alternatives,
            alternatives: self.alternatives * other.alternatives,
        }
    }
}

struct Walk<'a> {
    root: &'a Value,
    /// By address, which has many spellings, and by whether it is combined with other keywords.
    targets: HashMap<(*const Value, bool), Size>,
    /// Of the targets that are compiled once, however often they are used.
    shared_bytes: f64,
}

impl<'a> Walk<'a> {
    /// Of a value that may be `combined` with another schema.
    fn size(&mut self, value: &'a Value, combined: bool) -> Size {
        let object = match value {
            Value::Object(object) => object,
            Value::Array(list) => return self.fold(list, combined, Size::beside),
            _ => return Size::leaf(value.as_str().map_or(0, str::len)),
        };
        let is_definitions = |key: &str| key == "$defs" || key == "definitions";
        let keywords = object
            .keys()
            .filter(|key| !is_definitions(key) && !ANNOTATIONS.contains(&key.as_str()));
        let applies = APPLICATORS.iter().any(|&key| object.contains_key(key));
        let combined = combined || (applies && keywords.count() > 1);

        let (mut own, mut applied) = (Size::leaf(0), Size::leaf(0));
        for (key, member) in object {
            let size = match (key.as_str(), member) {
                _ if is_definitions(key) && std::ptr::eq(value, self.root) => continue,
                ("$ref", Value::String(reference)) => self.target(reference, combined),
                ("allOf", Value::Array(list)) => {
                    self.fold(list, combined || list.len() > 1, Size::and)
                }
                ("anyOf" | "oneOf", Value::Array(list)) => self.fold(list, combined, Size::or),
                ("pattern", Value::String(regex)) => Size::leaf(regex_bytes(regex)),
                _ => {
                    // A key may be a pattern too.
                    own = own
                        .beside(Size::leaf(regex_bytes(key)))
                        .beside(self.size(member, combined));
                    continue;
                }
            };
            applied = applied.and(size);
        }
        own.bytes += name_pairs(value);
        own.and(applied)
    }

    fn fold(&mut self, list: &'a [Value], combined: bool, join: fn(Size, Size) -> Size) -> Size {
        list.iter().map(|value| self.size(value, combined)).reduce(join).unwrap_or(Size::leaf(0))
    }

    /// A reference to something that encloses it is never copied. A broken one is refused later.
    fn target(&mut self, reference: &'a str, combined: bool) -> Size {
        // As llguidance resolves it, which knows no escapes.
        let step = |value: &'a Value, key: &str| match value {
            Value::Array(list) => list.get(key.parse::<usize>().ok()?),
            _ => value.get(key),
        };
        let target = match reference {
            "#" | "#/" => Some(self.root),
            _ => reference
                .strip_prefix("#/")
                .and_then(|path| path.split('/').try_fold(self.root, step)),
        };
        let Some(target) = target else { return Size::leaf(0) };
        let key = (std::ptr::from_ref(target), combined);
        if let Some(&size) = self.targets.get(&key) {
            return size;
        }
        self.targets.insert(key, Size::leaf(0));
        let size = self.size(target, combined);
        if !combined {
            self.shared_bytes += size.bytes;
            return Size::leaf(0);
        }
        self.targets.insert(key, size);
        size
    }
}
