//! The grammar of tool calls, laid out as the templates lay them out.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::Unusable;
use super::cost::name_pairs;
use super::source::{ANY_TEXT, Source, check_size, either, literal};
use crate::text::{Text, ToolCallFormat, ToolFunction, ToolSet};

/// Keywords that bear on an object as a whole, which the XML format does not write as JSON.
const WHOLE_OBJECT: [&str; 14] = [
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

impl Source {
    /// Calls, or else the `answer`. Without one, any text may go with the calls.
    pub(super) fn reply_with_calls(
        &mut self,
        toolbox: &ToolSet,
        answer: Option<String>,
    ) -> Result<String, Unusable> {
        let format = toolbox.format;
        let bodies =
            toolbox.functions.iter().map(|(name, function)| self.body(format, name, function));
        let bodies = either(bodies.collect::<Result<Vec<_>, _>>()?);
        let body = self.rule("", &bodies);
        let [open, close] = format.delimiters().map(literal);
        let rest = format!(r#""\n" {body} "\n" {close}"#);
        let calls = match format {
            // Its templates cannot show a turn of several calls.
            ToolCallFormat::Llama => format!("{open}? {body}"),
            _ => format!(r#"{open} {rest} ("\n" {open} {rest})*"#),
        };
        Ok(match answer {
            _ if toolbox.required => calls,
            Some(answer) => format!("{calls} | {answer}"),
            None if format == ToolCallFormat::Llama => {
                let text = format!(r"{ANY_TEXT} & ~((/\s*\{{/ | {ANY_TEXT} {open}) {ANY_TEXT})");
                format!("{calls} | {}", self.text(&text))
            }
            None => {
                let until_call = self.text(&format!("{ANY_TEXT} {open}"));
                format!("({} {rest})* {}", self.lazy(&until_call), self.text(ANY_TEXT))
            }
        })
    }

    /// A call, without its delimiters.
    fn body(
        &mut self,
        format: ToolCallFormat,
        name: &str,
        function: &ToolFunction,
    ) -> Result<String, Unusable> {
        let field = format!("tools[{}].function.parameters", function.index);
        let ToolFunction { parameters, strict, .. } = function;
        check_size(&field, parameters.to_string().len())?;
        if parameters.get("type").is_some_and(|kind| kind != "object") {
            return Err(Unusable::new(&field, "its `type` must be \"object\""));
        }
        let key = match format {
            ToolCallFormat::Xml => return self.xml(&field, name, function),
            ToolCallFormat::Hermes => r#""arguments""#,
            ToolCallFormat::Llama => r#""parameters""#,
        };
        let mut schema = parameters.clone();
        if schema.get("$ref").is_none() {
            schema["type"] = "object".into();
        }
        // A function does not expect arguments that it has not named.
        if whole_object_keyword(parameters).is_none() && unlisted(parameters).next().is_none() {
            schema["additionalProperties"] =
                parameters.get("additionalProperties").cloned().unwrap_or(false.into());
        }
        // The lexer never goes back, so these are cut as a JSON answer that begins alike would be.
        let opening =
            ["{", r#""name""#, ": ", &json!(name).to_string(), ", ", key, ": "].map(literal);
        Ok(format!(r#"{} {} "}}""#, opening.join(" "), self.json(&field, schema, *strict)?))
    }

    fn xml(
        &mut self,
        field: &str,
        name: &str,
        function: &ToolFunction,
    ) -> Result<String, Unusable> {
        let root = &function.parameters;
        if let Some(keyword) = whole_object_keyword(root).filter(|_| function.strict) {
            let reason = format!(
                "in this model's calls, `{keyword}` can be enforced only within a parameter"
            );
            return Err(Unusable::new(field, reason));
        }
        self.spend(field, name_pairs(root))?;
        let anything = json!({});
        let others = root.get("additionalProperties").unwrap_or(&anything);
        let listed = root["properties"].as_object().into_iter().flatten();
        let listed = listed.map(|(key, schema)| (key.as_str(), schema));
        let mut parts = vec![literal(&format!("<function={name}>\n"))];
        for (key, schema) in listed.chain(unlisted(root).map(|key| (key, others))) {
            if key.contains(['>', '\n']) {
                return Err(Unusable::new(
                    field,
                    format!("this model cannot write the name {key:?}"),
                ));
            }
            let value = self.xml_value(field, schema, function)?;
            let optional = if required(root).any(|name| name == key) { "" } else { "?" };
            parts.push(format!(
                r#"({} {value} "\n"){optional}"#,
                literal(&format!("<parameter={key}>"))
            ));
        }
        Ok(parts.join(" ") + r#" "</function>""#)
    }

    /// A parameter's value, from the end of its opening tag to the end of its closing one.
    fn xml_value(
        &mut self,
        field: &str,
        schema: &Value,
        function: &ToolFunction,
    ) -> Result<String, Unusable> {
        let root = &function.parameters;
        match Text::of(schema, root).filter(|text| !text.quoted) {
            Some(Text { choices: None, .. }) => {
                return Ok(self.lazy(&format!(r#""\n" ({ANY_TEXT} "\n")? "</parameter>""#)));
            }
            Some(Text { choices: Some(mut choices), nullable, .. }) if !choices.is_empty() => {
                choices.extend(nullable.then_some("null"));
                let line = |choice| literal(&format!("\n{choice}\n</parameter>"));
                let lines = either(choices.into_iter().map(line));
                return self.spend(field, lines.len() as f64).map(|()| lines);
            }
            _ => {}
        }
        // The value's schema becomes a root, so it takes the definitions along.
        let mut alone = json!({"allOf": [schema]});
        if schema.to_string().contains(r#""$ref""#) {
            for key in ["$defs", "definitions"].into_iter().filter(|key| root.get(key).is_some()) {
                alone[key] = root[key].clone();
            }
            if alone.to_string().contains(r##""$ref":"#""##) {
                let reason = "in this model's calls, a `$ref` must point into `$defs`";
                return Err(Unusable::new(field, reason));
            }
        }
        Ok(format!(r#""\n" {} "\n</parameter>""#, self.json(field, alone, function.strict)?))
    }
}

fn whole_object_keyword(schema: &Value) -> Option<&'static str> {
    WHOLE_OBJECT.into_iter().find(|&keyword| schema.get(keyword).is_some())
}

fn required(schema: &Value) -> impl Iterator<Item = &str> {
    schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// The properties that are required, but not described.
fn unlisted(schema: &Value) -> impl Iterator<Item = &str> {
    let mut seen = HashSet::new();
    required(schema).filter(move |&key| schema["properties"].get(key).is_none() && seen.insert(key))
}
