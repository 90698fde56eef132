//! The grammar of tool calls, with the same line breaks that chat templates write them with.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::InvalidGrammar;
use super::cost::name_comparisons;
use super::lark::{ANY_TEXT, LarkBuilder, check_size, either, literal};
use crate::text::{StringParameter, ToolCallFormat, ToolFunction, ToolSet};

/// Schema keywords that constrain an object as a whole. The XML format writes each parameter by
/// itself, so it cannot enforce these on a call's arguments.
const WHOLE_OBJECT_KEYWORDS: [&str; 14] = [
    "$ref",
    "allOf",
    "anyOf",
    "oneOf",
    "not",
    "if",
    "const",
    "enum",
    "patternProperties",
    "propertyNames",
    "minProperties",
    "maxProperties",
    "dependentRequired",
    "dependentSchemas",
];

impl LarkBuilder {
    /// The expression for a reply that may call tools. If there is an expression for a structured
    /// `answer`, the reply is either calls or that answer. Otherwise free text is allowed too.
    pub(super) fn reply_with_calls(
        &mut self,
        tools: &ToolSet,
        answer: Option<String>,
    ) -> Result<String, InvalidGrammar> {
        let format = tools.format;
        let bodies =
            tools.functions.iter().map(|(name, function)| self.call_body(format, name, function));
        let bodies = either(bodies.collect::<Result<Vec<_>, _>>()?);
        let body = self.rule("", &bodies);
        let [open, close] = format.delimiters().map(literal);
        let after_open = format!(r#""\n" {body} "\n" {close}"#);
        let calls = match format {
            // Llama's chat templates cannot render a turn that has several calls.
            ToolCallFormat::Llama => format!("{open}? {body}"),
            _ => format!(r#"{open} {after_open} ("\n" {open} {after_open})*"#),
        };
        Ok(match answer {
            _ if tools.call_required => calls,
            Some(answer) => format!("{calls} | {answer}"),
            None if format == ToolCallFormat::Llama => {
                // Free text is whatever neither begins with `{` nor contains the opening tag.
                let text = format!(r"{ANY_TEXT} & ~((/\s*\{{/ | {ANY_TEXT} {open}) {ANY_TEXT})");
                format!("{calls} | {}", self.answer_lexeme(&text))
            }
            None => {
                // Free text runs up to each opening tag, and a valid call must follow the tag.
                let until_call = self.answer_lexeme(&format!("{ANY_TEXT} {open}"));
                format!(
                    "({} {after_open})* {}",
                    self.lazy_lexeme(&until_call),
                    self.answer_lexeme(ANY_TEXT)
                )
            }
        })
    }

    /// The expression for a call of one function, without the call's delimiters.
    fn call_body(
        &mut self,
        format: ToolCallFormat,
        name: &str,
        function: &ToolFunction,
    ) -> Result<String, InvalidGrammar> {
        let field = format!("tools[{}].function.parameters", function.index);
        let ToolFunction { parameters, strict, .. } = function;
        check_size(&field, parameters.to_string().len())?;
        if parameters.get("type").is_some_and(|kind| kind != "object") {
            return Err(InvalidGrammar::new(&field, "its `type` must be \"object\""));
        }
        let key = match format {
            ToolCallFormat::Xml => return self.xml_call_body(&field, name, function),
            ToolCallFormat::Hermes => r#""arguments""#,
            ToolCallFormat::Llama => r#""parameters""#,
        };
        let mut schema = parameters.clone();
        if schema.get("$ref").is_none() {
            schema["type"] = "object".into();
        }
        // JSON Schema allows additional properties by default, but a function does not expect
        // arguments that it has not named.
        if whole_object_keyword(parameters).is_none()
            && undescribed_properties(parameters).next().is_none()
        {
            schema["additionalProperties"] =
                parameters.get("additionalProperties").cloned().unwrap_or(false.into());
        }
        // The lexer never backtracks. A JSON answer may begin with the same characters as a call,
        // so the call's opening is split into the same lexemes that such an answer would have.
        let opening =
            ["{", r#""name""#, ": ", &json!(name).to_string(), ", ", key, ": "].map(literal);
        Ok(format!(r#"{} {} "}}""#, opening.join(" "), self.json_schema(&field, schema, *strict)?))
    }

    fn xml_call_body(
        &mut self,
        field: &str,
        name: &str,
        function: &ToolFunction,
    ) -> Result<String, InvalidGrammar> {
        let root = &function.parameters;
        if let Some(keyword) = whole_object_keyword(root).filter(|_| function.strict) {
            let reason = format!(
                "in this model's calls, `{keyword}` can be enforced only within a parameter"
            );
            return Err(InvalidGrammar::new(field, reason));
        }
        self.charge_budget(field, name_comparisons(root))?;
        let any_value = json!({});
        let undescribed_schema = root.get("additionalProperties").unwrap_or(&any_value);
        let listed = root["properties"].as_object().into_iter().flatten();
        let listed = listed.map(|(key, schema)| (key.as_str(), schema));
        let mut parts = vec![literal(&format!("<function={name}>\n"))];
        for (key, schema) in
            listed.chain(undescribed_properties(root).map(|key| (key, undescribed_schema)))
        {
            if key.contains(['>', '\n']) {
                return Err(InvalidGrammar::new(
                    field,
                    format!("this model cannot write the name {key:?}"),
                ));
            }
            let value = self.xml_value(field, schema, function)?;
            let optional = if required_properties(root).any(|name| name == key) { "" } else { "?" };
            parts.push(format!(
                r#"({} {value} "\n"){optional}"#,
                literal(&format!("<parameter={key}>"))
            ));
        }
        Ok(parts.join(" ") + r#" "</function>""#)
    }

    /// The expression for a parameter's value, from the end of its opening tag to the end of its
    /// closing one.
    fn xml_value(
        &mut self,
        field: &str,
        schema: &Value,
        function: &ToolFunction,
    ) -> Result<String, InvalidGrammar> {
        let root = &function.parameters;
        match StringParameter::of(schema, root).filter(|text| !text.quoted) {
            Some(StringParameter { choices: None, .. }) => {
                return Ok(self.lazy_lexeme(&format!(r#""\n" ({ANY_TEXT} "\n")? "</parameter>""#)));
            }
            Some(StringParameter { choices: Some(mut choices), nullable, .. })
                if !choices.is_empty() =>
            {
                choices.extend(nullable.then_some("null"));
                let line = |choice| literal(&format!("\n{choice}\n</parameter>"));
                let lines = either(choices.into_iter().map(line));
                return self.charge_budget(field, lines.len() as f64).map(|()| lines);
            }
            _ => {}
        }
        // Any other value is written as JSON. Its schema is compiled by itself, so it needs a copy
        // of the definitions that its references point to.
        let mut alone = json!({"allOf": [schema]});
        if schema.to_string().contains(r#""$ref""#) {
            for key in ["$defs", "definitions"].into_iter().filter(|key| root.get(key).is_some()) {
                alone[key] = root[key].clone();
            }
            if alone.to_string().contains(r##""$ref":"#""##) {
                let reason = "in this model's calls, a `$ref` must point into `$defs`";
                return Err(InvalidGrammar::new(field, reason));
            }
        }
        Ok(format!(r#""\n" {} "\n</parameter>""#, self.json_schema(field, alone, function.strict)?))
    }
}

fn whole_object_keyword(schema: &Value) -> Option<&'static str> {
    WHOLE_OBJECT_KEYWORDS.into_iter().find(|&keyword| schema.get(keyword).is_some())
}

fn required_properties(schema: &Value) -> impl Iterator<Item = &str> {
    schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// The properties that `required` names but `properties` does not describe, each once.
fn undescribed_properties(schema: &Value) -> impl Iterator<Item = &str> {
    let mut seen = HashSet::new();
    required_properties(schema)
        .filter(move |&key| schema["properties"].get(key).is_none() && seen.insert(key))
}
