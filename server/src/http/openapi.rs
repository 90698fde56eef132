//! The OpenAPI document. A route is added together with its operation, whose schemas come from the
//! types that read the request and write the reply.

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::routing::{get, post};
use schemars::JsonSchema;
use schemars::generate::{Contract, SchemaSettings};
use serde_json::{Map, Value, json};

use super::{ApiError, HttpState};

const JSON: &str = "application/json";
const ERROR: &str = "#/components/schemas/Error";
const ERRORS: [(&str, &str); 7] = [
    ("400", "The request is malformed, too long or too costly, or the model cannot honour it."),
    ("401", "The API key is missing or wrong."),
    ("404", "There is no such model."),
    ("413", "The body is too large."),
    ("429", "The queue is full. `Retry-After` says when to try again."),
    ("500", "A fault in gyre."),
    ("503", "The server is loading, draining or stalled."),
];

/// Routes, and the document's paths for them.
#[derive(Default)]
pub(super) struct Routes {
    pub(super) router: Router<Arc<HttpState>>,
    paths: Map<String, Value>,
}

impl Routes {
    /// The method is POST if the operation takes a body, and otherwise GET.
    pub(super) fn route<T: 'static>(
        mut self,
        path: &str,
        handler: impl Handler<T, Arc<HttpState>>,
        operation: Operation,
    ) -> Self {
        let (method, route) = if operation.fields.is_empty() {
            ("get", get(handler))
        } else {
            ("post", post(handler))
        };
        self.router = self.router.route(path, route);
        let path = path.replace("{*", "{");
        let words =
            path.split(|char: char| !char.is_alphanumeric()).filter(|word| !word.is_empty());
        let operation = operation.finish(&words.collect::<Vec<_>>().join("_"));
        self.paths.insert(path, json!({ method: operation }));
        self
    }
}

/// `gated` are the routes that take the key, if there is one.
pub(super) fn document(gated: &Routes, open: &Routes, has_key: bool) -> Value {
    let mut paths = gated.paths.clone();
    for operation in paths.values_mut().filter_map(Value::as_object_mut).flat_map(Map::values_mut) {
        ERRORS.iter().for_each(|(status, _)| operation["responses"][*status] = error(status));
        if has_key {
            operation["security"] = json!([{"key": []}]);
        }
    }
    paths.extend(open.paths.clone());
    let content = json!({JSON: {"schema": {"$ref": ERROR}}});
    let errors = ERRORS.map(|(status, description)| {
        (status.to_owned(), json!({"description": description, "content": content}))
    });
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "gyre",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "A null field is the same as an absent one. What a field may hold also \
                            depends on the model and on other fields.",
        },
        "paths": paths,
        "components": {
            "schemas": {"Error": schema::<ApiError>(Contract::Serialize)},
            "responses": Map::from_iter(errors),
            "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
        },
    })
}

fn error(status: &str) -> Value {
    json!({"$ref": format!("#/components/responses/{status}")})
}

/// What a route takes and gives.
#[derive(Default)]
pub(super) struct Operation {
    summary: &'static str,
    parameters: Vec<Value>,
    /// Those of the body.
    fields: Map<String, Value>,
    required: Vec<Value>,
    /// The reply, by media type.
    content: Map<String, Value>,
    /// What a stream's events may hold.
    events: Vec<Value>,
    errors: Vec<&'static str>,
}

impl Operation {
    pub(super) fn new(summary: &'static str) -> Self {
        Self { summary, ..Self::default() }
    }

    /// A string in the `path` or, optionally, in the `query`.
    pub(super) fn parameter(mut self, place: &str, name: &str) -> Self {
        let (required, schema) = (place == "path", json!({"type": "string"}));
        self.parameters
            .push(json!({"in": place, "name": name, "required": required, "schema": schema}));
        self
    }

    /// The body has the fields of this struct too.
    pub(super) fn takes<T: JsonSchema>(self) -> Self {
        self.takes_only::<T>(|_| true)
    }

    pub(super) fn takes_only<T: JsonSchema>(mut self, wanted: impl Fn(&str) -> bool) -> Self {
        let schema = schema::<T>(Contract::Deserialize);
        let fields = schema["properties"].as_object().into_iter().flatten();
        let fields = fields.filter(|(name, _)| wanted(name));
        self.fields.extend(fields.map(|(name, field)| (name.clone(), field.clone())));
        self.required.extend(schema["required"].as_array().into_iter().flatten().cloned());
        self
    }

    pub(super) fn requires(mut self, field: &str) -> Self {
        self.required.push(field.into());
        self
    }

    pub(super) fn gives<T: JsonSchema>(mut self) -> Self {
        self.content.insert(JSON.into(), json!({"schema": schema::<T>(Contract::Serialize)}));
        self
    }

    pub(super) fn gives_text(mut self) -> Self {
        self.content.insert("text/plain".into(), json!({"schema": {"type": "string"}}));
        self
    }

    /// With `stream`, an event's data may be one of these.
    pub(super) fn streams<T: JsonSchema>(mut self) -> Self {
        self.events.push(schema::<T>(Contract::Serialize));
        self
    }

    /// For a route that is not gated; those that are may give any error.
    pub(super) fn fails(mut self, status: &'static str) -> Self {
        self.errors.push(status);
        self
    }

    fn finish(mut self, id: &str) -> Value {
        if !self.events.is_empty() {
            // OpenAPI 3.1 has no word for the items of a stream.
            self.events.push(json!({"$ref": ERROR}));
            let data = json!({"x-event-data": {"anyOf": self.events}});
            self.content.insert("text/event-stream".into(), data);
        }
        let mut operation = json!({
            "operationId": id,
            "summary": self.summary,
            "parameters": self.parameters,
            "responses": {"200": {"description": "Success.", "content": self.content}},
        });
        self.errors.iter().for_each(|status| operation["responses"][*status] = error(status));
        if !self.fields.is_empty() {
            for (name, field) in &mut self.fields {
                if !self.required.iter().any(|required| required == name) {
                    allow_null(field);
                }
            }
            let schema =
                json!({"type": "object", "properties": self.fields, "required": self.required});
            operation["requestBody"] =
                json!({"required": true, "content": {JSON: {"schema": schema}}});
        }
        operation
    }
}

/// Nested types are written in place: one type may differ between requests and replies.
pub(super) fn schema<T: JsonSchema>(contract: Contract) -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    (settings.contract, settings.inline_subschemas) = (contract, true);
    T::json_schema(&mut settings.into_generator()).into()
}

fn allow_null(schema: &mut Value) {
    let null = json!({"type": "null"});
    if let Some(kind @ Value::String(_)) = schema.get_mut("type") {
        *kind = json!([kind.as_str(), "null"]);
    } else if let Some(Value::Array(forms)) = schema.get_mut("anyOf")
        && !forms.contains(&null)
    {
        forms.push(null);
    }
}
