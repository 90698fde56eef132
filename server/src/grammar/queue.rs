//! How a request gets its grammar: from the cache, or by waiting for a turn to compile it.
//!
//! A request that waits holds no thread, and leaves the queue when its future is dropped. Each
//! model has a queue for small grammars, and all share one for medium and one for large grammars. A
//! queue compiles one grammar at a time.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use anyhow::{Context, anyhow};
use ring::digest::{SHA256, digest};
use tokio::sync::{Notify, Semaphore, oneshot};

use super::cache::{CompileOutcome, GrammarCache, GrammarKey};
use super::compile::VocabularyCompiler;
use super::{Grammar, GrammarSpec, InvalidGrammar, cost};
use crate::budget::{BudgetError, MemoryBudget, MemoryUse, Reservation};
use crate::text::Tokenizer;

/// The most memory that compiling a small and a medium grammar may take. A schema of 2 KiB is
/// small, and one of 20 KiB is medium.
const QUEUE_LIMITS: [usize; 2] = [1 << 20, 5 << 20];
/// The grammars that no request uses may have one of this many parts of the grammars' memory.
const PARTS_PER_CACHE: usize = 4;
/// While a grammar waits for memory, it evicts the unused grammars this often.
const EVICTION_INTERVAL: Duration = Duration::from_millis(20);

/// A spec, with all that its queue needs to know of it.
pub(crate) struct GrammarOrder {
    spec: Arc<GrammarSpec>,
    digest: [u8; 32],
    source_bytes: usize,
    /// The memory that the order holds while it waits.
    pub(crate) memory_bytes: usize,
}

