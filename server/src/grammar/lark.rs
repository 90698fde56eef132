//! Writes a [`GrammarSpec`] as Lark source for llguidance, with a subgrammar for each JSON schema.

use llguidance::api::{GrammarWithLexer, TopLevelGrammar};
use llguidance::regex_to_lark;
use serde_json::{Value, json};

use super::cost::{expanded_bytes, regex_bytes};
use super::{AnswerConstraint, GrammarSpec, InvalidGrammar, ThinkBlock};
use crate::text::THINK_TAGS;

/// The largest schema, regex or list of choices.
const MAX_CONSTRAINT_BYTES: usize = 128 << 10;
/// The budget for all the schemas and regexes of a request together, as `cost` estimates them.
const MAX_EXPANDED_BYTES: usize = 4 << 20;
/// The reason for a refusal may quote a schema, and is cached, so it is cut to this length.
const MAX_REASON_BYTES: usize = 2000;
pub(super) const ANY_TEXT: &str = "/(?s:.*)/";

/// A Lark grammar that is being written. Most methods add the rules for one part of a reply, and
/// return a Lark expression that refers to that part.
pub(super) struct LarkBuilder {
    think_block: ThinkBlock,
    rules: Vec<String>,
    /// The subgrammar of each JSON schema, with the request field that the schema came from.
    schemas: Vec<(String, GrammarWithLexer)>,
    /// How much of [`MAX_EXPANDED_BYTES`] has been used.
    expanded_bytes: f64,
}

impl LarkBuilder {
    pub(super) fn from_spec(spec: &GrammarSpec) -> Result<Self, InvalidGrammar> {
        let &GrammarSpec { think_block, ref answer, ref tools } = spec;
        let mut builder =
            Self { think_block, rules: Vec::new(), schemas: Vec::new(), expanded_bytes: 0.0 };
        let answer = answer
            .as_ref()
            .map(|(field, constraint)| builder.answer(field, constraint))
            .transpose()?;
        let reply = match tools {
            Some(tools) => builder.reply_with_calls(tools, answer)?,
            None => answer.unwrap_or_else(|| builder.answer_lexeme(ANY_TEXT)),
        };
        let [open, close] = THINK_TAGS.map(literal);
        // A blank line follows the block. The reasoning parser drops exactly those two line breaks.
        let mut block =
            |open| builder.lazy_lexeme(&format!("{open} {ANY_TEXT} {close}")) + r#" "\n\n""#;
        let reasoning = match think_block {
            ThinkBlock::Absent => String::new(),
            ThinkBlock::Optional => format!("({})?", block(&*open)),
            ThinkBlock::AlreadyOpen => block(""),
        };
        builder.rules.push(format!("start: {reasoning} ({reply})"));
        Ok(builder)
    }

    /// The size of the grammar's schemas and regexes, as [`super::cost`] estimates it.
    pub(super) fn expanded_bytes(&self) -> usize {
        self.expanded_bytes as usize
    }

    pub(super) fn grammar(&self) -> TopLevelGrammar {
        let mut grammar = TopLevelGrammar::from_lark(self.rules.join("\n"));
        grammar.grammars.extend(self.schemas.iter().map(|(_, schema)| schema.clone()));
        grammar
    }

    /// Each JSON schema as a grammar by itself, with the request field that it came from.
    pub(super) fn schemas(&self) -> impl Iterator<Item = (&str, TopLevelGrammar)> {
        let alone = |schema: &GrammarWithLexer| TopLevelGrammar::from_grammar(schema.clone());
        self.schemas.iter().map(move |(field, schema)| (field.as_str(), alone(schema)))
    }

