//! A compiled grammar, and how each sequence gets its masks from it.
//!
//! A mask is the same on any lexer, but its cost is not: a lexer spends *fuel* only on states that
//! it has not built before, and fails a mask that needs too much. Whether a sequence fails must not
//! depend on the states that others have built, so a mask is tried in up to three ways.
//!
//! 1. On the lexer that the grammar's sequences share. That lexer is replaced before its fuel adds
//!    up to the limit of a single mask, so a fresh lexer could have computed any mask that it does.
//! 2. On a fresh lexer, after replaying the output. This becomes the shared one.
//! 3. On a lexer of the sequence's own, which computes every earlier mask too, and so spreads the
//!    fuel over them. Only a failure here ends the sequence.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use gyre_engine::{Allowed, Constraint};
use llguidance::TokenParser;
use llguidance::toktrie::SimpleVob;

use super::MAX_MASK_FUEL;
use super::lexer::{ActiveLexer, Lexer, SequenceKey, lexer_bytes};
use crate::budget::{MemoryBudget, MemoryUse, Reservation};

/// The most fuel of a shared lexer. It is less than a mask's, because the fuel of a state varies a
/// little with the order in which the states are built.
const MAX_SHARED_FUEL: usize = MAX_MASK_FUEL / 4 * 3;

/// Holds no lexer before the first mask, and after one has been dropped.
type LexerSlot = Mutex<Option<Lexer>>;

pub(crate) struct Grammar {
    /// A parser that has seen no token. Its lexer is only ever copied.
    start: Mutex<TokenParser>,
    pub(super) lexer_bytes: usize,
    /// The sequences own the shared lexer, so it is freed with the last of them.
    shared_lexer: Mutex<Weak<LexerSlot>>,
    /// The extra token, beyond the model's vocabulary, that stands for the end of the text.
    end_token: u32,
    /// The request field that asked for this grammar.
    field: &'static str,
    pub(super) reservation: Reservation,
    budget: Arc<MemoryBudget>,
}

impl Grammar {
    pub(super) fn new(
        start: TokenParser,
        field: &'static str,
        reservation: Reservation,
        budget: Arc<MemoryBudget>,
    ) -> Self {
        Self {
            lexer_bytes: lexer_bytes(&start),
            end_token: start.token_env.eos_token(),
            start: Mutex::new(start),
            shared_lexer: Mutex::default(),
            field,
            reservation,
            budget,
        }
    }

    /// A constraint that holds one sequence to this grammar.
    pub(crate) fn new_constraint(self: &Arc<Self>) -> Arc<dyn Constraint> {
        let mut weak_lexer = lock(&self.shared_lexer);
        let shared_lexer = weak_lexer.upgrade().unwrap_or_default();
        *weak_lexer = Arc::downgrade(&shared_lexer);
        Arc::new(GrammarConstraint {
            grammar: Arc::clone(self),
            key: SequenceKey::default(),
            shared_lexer,
            own_lexer: LexerSlot::default(),
        })
    }

    /// A parser that has seen no token, with a new copy of the lexer.
    pub(super) fn copy_start(&self) -> TokenParser {
        lock(&self.start).deep_clone()
    }

    pub(super) fn empty_reservation(&self) -> Reservation {
        self.budget.empty_reservation(MemoryUse::Grammars)
    }
}

struct GrammarConstraint {
    grammar: Arc<Grammar>,
    key: SequenceKey,
    shared_lexer: Arc<LexerSlot>,
    /// Empty unless a mask of this sequence has been too costly for a fresh lexer.
    own_lexer: LexerSlot,
}

impl Constraint for GrammarConstraint {
    fn allowed(&self, output: &[u32]) -> Allowed {
        let mut own_lexer = lock(&self.own_lexer);
        let mask = (self.mask_from_own_lexer(&mut own_lexer, output))
            .or_else(|| self.mask_from_shared_lexer(output))
            .or_else(|| self.mask_after_all_earlier_masks(&mut own_lexer, output));
        // Without a mask nothing is allowed, which the engine reports as a dead end.
        let mut allowed = Allowed::default();
        if let Some(mut mask) = mask {
            allowed.complete = mask.is_allowed(self.grammar.end_token);
            mask.disallow_token(self.grammar.end_token);
            allowed.tokens = mask.as_slice().into();
        }
        allowed
    }
}

impl GrammarConstraint {
    fn mask_from_own_lexer(&self, slot: &mut Option<Lexer>, output: &[u32]) -> Option<SimpleVob> {
        let mut active = ActiveLexer::resume(slot.take()?);
        let mask = active.mask(&self.key, output).ok()?;
        *slot = active.keep();
        Some(mask)
    }

    fn mask_from_shared_lexer(&self, output: &[u32]) -> Option<SimpleVob> {
        let mut slot = lock(&self.shared_lexer);
        let from_used_lexer = slot.take().and_then(|lexer| {
            let mut active = ActiveLexer::resume(lexer);
            let mask = active.mask(&self.key, output).ok()?;
            (active.lexer.fuel_spent <= MAX_SHARED_FUEL).then_some((mask, active))
        });
        let (mask, active) = from_used_lexer.or_else(|| {
            let mut active = ActiveLexer::fresh(&self.grammar);
            Some((active.mask(&self.key, output).ok()?, active))
        })?;
        // A lexer that is likely to pass its limit would only make the next mask be computed twice.
        if active.lexer.fuel_spent + active.lexer.max_mask_fuel <= MAX_SHARED_FUEL {
            *slot = active.keep();
        }
        Some(mask)
    }

    fn mask_after_all_earlier_masks(
        &self,
        slot: &mut Option<Lexer>,
        output: &[u32],
    ) -> Option<SimpleVob> {
        let mut active = ActiveLexer::fresh(&self.grammar);
        for len in 0..output.len() {
            active.mask(&self.key, &output[..len]).ok()?;
        }
        let mask = active.mask(&self.key, output).ok()?;
        *slot = active.keep();
        Some(mask)
    }
}

impl fmt::Debug for GrammarConstraint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the grammar of {}", self.grammar.field)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