impl GrammarOrder {
    /// Takes time in proportion to the spec's size.
    pub(crate) fn new(spec: GrammarSpec) -> Result<Self, GrammarError> {
        spec.check_answer_size().map_err(GrammarError::Invalid)?;
        let source = spec.to_bytes();
        let mut order = Self {
            digest: [0; 32],
            source_bytes: source.len(),
            memory_bytes: source.len() + cost::spec_overhead(&spec),
            spec: Arc::new(spec),
        };
        order.digest.copy_from_slice(digest(&SHA256, &source).as_ref());
        Ok(order)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum GrammarError {
    #[error("{}: {}", .0.field, .0.reason)]
    Invalid(InvalidGrammar),
    #[error(transparent)]
    Budget(#[from] BudgetError),
    /// An internal failure, for which the request is not to blame.
    #[error(transparent)]
    Failed(#[from] anyhow::Error),
}

/// Compiles grammars for one model.
pub(crate) struct GrammarCompiler {
    /// Tells this model's grammars from the others' in the cache.
    id: u64,
    compiler: Arc<VocabularyCompiler>,
    budget: Arc<MemoryBudget>,
    /// A turn for each size of grammar, the smallest first. All models share the turns for the larger
    /// sizes, because those compilers' stacks count towards the process's `RLIMIT_DATA`.
    turns: [Arc<Semaphore>; QUEUE_LIMITS.len() + 1],
    outcome_cached: Arc<Notify>,
}

impl GrammarCompiler {
    pub(crate) fn new(
        tokenizer: Arc<Tokenizer>,
        vocab_size: usize,
        eos_token_ids: Vec<u32>,
        budget: Arc<MemoryBudget>,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        static SHARED_TURNS: LazyLock<[Arc<Semaphore>; 2]> =
            LazyLock::new(|| std::array::from_fn(|_| Arc::new(Semaphore::new(1))));
        let [medium_turn, large_turn] = SHARED_TURNS.clone();
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            compiler: Arc::new(VocabularyCompiler::new(tokenizer, vocab_size, eos_token_ids)),
            budget,
            turns: [Arc::new(Semaphore::new(1)), medium_turn, large_turn],
            outcome_cached: Arc::default(),
        }
    }

    /// The caller must hold no memory for grammars or for any later [`MemoryUse`].
    pub(crate) async fn compile(&self, order: &GrammarOrder) -> Result<Arc<Grammar>, GrammarError> {
        let key = GrammarKey { compiler_id: self.id, digest: order.digest };
        // Most schemas expand to a few times their size. An attempt says so if this is too little.
        let mut bytes = cost::compile_memory(order.source_bytes, 4 * order.source_bytes);
        loop {
            let outcome = tokio::select! {
                biased;
                outcome = self.cached_outcome(key, bytes) => outcome,
                outcome = self.compile_in_turn(order, key, bytes) => outcome?,
            };
            match outcome {
                CompileOutcome::Compiled(grammar) => return Ok(grammar),
                CompileOutcome::Invalid(invalid) => return Err(GrammarError::Invalid(invalid)),
                CompileOutcome::NeedsMemory(needed) => bytes = needed,
            }
        }
    }

    /// Waits until the cache has what an attempt with `bytes` would find. That is how requests for
    /// one grammar come to compile it once.
    async fn cached_outcome(&self, key: GrammarKey, bytes: usize) -> CompileOutcome {
        loop {
            let cached = self.outcome_cached.notified();
            let outcome = GrammarCache::lock().get(&key);
            match outcome {
                Some(CompileOutcome::NeedsMemory(needed)) if needed <= bytes => cached.await,
                Some(outcome) => return outcome,
                None => cached.await,
            }
        }
    }

    /// Makes one attempt, on a thread of its own. Once that has begun it cannot be stopped, so it
    /// ends in the cache even if this future is dropped.
    async fn compile_in_turn(
        &self,
        order: &GrammarOrder,
        key: GrammarKey,
        bytes: usize,
    ) -> Result<CompileOutcome, GrammarError> {
        let most = self.budget.largest_reservation(MemoryUse::Grammars);
        if bytes > most {
            let memory_use = MemoryUse::Grammars;
            return Err(BudgetError::TooLarge { memory_use, needed: bytes, most }.into());
        }
        let queue = &self.turns[QUEUE_LIMITS.partition_point(|&limit| limit < bytes)];
        let turn = Arc::clone(queue).acquire_owned().await.context("the grammar queue")?;
        let reservation = self.reserve(bytes).await?;

        let (sender, receiver) = oneshot::channel();
        let (compiler, budget) = (Arc::clone(&self.compiler), Arc::clone(&self.budget));
        let (spec, source_bytes) = (Arc::clone(&order.spec), order.source_bytes);
        let outcome_cached = Arc::clone(&self.outcome_cached);
        let attempt = move || {
            let max_cached_bytes = budget.usage(MemoryUse::Grammars).limit_bytes / PARTS_PER_CACHE;
            let outcome = compiler.compile(&spec, source_bytes, reservation, budget);
            if let Ok(outcome) = &outcome {
                let mut cache = GrammarCache::lock();
                cache.insert(key, outcome.clone());
                cache.trim_unused(max_cached_bytes);
                outcome_cached.notify_waiters();
            }
            _ = sender.send(outcome);
            // The next request gets the turn only now, so that it finds this outcome in the cache.
            drop(turn);
        };
        let thread = thread::Builder::new().name("gyre-grammar".into());
        let thread = thread.stack_size(cost::compile_stack(source_bytes));
        // A thread fails to start if there is no room for its stack just now.
        thread.spawn(attempt).map_err(|_| BudgetError::Full(MemoryUse::Grammars))?;
        Ok(receiver.await.map_err(|_| anyhow!("the grammar's compiler panicked"))??)
    }

    /// Waits for memory. Cached grammars may hold it, and more become unused as requests end.
    async fn reserve(&self, bytes: usize) -> Result<Reservation, BudgetError> {
        let mut reserving = pin!(self.budget.reserve(MemoryUse::Grammars, bytes));
        loop {
            match tokio::time::timeout(EVICTION_INTERVAL, &mut reserving).await {
                Ok(reservation) => return reservation,
                Err(_) => GrammarCache::lock().trim_unused(0),
            }
        }
    }
}
