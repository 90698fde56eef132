//! The grammars that have been compiled lately.
//!
//! All models have one cache, because they have one budget: a model that needs room for a grammar
//! must be able to evict those of the others.

use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use hashlink::LruCache;

use super::{Grammar, InvalidGrammar};

const MAX_ENTRIES: usize = 1024;

static CACHE: LazyLock<Mutex<GrammarCache>> =
    LazyLock::new(|| Mutex::new(GrammarCache(LruCache::new(MAX_ENTRIES))));

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct GrammarKey {
    pub(super) compiler_id: u64,
    /// The SHA-256 of the grammar's spec.
    pub(super) digest: [u8; 32],
}

/// What an attempt to compile a grammar has found.
#[derive(Clone)]
pub(super) enum CompileOutcome {
    Compiled(Arc<Grammar>),
    Invalid(InvalidGrammar),
    /// The grammar can be compiled only with this many bytes reserved.
    NeedsMemory(usize),
}

pub(super) struct GrammarCache(LruCache<GrammarKey, CompileOutcome>);

impl GrammarCache {
    pub(super) fn lock() -> MutexGuard<'static, Self> {
        CACHE.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn get(&mut self, key: &GrammarKey) -> Option<CompileOutcome> {
        self.0.get(key).cloned()
    }

    pub(super) fn insert(&mut self, key: GrammarKey, outcome: CompileOutcome) {
        self.0.insert(key, outcome);
    }

    /// Of the grammars that no request uses, keeps the latest, up to `max_bytes` together.
    pub(super) fn trim_unused(&mut self, max_bytes: usize) {
        let mut unused_bytes = 0;
        let mut evicted = Vec::new();
        for (&key, outcome) in self.0.iter().rev() {
            if let CompileOutcome::Compiled(grammar) = outcome
                && Arc::strong_count(grammar) == 1
            {
                unused_bytes += grammar.reservation.bytes();
                if unused_bytes > max_bytes {
                    evicted.push(key);
                }
            }
        }
        for key in evicted {
            self.0.remove(&key);
        }
    }
}
