//! A compiled grammar, and one sequence's place in it.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use gyre_engine::{Allowed, Constraint};
use llguidance::Matcher;

pub(crate) struct Grammar {
    /// Before the first token.
    start: Mutex<Matcher>,
    /// The token that stands for the end of the text.
    end: u32,
    /// The field of the request that asked for it.
    pub(crate) field: &'static str,
}

impl Grammar {
    pub(super) fn new(start: Matcher, end: u32, field: &'static str) -> Self {
        Self { start: Mutex::new(start), end, field }
    }

    /// The constraint of one sequence.
    pub(crate) fn cursor(self: &Arc<Self>) -> Arc<dyn Constraint> {
        Arc::new(Cursor { grammar: self.clone(), place: Mutex::default() })
    }
}

struct Cursor {
    grammar: Arc<Grammar>,
    /// `None` while the sequence waits, and after an error, from which a matcher never recovers.
    place: Mutex<Option<Place>>,
}

struct Place {
    matcher: Matcher,
    tokens: Vec<u32>,
}

impl Constraint for Cursor {
    fn allowed(&self, output: &[u32]) -> Allowed {
        let mut slot = self.place.lock().unwrap_or_else(PoisonError::into_inner);
        let mut place = slot.take().unwrap_or_else(|| {
            // A plain clone would share the lexer, and with it the limits of other sequences.
            let start = self.grammar.start.lock().unwrap_or_else(PoisonError::into_inner);
            Place { matcher: start.deep_clone(), tokens: Vec::new() }
        });
        let mut allowed = Allowed::default();
        if let Ok(mut mask) = place.seek(output).and_then(|()| place.matcher.compute_mask_or_eos())
        {
            allowed.complete = mask.is_allowed(self.grammar.end);
            mask.disallow_token(self.grammar.end);
            allowed.tokens = mask.as_slice().into();
            *slot = Some(place);
        }
        allowed
    }
}

impl Place {
    fn seek(&mut self, output: &[u32]) -> anyhow::Result<()> {
        let shared = self.tokens.iter().zip(output).take_while(|(own, token)| own == token).count();
        if shared < self.tokens.len() {
            self.matcher.rollback(self.tokens.len() - shared)?;
            self.matcher.invalidate_bias_cache();
            self.tokens.truncate(shared);
        }
        if shared < output.len() {
            self.matcher.consume_tokens(&output[shared..])?;
            self.tokens.extend(&output[shared..]);
        }
        Ok(())
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the grammar of {}", self.grammar.field)
    }
}
