//! Constrained decoding, through llguidance.
//!
//! A [`GrammarSpec`] says what a reply must be. A [`GrammarCompiler`] writes that as a Lark
//! grammar, compiles it for the model's vocabulary, and caches it. Each sequence then follows the
//! [`Grammar`], which the engine sees only as a `Constraint` that gives token masks.

mod cache;
mod calls;
mod compile;
mod cost;
mod lark;
mod lexer;
mod matcher;
mod queue;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

pub(crate) use matcher::Grammar;
pub(crate) use queue::{GrammarCompiler, GrammarError, GrammarOrder};

use crate::text::{CALL_TAGS, THINK_TAGS, Tokenizer, ToolFunction, ToolSet};

/// The most fuel, which is llguidance's unit of work, that a lexer may spend on one mask.
const MAX_MASK_FUEL: usize = 200_000;

/// What a structured answer must match.
#[derive(Serialize)]
pub(crate) enum AnswerConstraint {
    /// JSON that meets a schema. The schema is compact JSON text, because its request may wait
    /// long for the compiler, and a tree would take many times the memory.
    Json(String),
    Regex(String),
    Choice(Vec<String>),
}

/// Whether a think block comes before the answer. The grammar allows any text inside the block.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub(crate) enum ThinkBlock {
    Absent,
    /// The model may open a block at the start of its reply.
    Optional,
    /// The prompt ends inside a block, which the model must close.
    AlreadyOpen,
}

/// What a reply must be: an optional think block, and then an answer or tool calls.
pub(crate) struct GrammarSpec {
    pub(crate) think_block: ThinkBlock,
    /// The request field that constrains the answer, and its constraint. `None` allows any text.
    pub(crate) answer: Option<(&'static str, AnswerConstraint)>,
    pub(crate) tools: Option<Arc<ToolSet>>,
}

impl GrammarSpec {
    /// The request field to blame if the grammar as a whole fails.
    pub(crate) fn field(&self) -> &'static str {
        self.answer.as_ref().map_or("tools", |(field, _)| field)
    }

    fn check_answer_size(&self) -> Result<(), InvalidGrammar> {
        let Some((field, constraint)) = &self.answer else { return Ok(()) };
        let bytes = match constraint {
            AnswerConstraint::Json(text) | AnswerConstraint::Regex(text) => text.len(),
            AnswerConstraint::Choice(choices) => choices.iter().map(|text| text.len() + 1).sum(),
        };
        lark::check_size(field, bytes)
    }

    /// Everything that the compiled grammar, or an error about it, depends on.
    fn to_bytes(&self) -> Vec<u8> {
        let Self { think_block, answer, tools } = self;
        let mut text = json!((think_block, answer)).to_string();
        if let Some(ToolSet { format, functions, call_required, single_call: _ }) = tools.as_deref()
        {
            text += &format!("{format:?} {call_required}");
            for (name, ToolFunction { index, parameters, strict }) in functions {
                text += &format!("{name:?} {index} {strict} {parameters}");
            }
        }
        text.into_bytes()
    }
}

/// Why a request's constraint cannot be enforced, and the request field that is at fault.
#[derive(Clone, Debug)]
pub(crate) struct InvalidGrammar {
    pub(crate) field: String,
    pub(crate) reason: String,
}

/// The tokens of the think and tool-call tags. A grammar matches these by their text even if they
/// are special tokens, so the reply's parsers must be given that text too.
pub(crate) fn tag_tokens(tokenizer: &Tokenizer) -> impl Iterator<Item = u32> {
    THINK_TAGS.into_iter().chain(CALL_TAGS).filter_map(|tag| tokenizer.token_id(tag))
}
