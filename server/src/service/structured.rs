//! Structured output, under OpenAI's name for it and vLLM's.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{RequestParams, ServiceError};
use crate::grammar::Shape;

/// What kind of text the reply must be.
#[derive(Clone, Deserialize, JsonSchema)]
pub(crate) struct ResponseFormat {
    #[serde(rename = "type")]
    kind: ResponseKind,
    json_schema: Option<NamedSchema>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum ResponseKind {
    Text,
    JsonObject,
    JsonSchema,
}

/// The schema is enforced whatever `strict` says.
#[derive(Clone, Deserialize, JsonSchema)]
struct NamedSchema {
    schema: Option<Value>,
}

/// One of these may be given.
#[derive(Clone, Default, Deserialize, JsonSchema)]
pub(crate) struct StructuredOutputs {
    /// A JSON schema, or a string that holds one.
    pub(crate) json: Option<Value>,
    /// Any JSON object.
    pub(crate) json_object: Option<bool>,
    /// A regular expression for the whole reply.
    pub(crate) regex: Option<String>,
    /// The replies to choose from.
    pub(crate) choice: Option<Vec<String>>,
    /// Not supported.
    pub(crate) grammar: Option<String>,
    /// Not supported.
    pub(crate) structural_tag: Option<String>,
    /// Not supported.
    pub(crate) whitespace_pattern: Option<String>,
    /// Not supported.
    pub(crate) disable_additional_properties: Option<bool>,
}

impl RequestParams {
    /// The shape of the answer, after the field that asks for it.
    pub(super) fn shape(&self) -> Result<Option<(&'static str, Shape)>, ServiceError> {
        let outputs = &self.structured_outputs;
        let unsupported = [
            ("grammar", outputs.grammar.is_some()),
            ("structural_tag", outputs.structural_tag.is_some()),
            ("whitespace_pattern", outputs.whitespace_pattern.is_some()),
            ("disable_additional_properties", outputs.disable_additional_properties == Some(true)),
        ];
        if let Some((key, _)) = unsupported.into_iter().find(|&(_, set)| set) {
            return Err(ServiceError::invalid(
                format!("structured_outputs.{key}"),
                "is not supported",
            ));
        }
        let format = self.response_format.as_ref().map(ResponseFormat::shape).transpose()?;
        let shapes = [
            ("response_format", format.flatten()),
            ("structured_outputs.json", outputs.json.clone().map(Shape::Json)),
            (
                "structured_outputs.json_object",
                (outputs.json_object == Some(true)).then(any_object),
            ),
            ("structured_outputs.regex", outputs.regex.clone().map(Shape::Regex)),
            ("structured_outputs.choice", outputs.choice.clone().map(Shape::Choice)),
            // Clients send the older names regardless, empty.
            ("guided_json", self.guided_json.clone().filter(|json| json != "").map(Shape::Json)),
            (
                "guided_regex",
                (!self.guided_regex.is_empty()).then(|| Shape::Regex(self.guided_regex.clone())),
            ),
            (
                "guided_choice",
                (!self.guided_choice.is_empty()).then(|| Shape::Choice(self.guided_choice.clone())),
            ),
        ];
        let mut asked = shapes.into_iter().filter_map(|(field, shape)| Some((field, shape?)));
        match (asked.next(), asked.next()) {
            (Some((first, _)), Some((second, _))) => {
                Err(ServiceError::invalid(second, format!("cannot go with {first}")))
            }
            (Some((field, Shape::Json(Value::String(text)))), _) => serde_json::from_str(&text)
                .map(|schema| Some((field, Shape::Json(schema))))
                .map_err(|error| {
                    ServiceError::invalid(field, format!("the schema is not JSON: {error}"))
                }),
            (only, _) => Ok(only),
        }
    }
}

impl ResponseFormat {
    fn shape(&self) -> Result<Option<Shape>, ServiceError> {
        match (self.kind, self.json_schema.as_ref().and_then(|named| named.schema.clone())) {
            (ResponseKind::Text, _) => Ok(None),
            (ResponseKind::JsonObject, _) => Ok(Some(any_object())),
            (ResponseKind::JsonSchema, Some(schema)) => Ok(Some(Shape::Json(schema))),
            (ResponseKind::JsonSchema, None) => {
                Err(ServiceError::invalid("response_format.json_schema.schema", "is required"))
            }
        }
    }
}

fn any_object() -> Shape {
    Shape::Json(json!({"type": "object"}))
}
