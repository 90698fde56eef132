//! Constrained decoding, through llguidance.
//!
//! An [`Outline`] says what a reply must be. A [`Compiler`] writes that as a Lark grammar over the
//! model's vocabulary, and each sequence follows it with a cursor of its own, which is all that the
//! engine sees.

mod calls;
mod cost;
mod cursor;
mod source;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use gyre_engine::ModelInfo;
use llguidance::api::TopLevelGrammar;
use llguidance::toktrie::{ApproximateTokEnv, TokEnv, TokRxInfo, TokTrie};
use llguidance::{Matcher, ParserFactory};
use serde_json::Value;

pub(crate) use cursor::Grammar;

use crate::text::{CALL_TAGS, THINK_TAGS, Tokenizer, ToolSet};
use source::Source;

/// llguidance recurses along a schema's references and properties, and an overflow would end the
/// process. This is room for the deepest schema that is within the size limit.
const STACK_BYTES: usize = 256 << 20;
/// Of one sequence's lexer, at about a kilobyte each.
const MAX_LEXER_STATES: usize = 100_000;
const MAX_REASON_CHARS: usize = 400;

/// A kind of text.
pub(crate) enum Shape {
    /// JSON that meets this schema.
    Json(Value),
    Regex(String),
    Choice(Vec<String>),
}

/// Whether reasoning, which is free, comes first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Thought {
    None,
    Optional,
    /// The prompt has opened the block.
    Open,
}

/// What a reply must be: an answer, or calls.
pub(crate) struct Outline<'a> {
    pub(crate) thought: Thought,
    /// The answer's shape, after the field that asks for it. Without one, any text will do.
    pub(crate) answer: Option<(&'static str, &'a Shape)>,
    pub(crate) toolbox: Option<&'a ToolSet>,
}

/// Why an outline cannot be enforced.
#[derive(Debug)]
pub(crate) struct Unusable {
    pub(crate) field: String,
    pub(crate) reason: String,
}

/// The special tokens that a grammar takes for their text, which a reply must therefore show.
pub(crate) fn tags(tokenizer: &Tokenizer) -> impl Iterator<Item = u32> {
    THINK_TAGS.into_iter().chain(CALL_TAGS).filter_map(|tag| tokenizer.token_id(tag))
}

/// Compiles for one model.
pub(crate) struct Compiler {
    vocab_size: usize,
    ends: Vec<u32>,
    /// Made for the first grammar. Grammars take turns, which bounds the cores and memory they use.
    factory: Mutex<Option<ParserFactory>>,
}

impl Compiler {
    pub(crate) fn of(model: &ModelInfo) -> Self {
        Self::new(model.vocab_size, model.eos_token_ids.clone())
    }

    fn new(vocab_size: usize, ends: Vec<u32>) -> Self {
        Self { vocab_size, ends, factory: Mutex::default() }
    }

    /// This blocks. The outer error is not the request's fault.
    pub(crate) fn compile(
        &self,
        tokenizer: &Tokenizer,
        outline: &Outline,
    ) -> anyhow::Result<Result<Arc<Grammar>, Unusable>> {
        let mut slot = self.factory.lock().unwrap_or_else(PoisonError::into_inner);
        let factory = match &mut *slot {
            Some(factory) => &*factory,
            None => slot.insert(self.factory(tokenizer)?),
        };
        thread::scope(|scope| {
            let thread = thread::Builder::new().name("gyre-grammar".into()).stack_size(STACK_BYTES);
            let compiling = thread.spawn_scoped(scope, || compile(factory, outline))?;
            compiling.join().map_err(|_| anyhow::anyhow!("the grammar's compiler panicked"))
        })
    }

    fn factory(&self, tokenizer: &Tokenizer) -> anyhow::Result<ParserFactory> {
        const MARKER: u8 = TokTrie::SPECIAL_TOKEN_MARKER;
        let tags: Vec<_> = tags(tokenizer).collect();
        // A token without bytes is never allowed. No UTF-8 has the marker.
        let bytes = |id| {
            let hidden =
                self.ends.contains(&id) || (tokenizer.is_special(id) && !tags.contains(&id));
            Some(tokenizer.token_bytes(id)).filter(|bytes| !hidden && !bytes.contains(&MARKER))
        };
        let end = u32::try_from(self.vocab_size)?;
        let mut words: Vec<_> = (0..end).map(|id| bytes(id).unwrap_or_default()).collect();
        // Requests differ in their stop tokens, so one beyond the vocabulary stands for them all.
        words.push([&[MARKER], &b"<end>"[..]].concat());
        // With this environment no token is forced: the model chooses how to spell a fixed text.
        let trie = TokTrie::from(&TokRxInfo::new(end + 1, end), &words);
        let mut factory =
            ParserFactory::new_simple(&(Arc::new(ApproximateTokEnv::new(trie)) as TokEnv))?;
        let limits = factory.quiet().limits_mut();
        (limits.max_lexer_states, limits.verbose_errors) = (MAX_LEXER_STATES, false);
        Ok(factory)
    }
}

fn compile(factory: &ParserFactory, outline: &Outline) -> Result<Arc<Grammar>, Unusable> {
    let field = outline.answer.map_or("tools", |(field, _)| field);
    let start = |grammar: TopLevelGrammar| {
        let mut matcher = Matcher::new(Ok(factory.create_parser(grammar)?));
        // Most grammars that are too costly, or beyond the vocabulary, show it at once.
        matcher.compute_mask().map(|_| matcher)
    };
    let source = Source::of(outline)?;
    let end = factory.tok_env().eos_token();
    let matcher = start(source.grammar()).map_err(|error| {
        // The error does not say which of several schemas it is about.
        let alone = |(field, grammar)| Some((field, factory.create_parser(grammar).err()?));
        let (field, error) = source.schemas().find_map(alone).unwrap_or((field, error));
        Unusable { field: field.into(), reason: explain(&error) }
    })?;
    Ok(Arc::new(Grammar::new(matcher, end, field)))
}

/// llguidance's error, without what it says of its own options and of our Lark source.
fn explain(error: &anyhow::Error) -> String {
    let text = format!("{error:#}");
    if text.contains("'referencing' feature") {
        return "a `$ref` must point into the same schema, as \"#/$defs/name\" does".into();
    } else if text.contains("coerce_one_of") {
        return "the options of a `oneOf` must plainly exclude each other; try `anyOf`".into();
    } else if text.starts_with("panic") {
        return "it is malformed".into();
    } else if text.starts_with("NoExtension") {
        return "the model has no token that could begin such a text".into();
    }
    let quotes_source = |line: &str| {
        line.trim_start_matches(|char: char| char == ' ' || char.is_ascii_digit()).starts_with('|')
    };
    let lines = text.lines().take_while(|line| !line.starts_with('<') && !quotes_source(line));
    let reason =
        lines.map(str::trim).filter(|line| !line.starts_with('^')).collect::<Vec<_>>().join(" ");
    let reason = reason
        .split_once("): ")
        .filter(|_| reason.starts_with("at "))
        .map_or(&*reason, |(_, rest)| rest);
    // The cause comes last, after any quotation of the input.
    match reason.char_indices().nth_back(MAX_REASON_CHARS) {
        Some((cut, _)) => format!("...{}", &reason[cut..]),
        None => reason.into(),
    }
}
