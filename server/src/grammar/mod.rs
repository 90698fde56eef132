//! Constrained decoding, through llguidance.
//!
//! A [`GrammarSpec`] says what a reply must be. A [`GrammarCompiler`] writes that as a Lark
//! grammar, and compiles it for the model's vocabulary. Each sequence then follows the [`Grammar`]
//! with a matcher of its own, which the engine sees only as a `Constraint` that gives token masks.

mod calls;
mod cost;
mod lark;
mod matcher;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use gyre_engine::ModelInfo;
use llguidance::api::TopLevelGrammar;
use llguidance::toktrie::{ApproximateTokEnv, TokEnv, TokRxInfo, TokTrie};
use llguidance::{Matcher, ParserFactory};
use serde_json::Value;

pub(crate) use matcher::Grammar;

use crate::text::{CALL_TAGS, THINK_TAGS, Tokenizer, ToolSet};
use lark::LarkBuilder;

/// llguidance recurses along a schema's references and properties, and an overflow would end the
/// process. This is room for the deepest schema that is within the size limit.
const COMPILER_STACK_BYTES: usize = 256 << 20;
/// The most states that one sequence's lexer may build. Each takes about a kilobyte.
const MAX_LEXER_STATES: usize = 100_000;
/// An error from llguidance is cut to this length, because it may quote a whole schema.
const MAX_REASON_CHARS: usize = 400;

/// What a structured answer must match.
pub(crate) enum AnswerConstraint {
    /// JSON that meets this schema.
    Json(Value),
    Regex(String),
    Choice(Vec<String>),
}

/// Whether a think block comes before the answer. The grammar allows any text inside the block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ThinkBlock {
    Absent,
    /// The model may open a block at the start of its reply.
    Optional,
    /// The prompt ends inside a block, which the model must close.
    AlreadyOpen,
}

/// What a reply must be: an optional think block, and then an answer or tool calls.
pub(crate) struct GrammarSpec<'a> {
    pub(crate) think_block: ThinkBlock,
    /// The request field that constrains the answer, and its constraint. `None` allows any text.
    pub(crate) answer: Option<(&'static str, &'a AnswerConstraint)>,
    pub(crate) tools: Option<&'a ToolSet>,
}

/// Why a request's constraint cannot be enforced, and the request field that is at fault.
#[derive(Debug)]
pub(crate) struct InvalidGrammar {
    pub(crate) field: String,
    pub(crate) reason: String,
}

/// The tokens of the think and tool-call tags. A grammar matches these by their text even if they
/// are special tokens, so the reply's parsers must be given that text too.
pub(crate) fn tag_tokens(tokenizer: &Tokenizer) -> impl Iterator<Item = u32> {
    THINK_TAGS.into_iter().chain(CALL_TAGS).filter_map(|tag| tokenizer.token_id(tag))
}

/// Compiles grammars for one model's vocabulary.
pub(crate) struct GrammarCompiler {
    vocab_size: usize,
    eos_token_ids: Vec<u32>,
    /// Built when the first grammar is compiled. The lock also lets only one grammar compile at a
    /// time, which bounds the cores and memory that requests can take.
    factory: Mutex<Option<ParserFactory>>,
}

impl GrammarCompiler {
    pub(crate) fn for_model(model: &ModelInfo) -> Self {
        Self::new(model.vocab_size, model.eos_token_ids.clone())
    }

    fn new(vocab_size: usize, eos_token_ids: Vec<u32>) -> Self {
        Self { vocab_size, eos_token_ids, factory: Mutex::default() }
    }

    /// Compiles a grammar, and blocks meanwhile. The outer error is an internal failure, and the
    /// inner one is the request's fault.
    pub(crate) fn compile(
        &self,
        tokenizer: &Tokenizer,
        spec: &GrammarSpec,
    ) -> anyhow::Result<Result<Arc<Grammar>, InvalidGrammar>> {
        let mut slot = self.factory.lock().unwrap_or_else(PoisonError::into_inner);
        let factory = match &mut *slot {
            Some(factory) => &*factory,
            None => slot.insert(self.build_factory(tokenizer)?),
        };
        thread::scope(|scope| {
            let thread =
                thread::Builder::new().name("gyre-grammar".into()).stack_size(COMPILER_STACK_BYTES);
            let compiling = thread.spawn_scoped(scope, || compile(factory, spec))?;
            compiling.join().map_err(|_| anyhow::anyhow!("the grammar's compiler panicked"))
        })
    }

