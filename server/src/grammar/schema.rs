//! What a JSON schema would cost to compile.
//!
//! llguidance copies a reference's target wherever it has to combine that with other keywords, and
//! multiplies out combined alternatives. A short schema can thus grow beyond any memory.

use std::collections::HashMap;

use serde_json::Value;

/// An upper estimate of the schema's bytes, once all that is done.
pub(super) fn expanded_bytes(root: &Value) -> f64 {
    Walk { root, targets: HashMap::new() }.size(root).bytes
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
    targets: HashMap<&'a str, Size>,
}

impl<'a> Walk<'a> {
    fn size(&mut self, value: &'a Value) -> Size {
        let object = match value {
            Value::Object(object) => object,
            Value::Array(list) => return self.fold(list, Size::beside),
            _ => return Size::leaf(value.as_str().map_or(0, str::len)),
        };
        let (mut own, mut applied) = (Size::leaf(0), Size::leaf(0));
        for (key, member) in object {
            match (key.as_str(), member) {
                ("$defs" | "definitions", _) if std::ptr::eq(value, self.root) => {}
                ("$ref", Value::String(reference)) => applied = applied.and(self.target(reference)),
                ("allOf", Value::Array(list)) => applied = applied.and(self.fold(list, Size::and)),
                ("anyOf" | "oneOf", Value::Array(list)) => {
                    applied = applied.and(self.fold(list, Size::or))
                }
                _ => own = own.beside(Size::leaf(key.len())).beside(self.size(member)),
            }
        }
        own.and(applied)
    }

    fn fold(&mut self, list: &'a [Value], join: fn(Size, Size) -> Size) -> Size {
        list.iter().map(|value| self.size(value)).reduce(join).unwrap_or(Size::leaf(0))
    }

    /// A reference to something that encloses it is never copied. A broken one is refused later.
    fn target(&mut self, reference: &'a str) -> Size {
        if let Some(&size) = self.targets.get(reference) {
            return size;
        }
        self.targets.insert(reference, Size::leaf(0));
        // As llguidance resolves it, which knows no escapes.
        let step = |value: &'a Value, key: &str| match value {
            Value::Array(list) => list.get(key.parse::<usize>().ok()?),
            _ => value.get(key),
        };
        let path = reference.strip_prefix("#/");
        let target = path.and_then(|path| path.split('/').try_fold(self.root, step));
        let size = target.map_or(Size::leaf(0), |target| self.size(target));
        self.targets.insert(reference, size);
        size
    }
}
