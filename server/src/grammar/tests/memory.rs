//! Lexers are shared and dropped, and neither changes a mask.

use std::time::Duration;

use gyre_engine::Constraint;
use llguidance::Matcher;
use rand::prelude::*;

use super::*;
use crate::budget::MemoryUse;
use crate::grammar::lexer::{ActiveLexer, SequenceKey};

/// Nearly every byte leads this regex's lexer to a state that it has not built before.
const MANY_STATES: &str = "[a-f]*[aeb][a-f]{200}";
/// Each state of this regex's lexer costs more fuel than the one before it.
const COSTLY_STATES: &str = "([a-c]+ ?){1,3000}";

fn compile(regex: &str, budget: &Arc<MemoryBudget>) -> Arc<Grammar> {
    let spec = answer(AnswerConstraint::Regex(regex.into()), ThinkBlock::Absent);
    block_on(compiler(byte_level(), budget).compile(&GrammarOrder::new(spec).unwrap())).unwrap()
}

/// A random sequence, whose masks are compared with those of a matcher that has a lexer to itself.
struct Sequence {
    constraint: Arc<dyn Constraint>,
    reference: Matcher,
    output: Vec<u32>,
}

impl Sequence {
    fn new(grammar: &Arc<Grammar>) -> Self {
        let reference = Matcher::new(Ok(grammar.copy_start()));
        Self { constraint: grammar.new_constraint(), reference, output: Vec::new() }
    }

    fn advance(&mut self, rng: &mut StdRng) {
        let mut expected = allowed_ids(self.reference.compute_mask().unwrap().as_slice());
        let is_complete = expected.pop_if(|&mut id| id as usize == VOCAB_SIZE).is_some();
        let allowed = self.constraint.allowed(&self.output);
        assert_eq!((&allowed_ids(&allowed.tokens), allowed.complete), (&expected, is_complete));
        let token = *expected.choose(rng).unwrap();
        self.reference.consume_token(token).unwrap();
        self.output.push(token);
    }
}

#[test]
fn sequences_share_a_lexer_that_stays_small_and_is_freed_with_them() {
    let rng = &mut StdRng::seed_from_u64(1);
    let budget = MemoryBudget::unlimited();
    let grammar = compile(MANY_STATES, &budget);
    let lexer_bytes = || budget.usage(MemoryUse::Grammars).used_bytes - grammar.reservation.bytes();
    let mut sequences: Vec<_> = (0..8).map(|_| Sequence::new(&grammar)).collect();
    let mut history = Vec::new();
    for _ in 0..250 {
        sequences.iter_mut().for_each(|sequence| sequence.advance(rng));
        history.push(lexer_bytes());
    }
    assert!(!history.is_sorted(), "the lexer was never replaced");
    assert!((100 << 10..8 << 20).contains(history.iter().max().unwrap()), "{history:?}");
    drop(sequences);
    assert_eq!(lexer_bytes(), 0);
}

#[test]
fn masks_are_the_same_when_the_budget_has_no_room_for_a_lexer() {
    let _cache = lock_cache();
    let rng = &mut StdRng::seed_from_u64(2);
    let budget = MemoryBudget::new(64 << 20, Duration::from_secs(60));
    let grammar = compile(MANY_STATES, &budget);
    let take_a_little = || {
        let reservation = budget.empty_reservation(MemoryUse::Grammars);
        reservation.try_grow_to(1).ok().map(|()| reservation)
    };
    let _all_the_room: Vec<_> = std::iter::from_fn(take_a_little).collect();
    let mut sequence = Sequence::new(&grammar);
    (0..50).for_each(|_| sequence.advance(rng));
}

#[test]
fn a_sequence_goes_on_where_a_fresh_lexer_runs_out_of_fuel() {
    let rng = &mut StdRng::seed_from_u64(3);
    let grammar = compile(COSTLY_STATES, &MemoryBudget::unlimited());
    let mut sequence = Sequence::new(&grammar);
    while ActiveLexer::fresh(&grammar).mask(&SequenceKey::default(), &sequence.output).is_ok() {
        assert!(sequence.output.len() < 2000, "a fresh lexer never runs out of fuel");
        (0..50).for_each(|_| sequence.advance(rng));
    }
    (0..20).for_each(|_| sequence.advance(rng));
    // A sequence that is asked about this output first finds the same mask.
    let output = &sequence.output;
    assert_eq!(grammar.new_constraint().allowed(output), sequence.constraint.allowed(output));
}
