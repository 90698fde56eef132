//! A compiled grammar, and the matcher that follows one sequence through it.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use gyre_engine::{Allowed, Constraint};
use llguidance::Matcher;

pub(crate) struct Grammar {
    /// A matcher that has seen no token yet. Each sequence starts from a copy of it.
    initial_matcher: Mutex<Matcher>,
    /// The extra token, beyond the model's vocabulary, that stands for the end of the text.
    end_token: u32,
    /// The request field that asked for this grammar, for errors.
    pub(crate) field: &'static str,
}

impl Grammar {
    pub(super) fn new(initial_matcher: Matcher, end_token: u32, field: &'static str) -> Self {
        Self { initial_matcher: Mutex::new(initial_matcher), end_token, field }
    }

    /// A constraint that holds one sequence to this grammar.
    pub(crate) fn new_constraint(self: &Arc<Self>) -> Arc<dyn Constraint> {
        Arc::new(GrammarConstraint { grammar: self.clone(), state: Mutex::default() })
    }
}

struct GrammarConstraint {
    grammar: Arc<Grammar>,
    /// `None` until the first mask is needed, so that a queued sequence holds no matcher. Also
    /// `None` after an error, because a matcher never recovers from one.
    state: Mutex<Option<MatcherState>>,
}

struct MatcherState {
    matcher: Matcher,
    /// The tokens that `matcher` has consumed.
    tokens: Vec<u32>,
}

impl Constraint for GrammarConstraint {
    fn allowed(&self, output: &[u32]) -> Allowed {
        let mut slot = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let mut state = slot.take().unwrap_or_else(|| MatcherState::new(&self.grammar));
        let mask = state.seek(output).and_then(|()| state.matcher.compute_mask_or_eos());
        // After an error nothing is allowed, which the engine reports as a dead end.
        let mut allowed = Allowed::default();
        if let Ok(mut mask) = mask {
            allowed.complete = mask.is_allowed(self.grammar.end_token);
            mask.disallow_token(self.grammar.end_token);
            allowed.tokens = mask.as_slice().into();
            *slot = Some(state);
        }
        allowed
    }
}

impl MatcherState {
    fn new(grammar: &Grammar) -> Self {
        let initial = grammar.initial_matcher.lock().unwrap_or_else(PoisonError::into_inner);
        // A plain clone would share the lexer, so that other sequences could use up its limits.
        Self { matcher: initial.deep_clone(), tokens: Vec::new() }
    }

    /// Brings the matcher to the end of `output`. That need not extend the tokens seen so far,
    /// because the engine takes back speculated tokens that turn out wrong.
    fn seek(&mut self, output: &[u32]) -> anyhow::Result<()> {
        let common_len =
            self.tokens.iter().zip(output).take_while(|(seen, token)| seen == token).count();
        if common_len < self.tokens.len() {
            self.matcher.rollback(self.tokens.len() - common_len)?;
            self.matcher.invalidate_bias_cache();
            self.tokens.truncate(common_len);
        }
        if common_len < output.len() {
            self.matcher.consume_tokens(&output[common_len..])?;
            self.tokens.extend(&output[common_len..]);
        }
        Ok(())
    }
}

impl fmt::Debug for GrammarConstraint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the grammar of {}", self.grammar.field)
    }
}
