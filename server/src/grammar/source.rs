//! From an outline to a Lark grammar, with a grammar of its own for each JSON schema.

use llguidance::api::{GrammarWithLexer, TopLevelGrammar};
use llguidance::regex_to_lark;
use serde_json::{Value, json};

use super::cost::{expanded_bytes, regex_bytes};
use super::{Outline, Shape, Thought, Unusable};
use crate::text::THINK_TAGS;

/// Of one schema, regex or list of choices.
const MAX_BYTES: usize = 128 << 10;
/// Of all the schemas and regexes of a request.
const MAX_EXPANDED_BYTES: usize = 4 << 20;
pub(super) const ANY_TEXT: &str = "/(?s:.*)/";

/// Its methods add what they need, and return an expression for it.
pub(super) struct Source {
    thought: Thought,
    rules: Vec<String>,
    /// Each after the field that it came from.
    schemas: Vec<(String, GrammarWithLexer)>,
    expanded_bytes: f64,
}

impl Source {
    pub(super) fn of(outline: &Outline) -> Result<Self, Unusable> {
        let &Outline { thought, answer, toolbox } = outline;
        let mut source =
            Self { thought, rules: Vec::new(), schemas: Vec::new(), expanded_bytes: 0.0 };
        let answer = answer.map(|(field, shape)| source.shape(field, shape)).transpose()?;
        let reply = match toolbox {
            Some(toolbox) => source.reply_with_calls(toolbox, answer)?,
            None => answer.unwrap_or_else(|| source.text(ANY_TEXT)),
        };
        let [open, close] = THINK_TAGS.map(literal);
        // The reasoning splitter drops these two line breaks, and no more.
        let mut block = |open| source.lazy(&format!("{open} {ANY_TEXT} {close}")) + r#" "\n\n""#;
        let thought = match thought {
            Thought::None => String::new(),
            Thought::Optional => format!("({})?", block(&*open)),
            Thought::Open => block(""),
        };
        source.rules.push(format!("start: {thought} ({reply})"));
        Ok(source)
    }

    pub(super) fn grammar(&self) -> TopLevelGrammar {
        let mut grammar = TopLevelGrammar::from_lark(self.rules.join("\n"));
        grammar.grammars.extend(self.schemas.iter().map(|(_, schema)| schema.clone()));
        grammar
    }

    /// Each schema by itself, after its field.
    pub(super) fn schemas(&self) -> impl Iterator<Item = (&str, TopLevelGrammar)> {
        let alone = |schema: &GrammarWithLexer| TopLevelGrammar::from_grammar(schema.clone());
        self.schemas.iter().map(move |(field, schema)| (field.as_str(), alone(schema)))
    }

    fn shape(&mut self, field: &str, shape: &Shape) -> Result<String, Unusable> {
        match shape {
            Shape::Json(schema) => self.json(field, schema.clone(), true),
            Shape::Regex(regex) => {
                check_size(field, regex.len())?;
                self.spend(field, regex_bytes(regex) as f64)?;
                if regex.bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1 {
                    return Err(Unusable::new(field, "the regex ends within an escape"));
                }
                // `\d` and `\w` are ASCII, as in a schema's `pattern`.
                let regex = regex_to_lark(regex, "dw");
                Ok(self.text(&if regex.is_empty() { literal("") } else { format!("/{regex}/") }))
            }
            Shape::Choice(choices) => {
                check_size(field, choices.iter().map(|choice| choice.len() + 1).sum())?;
                if choices.is_empty() {
                    return Err(Unusable::new(field, "it needs at least one choice"));
                }
                Ok(self.text(&either(choices.iter().map(|choice| literal(choice)))))
            }
        }
    }

    /// Unless the schema is `strict`, keywords that cannot be enforced are passed over.
    pub(super) fn json(
        &mut self,
        field: &str,
        mut schema: Value,
        strict: bool,
    ) -> Result<String, Unusable> {
        let bytes = schema.to_string().len();
        check_size(field, bytes)?;
        self.spend(field, expanded_bytes(&schema).max(bytes as f64))?;
        if schema == true {
            schema = json!({});
        }
        let Some(keywords) = schema.as_object_mut() else {
            return Err(Unusable::new(field, "a schema must be an object"));
        };
        // A model that may write white space at will can be caught writing nothing else.
        let options = json!({
            "whitespace_flexible": false,
            "item_separator": ", ?",
            "key_separator": ": ?",
            "lenient": !strict,
        });
        keywords.insert("x-guidance".into(), options);
        let name = format!("json{}", self.schemas.len());
        let grammar = GrammarWithLexer {
            name: Some(name.clone()),
            ..GrammarWithLexer::from_json_schema(schema)
        };
        self.schemas.push((field.into(), grammar));
        Ok(format!("@{name}"))
    }

    pub(super) fn spend(&mut self, field: &str, expanded_bytes: f64) -> Result<(), Unusable> {
        self.expanded_bytes += expanded_bytes;
        if self.expanded_bytes > MAX_EXPANDED_BYTES as f64 {
            let reason = format!(
                "it is too complex: with references, alternatives and optional parts multiplied \
                 out, a request's grammar may have at most {MAX_EXPANDED_BYTES} bytes"
            );
            return Err(Unusable::new(field, reason));
        }
        Ok(())
    }

    /// A lexeme with which an answer may begin. It must not be taken for the opening of a thought.
    pub(super) fn text(&mut self, lexeme: &str) -> String {
        let name = format!("TEXT{}", self.rules.len());
        self.rules.push(match self.thought {
            Thought::Optional => {
                format!(r"{name}: ({lexeme}) & ~(/\s*/ {} {ANY_TEXT})", literal(THINK_TAGS[0]))
            }
            _ => format!("{name}: {lexeme}"),
        });
        name
    }

    /// A lexeme that ends as soon as it matches.
    pub(super) fn lazy(&mut self, lexeme: &str) -> String {
        self.rule("[lazy]", lexeme)
    }

    pub(super) fn rule(&mut self, options: &str, expression: &str) -> String {
        let name = format!("rule{}", self.rules.len());
        self.rules.push(format!("{name}{options}: {expression}"));
        name
    }
}

impl Unusable {
    pub(super) fn new(field: &str, reason: impl Into<String>) -> Self {
        Self { field: field.into(), reason: reason.into() }
    }
}

pub(super) fn check_size(field: &str, bytes: usize) -> Result<(), Unusable> {
    if bytes > MAX_BYTES {
        return Err(Unusable::new(
            field,
            format!("it may have at most {MAX_BYTES} bytes, not {bytes}"),
        ));
    }
    Ok(())
}

/// Lark's strings are JSON's, but cannot hold a delete character as it is.
pub(super) fn literal(text: &str) -> String {
    Value::from(text).to_string().replace('\u{7f}', r"\u007f")
}

pub(super) fn either(expressions: impl IntoIterator<Item = String>) -> String {
    format!("({})", Vec::from_iter(expressions).join(" | "))
}
