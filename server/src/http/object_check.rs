//! Refuses a request that has something else, such as a list, where an object belongs.
//!
//! serde's derived code would read a list as a struct, with the fields by position. That would make
//! the order of our fields a part of the API, and would hide a client's mistake. The check goes by
//! a type's JSON schema, so it covers every field that `/openapi.json` describes. A stricter
//! `Deserializer` would not: serde buffers the input of an untagged enum, and reads that itself.

use std::any::TypeId;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use schemars::JsonSchema;
use schemars::generate::Contract;
use serde::Deserializer;
use serde::de::Visitor;
use serde_json::{Map, Value};

use super::openapi::schema;
use crate::service::ServiceError;

/// Checks the fields of `body` that the struct `T` reads, at every depth.
pub(super) fn check_objects<T: JsonSchema + 'static>(
    body: &Map<String, Value>,
) -> Result<(), ServiceError> {
    AllowedTypes::of::<T>().check_fields(body).map_err(|misfit| {
        let reason = misfit.value.deserialize_any(ExpectObject).expect_err("no value is accepted");
        ServiceError::invalid(misfit.path.trim_start_matches('.'), reason)
    })
}

/// The JSON types that a schema allows at one place in a body, and at the places inside it.
#[derive(Default)]
struct AllowedTypes {
    /// JSON Schema's names for the types, without `null`. Empty if the schema allows any value.
    names: BTreeSet<String>,
    /// What the named fields of an object may hold.
    fields: BTreeMap<String, AllowedTypes>,
    /// What the other fields of an object may hold, such as the entries of a map.
    other_fields: Option<Box<AllowedTypes>>,
    /// What the items of a list may hold.
    items: Option<Box<AllowedTypes>>,
}

/// A value that should have been an object.
struct Misfit<'a> {
    /// The way to the value from the place that was checked, such as `.tools[0].function`.
    path: String,
    value: &'a Value,
}

impl Misfit<'_> {
    fn under(self, parent: fmt::Arguments) -> Self {
        Self { path: format!("{parent}{}", self.path), ..self }
    }
}

impl AllowedTypes {
    /// Generating a schema is too slow to do for each request, so it is done once for each type.
    fn of<T: JsonSchema + 'static>() -> Arc<Self> {
        static CACHE: Mutex<BTreeMap<TypeId, Arc<AllowedTypes>>> = Mutex::new(BTreeMap::new());
        let mut cache = CACHE.lock().unwrap_or_else(PoisonError::into_inner);
        let cached = cache.entry(TypeId::of::<T>()).or_insert_with(|| {
            let mut allowed = Self::default();
            allowed.add_schema(&schema::<T>(Contract::Deserialize));
            Arc::new(allowed)
        });
        cached.clone()
    }

    /// Adds what `schema` allows in any of its alternatives.
    fn add_schema(&mut self, schema: &Value) {
        let names = match &schema["type"] {
            Value::Array(names) => names.as_slice(),
            name => std::slice::from_ref(name),
        };
        let names = names.iter().filter_map(Value::as_str).filter(|&name| name != "null");
        self.names.extend(names.map(str::to_owned));

        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            self.fields.entry(name.clone()).or_default().add_schema(field);
        }
        if let Some(field) = schema.get("additionalProperties") {
            self.other_fields.get_or_insert_default().add_schema(field);
        }
        if let Some(item) = schema.get("items") {
            self.items.get_or_insert_default().add_schema(item);
        }
        for keyword in ["allOf", "anyOf", "oneOf"] {
            for alternative in schema[keyword].as_array().into_iter().flatten() {
                self.add_schema(alternative);
            }
        }
    }

    fn check<'a>(&self, value: &'a Value) -> Result<(), Misfit<'a>> {
        let is_misfit = match value {
            Value::Null => false,
            Value::Object(fields) => return self.check_fields(fields),
            Value::Array(items) if self.names.contains("array") => return self.check_items(items),
            Value::Array(_) => self.names.contains("object"),
            // serde would refuse a scalar too, but its message would name one of our Rust types.
            _ => self.names.len() == 1 && self.names.contains("object"),
        };
        if is_misfit { Err(Misfit { path: String::new(), value }) } else { Ok(()) }
    }

    fn check_fields<'a>(&self, fields: &'a Map<String, Value>) -> Result<(), Misfit<'a>> {
        for (name, value) in fields {
            if let Some(allowed) = self.fields.get(name).or(self.other_fields.as_deref()) {
                allowed.check(value).map_err(|misfit| misfit.under(format_args!(".{name}")))?;
            }
        }
        Ok(())
    }

    fn check_items<'a>(&self, items: &'a [Value]) -> Result<(), Misfit<'a>> {
        let Some(allowed) = &self.items else { return Ok(()) };
        for (index, item) in items.iter().enumerate() {
            allowed.check(item).map_err(|misfit| misfit.under(format_args!("[{index}]")))?;
        }
        Ok(())
    }
}

/// A visitor that accepts nothing, so that serde words a misfit as it words other type errors:
/// "invalid type: sequence, expected an object".
struct ExpectObject;

impl Visitor<'_> for ExpectObject {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }
}
