//! The one budget of memory for all that requests make the server hold outside the KV pool.
//!
//! Memory is charged before it is taken. [`MemoryBudget::reserve`] waits for room, and returns a
//! [`Reservation`], which gives the bytes back when it is dropped.
//!
//! **No deadlock.** Each [`MemoryUse`] has a share of the budget to itself, and a request waits for
//! the uses in the order in which they are declared, once for each. So whoever holds room in one
//! share needs only later shares to finish. A reservation that turns out too small cannot wait
//! for more: it can only [try to grow](Reservation::try_grow_to).
//!
//! **No starvation.** See [`share`] for how small and large reservations keep out of each other's
//! way.

mod reservation;
mod share;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use indicatif::HumanBytes;

pub(crate) use reservation::Reservation;
use share::Share;

/// A smaller budget could not hold ordinary requests.
pub(crate) const MIN_BUDGET_BYTES: u64 = 64 << 20;
/// Beyond this size, half of a budget is for activations, which grow with the size of a model.
const LARGE_BUDGET_BYTES: usize = 2 << 30;
/// The most that tokenising in progress takes, however large the budget is.
const MAX_TOKENIZING_BYTES: usize = 256 << 20;

/// What memory is for, in the order in which a request may wait for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MemoryUse {
    /// The bytes of a body, from before they are read until they have been parsed.
    Bodies,
    /// What is made of a body until its request is queued: JSON trees, rendered chats, token ids.
    Parsing,
    /// The tokenizer's working memory.
    Tokenizing,
    StopLists,
    Grammars,
    /// A request's sequences and their output, until that has been sent.
    Replies,
    /// The buffers of canvases, beams and searches. The engines keep to this share by themselves.
    Activations,
}

impl MemoryUse {
    pub(crate) const ALL: [Self; 7] = [
        Self::Bodies,
        Self::Parsing,
        Self::Tokenizing,
        Self::StopLists,
        Self::Grammars,
        Self::Replies,
        Self::Activations,
    ];

    /// The name in metrics.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Bodies => "bodies",
            Self::Parsing => "parsing",
            Self::Tokenizing => "tokenizing",
            Self::StopLists => "stop_lists",
            Self::Grammars => "grammars",
            Self::Replies => "replies",
            Self::Activations => "activations",
        }
    }

    /// Completes "the request needs 2 GiB of memory for".
    fn purpose(self) -> &'static str {
        match self {
            Self::Bodies => "its body",
            Self::Parsing => "parsing its body",
            Self::Tokenizing => "tokenising",
            Self::StopLists => "its stop strings",
            Self::Grammars => "its grammar",
            Self::Replies => "its sequences and its reply",
            Self::Activations => "activations",
        }
    }

    /// This use's share of a budget of `total` bytes.
    pub(crate) fn share_of(self, total: usize) -> usize {
        let more_activations = total.saturating_sub(LARGE_BUDGET_BYTES) / 2;
        let part = (total - more_activations) / 64;
        let tokenizing = (8 * part).min(MAX_TOKENIZING_BYTES);
        match self {
            Self::Bodies => 4 * part,
            Self::Parsing => 16 * part,
            Self::Tokenizing => tokenizing,
            Self::StopLists => part,
            Self::Grammars => 8 * part,
            Self::Replies => 19 * part + (8 * part - tokenizing),
            Self::Activations => 8 * part + more_activations,
        }
    }

    /// The eighths of this use's share that are kept for reservations to grow into.
    fn growth_eighths(self) -> usize {
        match self {
            Self::Grammars | Self::Replies => 2,
            Self::Parsing => 1,
            Self::Bodies | Self::Tokenizing | Self::StopLists | Self::Activations => 0,
        }
    }
}

/// Why memory could not be reserved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BudgetError {
    /// The request would not fit even if it were alone, so there is no point in retrying it.
    #[error(
        "the request needs {} of memory for {}, and this server's --request-memory allows one \
         request {} for that",
        HumanBytes(*.needed as u64), .memory_use.purpose(), HumanBytes(*.most as u64)
    )]
    TooLarge { memory_use: MemoryUse, needed: usize, most: usize },
    /// Other requests hold the room.
    #[error(
        "other requests hold the memory that this one needs for {} (--request-memory); try again \
         shortly",
        .0.purpose()
    )]
    Full(MemoryUse),
}

/// The state of one share, for metrics.
pub(crate) struct ShareUsage {
    pub(crate) limit_bytes: usize,
    pub(crate) used_bytes: usize,
    pub(crate) num_waiting: usize,
}

/// The memory that requests may take, over all models and front ends.
pub(crate) struct MemoryBudget {
    total_bytes: usize,
    /// In the order of [`MemoryUse::ALL`].
    shares: [Arc<Share>; MemoryUse::ALL.len()],
    /// How long a request waits for room in one share before it is refused.
    max_wait: Duration,
}

impl MemoryBudget {
    pub(crate) fn new(total_bytes: usize, max_wait: Duration) -> Arc<Self> {
        let share = |memory_use: MemoryUse| {
            Arc::new(Share::new(memory_use, memory_use.share_of(total_bytes)))
        };
        Arc::new(Self { total_bytes, shares: MemoryUse::ALL.map(share), max_wait })
    }

    /// A budget larger than any machine, for commands that run a model for a single user.
    pub(crate) fn unlimited() -> Arc<Self> {
        Self::new(1 << 42, Duration::from_secs(86_400))
    }

    /// Waits until there is room for `bytes`. Dropping the future gives up its place in the queue.
    ///
    /// The caller must not already hold memory for this use or for a later one, or two requests
    /// could each wait for what the other holds.
    pub(crate) async fn reserve(
        &self,
        memory_use: MemoryUse,
        bytes: usize,
    ) -> Result<Reservation, BudgetError> {
        let share = self.share(memory_use);
        share.check_fits(bytes)?;
        let room = match share.try_take(bytes) {
            Some(room) => room,
            None => tokio::time::timeout(self.max_wait, share.take(bytes))
                .await
                .map_err(|_| BudgetError::Full(memory_use))?,
        };
        Ok(Reservation::new(share.clone(), vec![room]))
    }

    /// A reservation of no bytes, for code that cannot wait, and so can only try to grow one.
    pub(crate) fn empty_reservation(&self, memory_use: MemoryUse) -> Reservation {
        Reservation::new(self.share(memory_use).clone(), Vec::new())
    }

    /// The most bytes that [`Self::reserve`] can grant at once for this use.
    pub(crate) fn largest_reservation(&self, memory_use: MemoryUse) -> usize {
        self.share(memory_use).largest_reservation()
    }

    pub(crate) fn total_bytes(&self) -> usize {
        self.total_bytes
    }

    pub(crate) fn usage(&self, memory_use: MemoryUse) -> ShareUsage {
        self.share(memory_use).usage()
    }

    fn share(&self, memory_use: MemoryUse) -> &Arc<Share> {
        &self.shares[memory_use as usize]
    }
}