    fn answer(
        &mut self,
        field: &str,
        constraint: &AnswerConstraint,
    ) -> Result<String, InvalidGrammar> {
        match constraint {
            AnswerConstraint::Json(schema) => {
                let schema = serde_json::from_str(schema)
                    .map_err(|error| InvalidGrammar::new(field, error.to_string()))?;
                let strict = true;
                self.json_schema(field, schema, strict)
            }
            AnswerConstraint::Regex(regex) => {
                self.charge_budget(field, regex_bytes(regex) as f64)?;
                // A last backslash that is not itself escaped would escape Lark's closing slash.
                let trailing_backslashes = regex.len() - regex.trim_end_matches('\\').len();
                if trailing_backslashes % 2 == 1 {
                    return Err(InvalidGrammar::new(field, "the regex ends within an escape"));
                }
                // `\d` and `\w` are ASCII, as in a schema's `pattern`.
                let regex = regex_to_lark(regex, "dw");
                let lexeme = if regex.is_empty() { literal("") } else { format!("/{regex}/") };
                Ok(self.answer_lexeme(&lexeme))
            }
            AnswerConstraint::Choice(choices) => {
                if choices.is_empty() {
                    return Err(InvalidGrammar::new(field, "it needs at least one choice"));
                }
                Ok(self.answer_lexeme(&either(choices.iter().map(|choice| literal(choice)))))
            }
        }
    }

    /// Adds a subgrammar for a JSON schema. A keyword that cannot be enforced is an error if
    /// `strict` is set, and is ignored otherwise.
    pub(super) fn json_schema(
        &mut self,
        field: &str,
        mut schema: Value,
        strict: bool,
    ) -> Result<String, InvalidGrammar> {
        let bytes = schema.to_string().len();
        check_size(field, bytes)?;
        self.charge_budget(field, expanded_bytes(&schema).max(bytes as f64))?;
        if schema == true {
            schema = json!({});
        }
        let Some(keywords) = schema.as_object_mut() else {
            return Err(InvalidGrammar::new(field, "a schema must be an object"));
        };
        // White space is limited, because a model that may write it freely can get stuck doing so.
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

    /// Counts a part of the grammar against the request's budget, and fails if that is used up.
    pub(super) fn charge_budget(
        &mut self,
        field: &str,
        expanded_bytes: f64,
    ) -> Result<(), InvalidGrammar> {
        self.expanded_bytes += expanded_bytes;
        if self.expanded_bytes > MAX_EXPANDED_BYTES as f64 {
            let reason = format!(
                "it is too complex: with references, alternatives and optional parts multiplied \
                 out, a request's grammar may have at most {MAX_EXPANDED_BYTES} bytes"
            );
            return Err(InvalidGrammar::new(field, reason));
        }
        Ok(())
    }

    /// Adds a lexeme with which an answer may begin. Where a think block is optional, the lexeme
    /// excludes texts that begin with `<think>`, which the reasoning parser would take for the
    /// block.
    pub(super) fn answer_lexeme(&mut self, lexeme: &str) -> String {
        let name = format!("TEXT{}", self.rules.len());
        self.rules.push(match self.think_block {
            ThinkBlock::Optional => {
                format!(r"{name}: ({lexeme}) & ~(/\s*/ {} {ANY_TEXT})", literal(THINK_TAGS[0]))
            }
            _ => format!("{name}: {lexeme}"),
        });
        name
    }

    /// Adds a lexeme that ends at its first match, and not at its longest.
    pub(super) fn lazy_lexeme(&mut self, lexeme: &str) -> String {
        self.rule("[lazy]", lexeme)
    }

    pub(super) fn rule(&mut self, options: &str, expression: &str) -> String {
        let name = format!("rule{}", self.rules.len());
        self.rules.push(format!("{name}{options}: {expression}"));
        name
    }
}

impl InvalidGrammar {
    pub(super) fn new(field: &str, reason: impl Into<String>) -> Self {
        let reason = reason.into();
        let reason = &reason[..reason.floor_char_boundary(MAX_REASON_BYTES)];
        Self { field: field.into(), reason: reason.into() }
    }
}

pub(super) fn check_size(field: &str, bytes: usize) -> Result<(), InvalidGrammar> {
    if bytes > MAX_CONSTRAINT_BYTES {
        return Err(InvalidGrammar::new(
            field,
            format!("it may have at most {MAX_CONSTRAINT_BYTES} bytes, not {bytes}"),
        ));
    }
    Ok(())
}

/// A Lark string literal. Lark's strings are JSON's, except that U+007F must be escaped.
pub(super) fn literal(text: &str) -> String {
    Value::from(text).to_string().replace('\u{7f}', r"\u007f")
}

pub(super) fn either(expressions: impl IntoIterator<Item = String>) -> String {
    format!("({})", Vec::from_iter(expressions).join(" | "))
}
