//! Builds `/openapi.json`. A route can only be added together with its documentation, and the
//! schemas are derived from the types that parse the request and write the reply, so the document
//! keeps up with the code. The doc comments of those types become its descriptions.

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::routing::{get, post};
use schemars::JsonSchema;
use schemars::generate::{Contract, SchemaSettings};
use serde_json::{Map, Value, json};

use super::{ApiError, HttpState};

const JSON: &str = "application/json";
const ERROR_SCHEMA: &str = "#/components/schemas/Error";
const ERROR_RESPONSES: [(&str, &str); 7] = [
    ("400", "The request is malformed, too long or too costly, or the model cannot honour it."),
    ("401", "The API key is missing or wrong."),
    ("404", "There is no such model."),
    ("413", "The body is too large."),
    ("429", "The queue is full. `Retry-After` says when to try again."),
    ("500", "A fault in gyre."),
    ("503", "The server is loading, draining or stalled."),
];

/// An axum router, and the entry of each of its routes in the document's `paths`.
#[derive(Default)]
pub(super) struct DocumentedRoutes {
    pub(super) router: Router<Arc<HttpState>>,
    paths: Map<String, Value>,
}

impl DocumentedRoutes {
    /// Adds a route. Its method is POST if the operation accepts a body, and otherwise GET.
    pub(super) fn route<T: 'static>(
        mut self,
        path: &str,
        handler: impl Handler<T, Arc<HttpState>>,
        operation: OperationDoc,
    ) -> Self {
        let (method, route) = if operation.fields.is_empty() {
            ("get", get(handler))
        } else {
            ("post", post(handler))
        };
        self.router = self.router.route(path, route);
        // axum writes a wildcard as `{*id}`, and OpenAPI as `{id}`.
        let path = path.replace("{*", "{");
        let words =
            path.split(|char: char| !char.is_alphanumeric()).filter(|word| !word.is_empty());
        let operation_id = words.collect::<Vec<_>>().join("_");
        let operation = operation.into_json(&operation_id);
        self.paths.insert(path, json!({ method: operation }));
        self
    }
}

/// The whole document. The `protected` routes need the API key, if the server has one.
pub(super) fn document(
    protected: &DocumentedRoutes,
    public: &DocumentedRoutes,
    has_api_key: bool,
) -> Value {
    let mut paths = protected.paths.clone();
    for operation in paths.values_mut().filter_map(Value::as_object_mut).flat_map(Map::values_mut) {
        for (status, _) in ERROR_RESPONSES {
            operation["responses"][status] = error_reference(status);
        }
        if has_api_key {
            operation["security"] = json!([{"key": []}]);
        }
    }
    paths.extend(public.paths.clone());
    let content = json!({JSON: {"schema": {"$ref": ERROR_SCHEMA}}});
    let errors = ERROR_RESPONSES.map(|(status, description)| {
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

fn error_reference(status: &str) -> Value {
    json!({"$ref": format!("#/components/responses/{status}")})
}

/// A builder for one route's OpenAPI operation: what the route accepts, and what it returns.
#[derive(Default)]
pub(super) struct OperationDoc {
    summary: &'static str,
    parameters: Vec<Value>,
    /// The schema of each field of the request's body.
    fields: Map<String, Value>,
    required: Vec<Value>,
    /// The schema of a successful response, for each media type.
    content: Map<String, Value>,
    /// The schemas that the data of a server-sent event may have.
    events: Vec<Value>,
    error_statuses: Vec<&'static str>,
}

impl OperationDoc {
    pub(super) fn new(summary: &'static str) -> Self {
        Self { summary, ..Self::default() }
    }

    pub(super) fn path_parameter(mut self, name: &str) -> Self {
        let schema = json!({"type": "string"});
        self.parameters
            .push(json!({"in": "path", "name": name, "required": true, "schema": schema}));
        self
    }

    pub(super) fn query_parameter(mut self, name: &str) -> Self {
        let schema = json!({"type": "string"});
        self.parameters
            .push(json!({"in": "query", "name": name, "required": false, "schema": schema}));
        self
    }

    /// Adds the fields of the struct `T` to the request's body.
    pub(super) fn accepts<T: JsonSchema>(self) -> Self {
        self.accepts_only::<T>(|_| true)
    }

    /// Adds those fields of the struct `T` whose names are `wanted` to the request's body.
    pub(super) fn accepts_only<T: JsonSchema>(mut self, wanted: impl Fn(&str) -> bool) -> Self {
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

    pub(super) fn returns<T: JsonSchema>(mut self) -> Self {
        self.content.insert(JSON.into(), json!({"schema": schema::<T>(Contract::Serialize)}));
        self
    }

    pub(super) fn returns_text(mut self) -> Self {
        self.content.insert("text/plain".into(), json!({"schema": {"type": "string"}}));
        self
    }

    /// Adds `T` to the types that an event may have when the request sets `stream`.
    pub(super) fn streams<T: JsonSchema>(mut self) -> Self {
        self.events.push(schema::<T>(Contract::Serialize));
        self
    }

    /// Documents an error status of a public route. Protected routes list every status anyway.
    pub(super) fn may_fail_with(mut self, status: &'static str) -> Self {
        self.error_statuses.push(status);
        self
    }

    fn into_json(mut self, id: &str) -> Value {
        if !self.events.is_empty() {
            // OpenAPI 3.1 cannot describe the items of a stream, so they go in an extension key.
            self.events.push(json!({"$ref": ERROR_SCHEMA}));
            let data = json!({"x-event-data": {"anyOf": self.events}});
            self.content.insert("text/event-stream".into(), data);
        }
        let mut operation = json!({
            "operationId": id,
            "summary": self.summary,
            "parameters": self.parameters,
            "responses": {"200": {"description": "Success.", "content": self.content}},
        });
        for status in self.error_statuses {
            operation["responses"][status] = error_reference(status);
        }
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

/// The JSON schema of `T`. Nested types are inlined, and not shared through `$ref`, because one
/// type's schema may differ between requests and replies.
pub(super) fn schema<T: JsonSchema>(contract: Contract) -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.contract = contract;
    settings.inline_subschemas = true;
    T::json_schema(&mut settings.into_generator()).into()
}

/// Lets an optional field's schema accept null, which the server reads as an absent field.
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
