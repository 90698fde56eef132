//! Estimates what compiling a schema or a regex would cost, in the cases where llguidance's own
//! limits would notice too late.
//!
//! llguidance copies the target of a `$ref` wherever it must combine that target with other
//! keywords, and it multiplies out combined alternatives. A short schema can thus outgrow any
//! memory.

use std::collections::HashMap;

use serde_json::{Map, Value};

use super::{AnswerConstraint, GrammarSpec};
use crate::text::ANNOTATIONS;

/// The keywords that apply other schemas to the same value.
const APPLICATORS: [&str; 4] = ["$ref", "allOf", "anyOf", "oneOf"];

/// An upper estimate of the memory that a spec takes besides its text: the entries of its list of
/// choices, and the trees of its tools.
pub(super) fn spec_overhead(spec: &GrammarSpec) -> usize {
    const CHOICE_BYTES: usize = 64;
    /// An entry of an object or a list, with spare capacity and the allocator's overhead.
    const NODE_BYTES: usize = 512;
    fn num_nodes(value: &Value) -> usize {
        1 + match value {
            Value::Object(object) => object.values().map(num_nodes).sum(),
            Value::Array(list) => list.iter().map(num_nodes).sum(),
            _ => 0,
        }
    }
    let num_choices = match &spec.answer {
        Some((_, AnswerConstraint::Choice(choices))) => choices.len(),
        _ => 0,
    };
    let functions = spec.tools.iter().flat_map(|tools| tools.functions.values());
    let num_nodes: usize = functions.map(|function| num_nodes(&function.parameters)).sum();
    num_choices * CHOICE_BYTES + num_nodes * NODE_BYTES
}

/// An estimate of the most memory that llguidance takes while it compiles a grammar. The factors
/// come from measuring long lists of properties, references, texts and numbers. Its own limits on
/// fuel and on symbols stop it before it takes much more than the largest of those.
pub(super) fn compile_memory(source_bytes: usize, expanded_bytes: usize) -> usize {
    ((512 << 10) + 192 * source_bytes + 8 * expanded_bytes).min(64 << 20)
}

/// An estimate of the memory of a compiled grammar: its rules, its lexer, and the expressions that
/// the lexer was made from.
pub(super) fn compiled_memory(
    source_bytes: usize,
    expanded_bytes: usize,
    lexer_bytes: usize,
) -> usize {
    let rules_bytes = (16 * source_bytes + 3 * expanded_bytes).min(32 << 20);
    rules_bytes + 2 * lexer_bytes
}

/// The stack that compiling needs. [`expanded_bytes`] and llguidance recurse along a schema's
/// references and properties, and an overflow would end the process. The most is room for the
/// deepest schema that is within the size limit.
pub(super) fn compile_stack(source_bytes: usize) -> usize {
    ((8 << 20) + (2 << 10) * source_bytes).min(256 << 20)
}

/// An upper estimate of a schema's bytes after references and alternatives have been expanded.
pub(super) fn expanded_bytes(root: &Value) -> f64 {
    let mut estimator = SizeEstimator { root, target_sizes: HashMap::new(), shared_bytes: 0.0 };
    estimator.size(root, false).bytes + estimator.shared_bytes
}

/// An upper estimate of a regex's cost, in bytes. One step of the lexer over a run of optional
/// parts is quadratic in their number, and cannot be interrupted. Every optional part has one of
/// the characters `?*{(`, so counting those gives a bound.
pub(super) fn regex_bytes(regex: &str) -> usize {
    let parts = regex.bytes().filter(|byte| b"?*{(".contains(byte)).count();
    regex.len().saturating_add(parts.saturating_pow(2).saturating_mul(size_of::<u32>()))
}

/// The cost of compiling an object's schema, which compares each property name with every other.
pub(super) fn name_comparisons(schema: &Value) -> f64 {
    let listed = schema["properties"].as_object().map_or(0, Map::len);
    let required = schema["required"].as_array().map_or(0, Vec::len);
    (listed.max(required) as f64).powi(2)
}

/// The size of an expanded schema. The counts are floats, so that their products cannot overflow.
#[derive(Clone, Copy)]
struct ExpandedSize {
    bytes: f64,
    /// How many branches the schema has once its `anyOf`s and `oneOf`s are multiplied out.
    alternatives: f64,
}

