//! One copy of a grammar's lexer, with the parsers of the sequences that use it.
//!
//! llguidance builds a lexer's states as masks need them, and never frees one. All that is here
//! can be rebuilt from the grammar and the sequences' outputs, so it is a cache, which is dropped
//! whole when it has failed, has grown too much, or finds no room in the budget.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use anyhow::{Result, ensure};
use llguidance::TokenParser;
use llguidance::api::StopReason;
use llguidance::panic_utils::catch_unwind;
use llguidance::toktrie::SimpleVob;

use super::matcher::Grammar;
use crate::budget::Reservation;

/// The most that a lexer grows during one mask. llguidance stops a mask after 200,000 units of
/// fuel, and the hungriest grammars that we have measured take 110 bytes for each.
const MASK_GROWTH_BYTES: usize = 24 << 20;

/// A mask that finds no room in the budget runs under this lock instead. It cannot wait for the
/// budget, whose holders may be waiting for masks, and it must not fail because of other requests.
static BEYOND_BUDGET: Mutex<()> = Mutex::new(());

/// Identifies a sequence. A lexer forgets the sequence's parser once this has been dropped.
#[derive(Default)]
pub(super) struct SequenceKey(Arc<()>);

pub(super) struct Lexer {
    /// A parser that has seen no token. Its clones share its lexer.
    start: TokenParser,
    parsers: Vec<SequenceParser>,
    reservation: Reservation,
    /// The fuel that compiling the grammar had spent.
    initial_fuel: usize,
    /// The fuel that all masks and tokens have spent since.
    pub(super) fuel_spent: usize,
    /// The fuel of the costliest mask.
    pub(super) max_mask_fuel: usize,
}

struct SequenceParser {
    sequence: Weak<()>,
    parser: TokenParser,
    /// The tokens that `parser` has consumed.
    tokens: Vec<u32>,
    /// The Earley items that those tokens have added, and the most that one mask has.
    num_token_items: usize,
    max_mask_items: usize,
}

/// A lexer while it computes masks, with the room to do so.
pub(super) struct ActiveLexer {
    pub(super) lexer: Lexer,
    beyond_budget: Option<MutexGuard<'static, ()>>,
}

impl ActiveLexer {
    /// Copies the lexer that a grammar was compiled with.
    pub(super) fn fresh(grammar: &Grammar) -> Self {
        let reservation = grammar.empty_reservation();
        let beyond_budget = make_room(&reservation, grammar.lexer_bytes);
        let start = grammar.copy_start();
        let lexer = Lexer {
            initial_fuel: start.parser.lexer_stats().total_fuel_spent,
            start,
            parsers: Vec::new(),
            reservation,
            fuel_spent: 0,
            max_mask_fuel: 0,
        };
        Self { lexer, beyond_budget }
    }

    pub(super) fn resume(lexer: Lexer) -> Self {
        Self { lexer, beyond_budget: None }
    }

    /// The tokens that may follow a sequence's `output`. After an error the lexer must be dropped.
    pub(super) fn mask(&mut self, sequence: &SequenceKey, output: &[u32]) -> Result<SimpleVob> {
        let lexer = &mut self.lexer;
        lexer.parsers.retain(|parser| parser.sequence.strong_count() > 0);
        if self.beyond_budget.is_none() {
            self.beyond_budget = make_room(&lexer.reservation, lexer.bytes());
        }
        let mask = catch_unwind(AssertUnwindSafe(|| lexer.parser_of(sequence).mask(output)))?;
        let fuel_spent = lexer.start.parser.lexer_stats().total_fuel_spent - lexer.initial_fuel;
        lexer.max_mask_fuel = lexer.max_mask_fuel.max(fuel_spent - lexer.fuel_spent);
        lexer.fuel_spent = fuel_spent;
        Ok(mask)
    }

    /// Returns the lexer for later masks, if the budget has room to keep it.
    pub(super) fn keep(self) -> Option<Lexer> {
        let bytes = self.lexer.bytes();
        self.lexer.reservation.try_grow_to(bytes).ok()?;
        self.lexer.reservation.shrink_to(bytes);
        Some(self.lexer)
    }
}