    /// Gives llguidance the model's vocabulary, as the bytes of each token.
    fn build_factory(&self, tokenizer: &Tokenizer) -> anyhow::Result<ParserFactory> {
        // llguidance marks special tokens with this byte, which never occurs in UTF-8.
        const MARKER: u8 = TokTrie::SPECIAL_TOKEN_MARKER;
        let tags: Vec<_> = tag_tokens(tokenizer).collect();
        // llguidance never allows a token that has no bytes, which is how tokens are excluded here.
        let grammar_bytes = |id| {
            let bytes = tokenizer.token_bytes(id);
            let is_excluded = self.eos_token_ids.contains(&id)
                || (tokenizer.is_special(id) && !tags.contains(&id))
                || bytes.contains(&MARKER);
            if is_excluded { Vec::new() } else { bytes }
        };
        let vocab_size = u32::try_from(self.vocab_size)?;
        let mut vocab: Vec<_> = (0..vocab_size).map(grammar_bytes).collect();
        // Requests differ in their stop tokens, so one extra token stands for all of them.
        let end_token = vocab_size;
        vocab.push([&[MARKER], &b"<end>"[..]].concat());

        let trie = TokTrie::from(&TokRxInfo::new(vocab_size + 1, end_token), &vocab);
        // An approximate environment forces no token, so the model chooses how to spell fixed text.
        let environment: TokEnv = Arc::new(ApproximateTokEnv::new(trie));
        let mut factory = ParserFactory::new_simple(&environment)?;
        let limits = factory.quiet().limits_mut();
        limits.max_lexer_states = MAX_LEXER_STATES;
        limits.verbose_errors = false;
        Ok(factory)
    }
}

fn compile(factory: &ParserFactory, spec: &GrammarSpec) -> Result<Arc<Grammar>, InvalidGrammar> {
    let field = spec.answer.map_or("tools", |(field, _)| field);
    let start_matcher = |grammar: TopLevelGrammar| {
        let mut matcher = Matcher::new(Ok(factory.create_parser(grammar)?));
        // Most grammars that are too costly, or that the vocabulary cannot spell, fail on their
        // first mask. Computing it here refuses them before the request is queued.
        matcher.compute_mask().map(|_| matcher)
    };
    let lark = LarkBuilder::from_spec(spec)?;
    let matcher = start_matcher(lark.grammar()).map_err(|error| {
        // The error does not say which of several schemas it is about, so each is tried by itself.
        let fails_alone = |(field, grammar)| Some((field, factory.create_parser(grammar).err()?));
        let (field, error) = lark.schemas().find_map(fails_alone).unwrap_or((field, error));
        InvalidGrammar::new(field, explain(&error))
    })?;
    let end_token = factory.tok_env().eos_token();
    Ok(Arc::new(Grammar::new(matcher, end_token, field)))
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
    // A quotation of the Lark source has lines like "  12 | start: ...", and carets below them.
    let quotes_source = |line: &str| {
        line.trim_start_matches(|char: char| char == ' ' || char.is_ascii_digit()).starts_with('|')
    };
    let lines = text.lines().take_while(|line| !line.starts_with('<') && !quotes_source(line));
    let reason =
        lines.map(str::trim).filter(|line| !line.starts_with('^')).collect::<Vec<_>>().join(" ");
    // A position in the Lark source, as in "at 1(8): ", would mean nothing to the client.
    let reason = match reason.split_once("): ") {
        Some((_position, rest)) if reason.starts_with("at ") => rest,
        _ => &reason,
    };
    // A long message keeps its end, because the cause comes after any quotation of the input.
    match reason.char_indices().nth_back(MAX_REASON_CHARS) {
        Some((cut, _)) => format!("...{}", &reason[cut..]),
        None => reason.into(),
    }
}