impl ExpandedSize {
    fn leaf(bytes: usize) -> Self {
        Self { bytes: bytes as f64 + 2.0, alternatives: 1.0 }
    }

    /// The size of two schemas that describe different values, such as two properties.
    fn sibling_of(self, other: Self) -> Self {
        Self { alternatives: self.alternatives.max(other.alternatives), ..self.any_of(other) }
    }

    fn any_of(self, other: Self) -> Self {
        Self {
            bytes: self.bytes + other.bytes,
            alternatives: self.alternatives + other.alternatives,
        }
    }

    /// The size of two schemas that must both hold: every branch of one meets every branch of the
    /// other.
    fn all_of(self, other: Self) -> Self {
        Self {
            bytes: self.bytes * other.alternatives + other.bytes * self.alternatives,
            alternatives: self.alternatives * other.alternatives,
        }
    }
}

struct SizeEstimator<'a> {
    root: &'a Value,
    /// The sizes of `$ref` targets seen so far. The key is the target's address, since many
    /// references can spell the same target, and whether the target is combined with other
    /// keywords.
    target_sizes: HashMap<(*const Value, bool), ExpandedSize>,
    /// The bytes of the `$ref` targets that are compiled once, however often they are used.
    shared_bytes: f64,
}

impl<'a> SizeEstimator<'a> {
    /// The size of any part of a schema. `combined` says that the part must be merged with another
    /// schema, so that references within it are copied.
    fn size(&mut self, value: &'a Value, combined: bool) -> ExpandedSize {
        let object = match value {
            Value::Object(object) => object,
            Value::Array(list) => return self.fold(list, combined, ExpandedSize::sibling_of),
            _ => return ExpandedSize::leaf(value.as_str().map_or(0, str::len)),
        };
        let is_definitions = |key: &str| key == "$defs" || key == "definitions";
        let keywords = object
            .keys()
            .filter(|key| !is_definitions(key) && !ANNOTATIONS.contains(&key.as_str()));
        let applies = APPLICATORS.iter().any(|&key| object.contains_key(key));
        let combined = combined || (applies && keywords.count() > 1);

        let mut own = ExpandedSize::leaf(0);
        let mut applied = ExpandedSize::leaf(0);
        for (key, member) in object {
            let size = match (key.as_str(), member) {
                _ if is_definitions(key) && std::ptr::eq(value, self.root) => continue,
                ("$ref", Value::String(reference)) => self.reference_size(reference, combined),
                ("allOf", Value::Array(list)) => {
                    self.fold(list, combined || list.len() > 1, ExpandedSize::all_of)
                }
                ("anyOf" | "oneOf", Value::Array(list)) => {
                    self.fold(list, combined, ExpandedSize::any_of)
                }
                ("pattern", Value::String(regex)) => ExpandedSize::leaf(regex_bytes(regex)),
                _ => {
                    // A key may be a regex too, as in `patternProperties`.
                    own = own
                        .sibling_of(ExpandedSize::leaf(regex_bytes(key)))
                        .sibling_of(self.size(member, combined));
                    continue;
                }
            };
            applied = applied.all_of(size);
        }
        own.bytes += name_comparisons(value);
        own.all_of(applied)
    }

    fn fold(
        &mut self,
        list: &'a [Value],
        combined: bool,
        join: fn(ExpandedSize, ExpandedSize) -> ExpandedSize,
    ) -> ExpandedSize {
        list.iter()
            .map(|value| self.size(value, combined))
            .reduce(join)
            .unwrap_or(ExpandedSize::leaf(0))
    }

    /// The size that a `$ref` adds where it stands. A recursive reference is never copied, and a
    /// broken one is refused later by llguidance, so neither adds anything.
    fn reference_size(&mut self, reference: &'a str, combined: bool) -> ExpandedSize {
        // The path is resolved as llguidance does it, without JSON Pointer's escapes.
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
        let Some(target) = target else { return ExpandedSize::leaf(0) };
        let key = (std::ptr::from_ref(target), combined);
        if let Some(&size) = self.target_sizes.get(&key) {
            return size;
        }
        // This entry ends the recursion if the target refers to itself.
        self.target_sizes.insert(key, ExpandedSize::leaf(0));
        let size = self.size(target, combined);
        if !combined {
            self.shared_bytes += size.bytes;
            return ExpandedSize::leaf(0);
        }
        self.target_sizes.insert(key, size);
        size
    }
}