/// Reserves room for a lexer of `bytes` and for its next mask, or else takes [`BEYOND_BUDGET`].
fn make_room(reservation: &Reservation, bytes: usize) -> Option<MutexGuard<'static, ()>> {
    let is_refused = reservation.try_grow_to(bytes + MASK_GROWTH_BYTES).is_err();
    is_refused.then(|| BEYOND_BUDGET.lock().unwrap_or_else(PoisonError::into_inner))
}

impl Lexer {
    fn parser_of(&mut self, sequence: &SequenceKey) -> &mut SequenceParser {
        let sequence = Arc::downgrade(&sequence.0);
        let index = self.parsers.iter().position(|parser| parser.sequence.ptr_eq(&sequence));
        let index = index.unwrap_or_else(|| {
            self.parsers.push(SequenceParser {
                sequence,
                parser: self.start.clone(),
                tokens: Vec::new(),
                num_token_items: 0,
                max_mask_items: 0,
            });
            self.parsers.len() - 1
        });
        &mut self.parsers[index]
    }

    fn bytes(&self) -> usize {
        lexer_bytes(&self.start) + self.parsers.iter().map(SequenceParser::bytes).sum::<usize>()
    }
}

/// An upper estimate of the memory of a parser's lexer. llguidance's own count leaves out its
/// vectors' spare capacity, the lexemes, and each state's set of them.
pub(super) fn lexer_bytes(parser: &TokenParser) -> usize {
    const BYTES_PER_LEXEME: usize = 256;
    let stats = parser.parser.lexer_stats();
    let expressions = parser.parser.grammar().lexer_spec().regex_builder.exprset();
    (stats.num_bytes + expressions.num_bytes()) * 3 / 2
        + stats.num_regexps * (BYTES_PER_LEXEME + stats.num_states / 8)
}

impl SequenceParser {
    fn mask(&mut self, output: &[u32]) -> Result<SimpleVob> {
        let items_before = self.parser.parser.stats().all_items;
        self.seek(output)?;
        let items_after_seek = self.parser.parser.stats().all_items;
        self.num_token_items += items_after_seek - items_before;
        if self.parser.stop_reason() != StopReason::NotStopped {
            return Ok(self.parser.token_env.tok_trie().eos_token_set());
        }
        let mask = self.parser.compute_mask()?;
        let mask_items = self.parser.parser.stats().all_items - items_after_seek;
        self.max_mask_items = self.max_mask_items.max(mask_items);
        Ok(mask)
    }

    /// Brings the parser to the end of `output`. That need not extend the tokens seen so far,
    /// because the engine takes back speculated tokens that turn out wrong.
    fn seek(&mut self, output: &[u32]) -> Result<()> {
        let common_len =
            self.tokens.iter().zip(output).take_while(|(seen, token)| seen == token).count();
        if common_len < self.tokens.len() {
            self.parser.rollback(self.tokens.len() - common_len)?;
            self.parser.invalidate_bias_cache();
            self.tokens.truncate(common_len);
        }
        if common_len < output.len() {
            for &token in &output[common_len..] {
                ensure!(self.parser.consume_token(token)? == 0, "the parser has backtracked");
            }
            self.parser.check_stop()?;
            self.tokens.extend(&output[common_len..]);
        }
        Ok(())
    }

    /// An upper estimate of the parser's memory, with its vectors' spare capacity.
    fn bytes(&self) -> usize {
        const BYTES_PER_TEXT_BYTE: usize = 64;
        const BYTES_PER_ROW: usize = 256;
        const BYTES_PER_ITEM: usize = 16;
        let parser = &self.parser.parser;
        // A parser caches its latest mask, and every row has an item and a byte of text.
        let mask_bytes = self.parser.token_env.tok_trie().vocab_size() / 8;
        let text_len = parser.get_bytes().len();
        size_of::<Self>()
            + mask_bytes
            + text_len * BYTES_PER_TEXT_BYTE
            + text_len.min(self.num_token_items) * BYTES_PER_ROW
            + (self.num_token_items + self.max_mask_items) * BYTES_PER_ITEM
    }
}
