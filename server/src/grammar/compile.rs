//! Compiles one grammar with llguidance, for a model's vocabulary.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, PoisonError};

use llguidance::panic_utils::catch_unwind;
use llguidance::toktrie::{ApproximateTokEnv, TokEnv, TokRxInfo, TokTrie};
use llguidance::{ParserFactory, TokenParser};

use super::cache::CompileOutcome;
use super::lark::LarkBuilder;
use super::lexer::lexer_bytes;
use super::{Grammar, GrammarSpec, InvalidGrammar, MAX_MASK_FUEL, cost, tag_tokens};
use crate::budget::{MemoryBudget, Reservation};
use crate::text::Tokenizer;

/// The most states that one lexer may build. Each takes up to a kilobyte.
const MAX_LEXER_STATES: usize = 100_000;
/// An error from llguidance is cut to this length, because it may quote a whole schema.
const MAX_REASON_CHARS: usize = 400;

pub(super) struct VocabularyCompiler {
    tokenizer: Arc<Tokenizer>,
    vocab_size: usize,
    eos_token_ids: Vec<u32>,
    /// Built when the first grammar is compiled.
    factory: Mutex<Option<Arc<ParserFactory>>>,
}

impl VocabularyCompiler {
    pub(super) fn new(
        tokenizer: Arc<Tokenizer>,
        vocab_size: usize,
        eos_token_ids: Vec<u32>,
    ) -> Self {
        Self { tokenizer, vocab_size, eos_token_ids, factory: Mutex::default() }
    }

    /// Compiles a spec of `source_bytes`, unless that needs more memory than `reservation` holds.
    /// The thread must have the stack that [`cost::compile_stack`] gives. An error is an internal
    /// failure.
    pub(super) fn compile(
        &self,
        spec: &GrammarSpec,
        source_bytes: usize,
        reservation: Reservation,
        budget: Arc<MemoryBudget>,
    ) -> anyhow::Result<CompileOutcome> {
        let lark = match LarkBuilder::from_spec(spec) {
            Ok(lark) => lark,
            Err(invalid) => return Ok(CompileOutcome::Invalid(invalid)),
        };
        let peak_bytes = cost::compile_memory(source_bytes, lark.expanded_bytes());
        if peak_bytes > reservation.bytes() {
            return Ok(CompileOutcome::NeedsMemory(peak_bytes));
        }
        let start = match start_parser(&*self.factory()?, &lark, spec.field()) {
            Ok(start) => start,
            Err(invalid) => return Ok(CompileOutcome::Invalid(invalid)),
        };
        let kept_bytes =
            cost::compiled_memory(source_bytes, lark.expanded_bytes(), lexer_bytes(&start));
        if reservation.try_grow_to(kept_bytes).is_err() {
            return Ok(CompileOutcome::NeedsMemory(kept_bytes));
        }
        drop(lark);
        reservation.shrink_to(kept_bytes);
        let grammar = Grammar::new(start, spec.field(), reservation, budget);
        Ok(CompileOutcome::Compiled(Arc::new(grammar)))
    }

    fn factory(&self) -> anyhow::Result<Arc<ParserFactory>> {
        let mut slot = self.factory.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(Arc::clone(match &mut *slot {
            Some(factory) => factory,
            None => slot.insert(Arc::new(self.build_factory()?)),
        }))
    }

    /// Gives llguidance the model's vocabulary, as the bytes of each token.
    fn build_factory(&self) -> anyhow::Result<ParserFactory> {
        let tokenizer = &*self.tokenizer;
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
        limits.step_lexer_fuel = MAX_MASK_FUEL as u64;
        limits.max_lexer_states = MAX_LEXER_STATES;
        limits.verbose_errors = false;
        Ok(factory)
    }
}

/// A parser that has seen no token. `field` is blamed for an error that is in no schema.
fn start_parser(
    factory: &ParserFactory,
    lark: &LarkBuilder,
    field: &str,
) -> Result<TokenParser, InvalidGrammar> {
    let started = catch_unwind(AssertUnwindSafe(|| {
        let mut parser = factory.create_parser(lark.grammar())?;
        parser.start_without_prompt();
        // Most grammars that are too costly, or that the vocabulary cannot spell, fail on their
        // first mask. Computing it here refuses them before the request is queued.
        parser.compute_mask()?;
        Ok(parser)
    }));
    started.map_err(|error| {
        // The error does not say which of several schemas it is about, so each is tried by itself.
        let fails_alone = |(field, grammar)| Some((field, factory.create_parser(grammar).err()?));
        let (field, error) = lark.schemas().find_map(fails_alone).unwrap_or((field, error));
        InvalidGrammar::new(field, explain(&error))
    })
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
