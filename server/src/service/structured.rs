//! The request fields that ask for structured output: OpenAI's `response_format`, and vLLM's
//! `structured_outputs` and `guided_*`.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{RequestParams, ServiceError};
use crate::grammar::AnswerConstraint;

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

/// The JSON schema that the reply must meet. It is enforced whatever `strict` says.
#[derive(Clone, Deserialize, JsonSchema)]
struct NamedSchema {
    schema: Option<Value>,
}

/// A constraint on the reply. At most one of its keys may be given.
#[derive(Clone, Default, Deserialize, JsonSchema)]
pub(crate) struct StructuredOutputs {
    /// A JSON schema that the reply must meet, or a string that holds one.
    pub(crate) json: Option<Value>,
    /// If true, the reply must be a JSON object of any shape.
    pub(crate) json_object: Option<bool>,
    /// A regular expression that the whole reply must match.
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
    /// The request's constraint on the answer, if any, with the name of the field that gave it.
    pub(super) fn answer_constraint(
        &self,
    ) -> Result<Option<(&'static str, AnswerConstraint)>, ServiceError> {
        self.structured_outputs.refuse_unsupported_keys()?;
        let mut constraints = self.all_answer_constraints()?.into_iter();
        let Some((field, constraint)) = constraints.next() else { return Ok(None) };
        if let Some((other_field, _)) = constraints.next() {
            return Err(ServiceError::invalid(other_field, format!("cannot go with {field}")));
        }
        Ok(Some((field, constraint)))
    }

    /// Frees the fields that [`Self::answer_constraint`] has read.
    pub(super) fn clear_answer_constraint(&mut self) {
        self.response_format = None;
        self.structured_outputs = StructuredOutputs::default();
        self.guided_json = None;
        self.guided_regex = String::new();
        self.guided_choice = Vec::new();
    }

    /// Every field that constrains the answer, by its name. A valid request has at most one.
    fn all_answer_constraints(
        &self,
    ) -> Result<Vec<(&'static str, AnswerConstraint)>, ServiceError> {
        use AnswerConstraint::{Choice, Regex};

        let mut constraints = Vec::new();
        if let Some(format) = &self.response_format
            && let Some(constraint) = format.constraint()?
        {
            constraints.push(constraint);
        }

        let outputs = &self.structured_outputs;
        if let Some(schema) = &outputs.json {
            constraints.push(json_constraint("structured_outputs.json", schema)?);
        }
        if outputs.json_object == Some(true) {
            constraints.push(("structured_outputs.json_object", any_json_object()));
        }
        if let Some(regex) = &outputs.regex {
            constraints.push(("structured_outputs.regex", Regex(regex.clone())));
        }
        if let Some(choices) = &outputs.choice {
            constraints.push(("structured_outputs.choice", Choice(choices.clone())));
        }

        // Some clients send the `guided_` fields with every request, so an empty one means "unset".
        if let Some(schema) = &self.guided_json
            && schema != ""
        {
            constraints.push(json_constraint("guided_json", schema)?);
        }
        if !self.guided_regex.is_empty() {
            constraints.push(("guided_regex", Regex(self.guided_regex.clone())));
        }
        if !self.guided_choice.is_empty() {
            constraints.push(("guided_choice", Choice(self.guided_choice.clone())));
        }
        Ok(constraints)
    }
}

impl StructuredOutputs {
    fn refuse_unsupported_keys(&self) -> Result<(), ServiceError> {
        for (key, is_set) in [
            ("grammar", self.grammar.is_some()),
            ("structural_tag", self.structural_tag.is_some()),
            ("whitespace_pattern", self.whitespace_pattern.is_some()),
            ("disable_additional_properties", self.disable_additional_properties == Some(true)),
        ] {
            if is_set {
                let field = format!("structured_outputs.{key}");
                return Err(ServiceError::invalid(field, "is not supported"));
            }
        }
        Ok(())
    }
}

impl ResponseFormat {
    fn constraint(&self) -> Result<Option<(&'static str, AnswerConstraint)>, ServiceError> {
        const FIELD: &str = "response_format";
        let schema = self.json_schema.as_ref().and_then(|named| named.schema.as_ref());
        match (self.kind, schema) {
            (ResponseKind::Text, _) => Ok(None),
            (ResponseKind::JsonObject, _) => Ok(Some((FIELD, any_json_object()))),
            (ResponseKind::JsonSchema, Some(schema)) => json_constraint(FIELD, schema).map(Some),
            (ResponseKind::JsonSchema, None) => {
                Err(ServiceError::invalid("response_format.json_schema.schema", "is required"))
            }
        }
    }
}

/// The constraint of a `field` that holds a schema, or a string that holds one.
fn json_constraint(
    field: &'static str,
    schema: &Value,
) -> Result<(&'static str, AnswerConstraint), ServiceError> {
    let compact = match schema {
        Value::String(text) => serde_json::from_str::<Value>(text)
            .map_err(|error| {
                ServiceError::invalid(field, format!("the schema is not JSON: {error}"))
            })?
            .to_string(),
        _ => schema.to_string(),
    };
    Ok((field, AnswerConstraint::Json(compact)))
}

fn any_json_object() -> AnswerConstraint {
    AnswerConstraint::Json(json!({"type": "object"}).to_string())
}
