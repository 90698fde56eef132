//! The memory of a running request: its sequences, and their output until that has been sent.
//!
//! Most replies end long before `max_tokens`, so charging each for its longest possible output would
//! let few of them run at once. A request pays in advance for its echo and its first tokens.
//! After that, each of the engine's events is charged as it comes.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use gyre_engine::{Event, Generation, Score};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::ServiceError;
use crate::budget::{BudgetError, MemoryBudget, MemoryUse, Reservation};

/// What the allocator adds to an allocation.
const ALLOCATION_BYTES: usize = 16;
/// One of the engine's events. This also covers the delta's entry and the text that it becomes.
const EVENT_BYTES: usize = size_of::<Event>() + 16;
/// One of a thought's likeliest tokens, with its text.
const HINT_BYTES: usize = 96;
/// The buffers between a reply and its client's socket, once the reply is long enough to fill them.
const MAX_SEND_BUFFER_BYTES: usize = 512 << 10;
/// A reservation grows and shrinks in steps of this size, so that few events have to resize it.
const RESIZE_STEP_BYTES: usize = 32 << 10;

/// How a front end sends a reply, which decides how much of it is in memory at once.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// Kept until it is complete, and then encoded a little at a time.
    #[default]
    Whole,
    /// Kept until it is complete, and then encoded all at once.
    OneMessage,
    /// Each part is dropped once it has been sent.
    Stream,
}

/// The bytes that a request pays for before it is queued.
#[derive(Clone, Copy)]
pub(super) struct ReplyEstimate {
    /// What the request holds from start to end.
    pub(super) fixed_bytes: usize,
    /// The first of its events.
    pub(super) event_bytes: usize,
    /// What encoding adds for each event that the reply keeps.
    pub(super) encoded_bytes_per_event: usize,
}

/// A request's part of the budget for replies. Whoever sends the reply holds it until the end.
pub(crate) struct ReplyMemory {
    reservation: Reservation,
    delivery: Delivery,
    encoded_bytes_per_event: usize,
    /// The reservation never shrinks below this.
    prepaid_bytes: usize,
    held_bytes: AtomicUsize,
}

/// The events of one sequence, each charged from when the engine sends it. Dropping this cancels
/// the sequence.
pub(super) struct ChargedEvents {
    receiver: UnboundedReceiver<Result<Event, BudgetError>>,
    pub(super) memory: Arc<ReplyMemory>,
}

impl ReplyMemory {
    pub(super) async fn reserve(
        budget: &MemoryBudget,
        estimate: ReplyEstimate,
        delivery: Delivery,
    ) -> Result<Arc<Self>, BudgetError> {
        let ReplyEstimate { fixed_bytes, event_bytes, encoded_bytes_per_event } = estimate;
        let fixed_bytes = fixed_bytes.saturating_add(event_bytes.min(MAX_SEND_BUFFER_BYTES));
        let prepaid_bytes = fixed_bytes.saturating_add(event_bytes);
        Ok(Arc::new(Self {
            reservation: budget.reserve(MemoryUse::Replies, prepaid_bytes).await?,
            delivery,
            encoded_bytes_per_event,
            prepaid_bytes,
            held_bytes: AtomicUsize::new(fixed_bytes),
        }))
    }

    /// The engine never waits for a reader, so its events pile up behind a slow one. A task
    /// therefore takes each as it comes, and charges it.
    pub(super) fn charge_events(self: &Arc<Self>, generation: Generation) -> ChargedEvents {
        let (sender, receiver) = unbounded_channel();
        tokio::spawn(self.clone().relay(generation, sender));
        ChargedEvents { receiver, memory: self.clone() }
    }

    async fn relay(
        self: Arc<Self>,
        mut generation: Generation,
        sender: UnboundedSender<Result<Event, BudgetError>>,
    ) {
        let relay_all = async {
            while let Some(event) = generation.recv().await {
                if let Err(error) = self.charge(&event) {
                    return sender.send(Err(error));
                }
                sender.send(Ok(event))?;
            }
            Ok(())
        };
        tokio::select! {
            _ = relay_all => {}
            () = sender.closed() => {}
        }
    }

    fn charge(&self, event: &Event) -> Result<(), BudgetError> {
        let bytes = self.bytes_of(event);
        let held = self.held_bytes.fetch_add(bytes, Relaxed) + bytes;
        if held <= self.reservation.bytes() {
            return Ok(());
        }
        self.reservation.try_grow_to(held + RESIZE_STEP_BYTES)
    }

    /// Stops charging for an event that its reader has taken, unless the reply keeps it.
    fn release(&self, event: &Event) {
        if self.delivery == Delivery::Stream {
            let bytes = self.bytes_of(event);
            let held = self.held_bytes.fetch_sub(bytes, Relaxed) - bytes;
            self.reservation.shrink_to(self.prepaid_bytes.max(held + 2 * RESIZE_STEP_BYTES));
        }
    }

    fn bytes_of(&self, event: &Event) -> usize {
        let top_bytes = |score: &Score| top_logprobs_bytes(score.top.capacity());
        let contents = match event {
            Event::Token(token) => top_bytes(&token.score),
            Event::Prompt(scores) => scores.iter().map(top_bytes).sum(),
            Event::Step(step) => size_of_val(&step.revealed[..]) + ALLOCATION_BYTES,
            Event::Segment(segment) => size_of_val(&segment.tokens[..]) + ALLOCATION_BYTES,
            Event::Thoughts(thoughts) => {
                thoughts.iter().map(|thought| (1 + thought.hint.len()) * HINT_BYTES).sum()
            }
            // The other events come once, and are among the fixed bytes.
            _ => return 0,
        };
        EVENT_BYTES + self.encoded_bytes_per_event + contents
    }
}

impl ChargedEvents {
    /// The next event, or `None` after the last. After an error, the sequence has been cancelled.
    pub(super) fn poll_recv(
        &mut self,
        context: &mut Context,
    ) -> Poll<Option<Result<Event, ServiceError>>> {
        let received = ready!(self.receiver.poll_recv(context));
        if let Some(Ok(event)) = &received {
            self.memory.release(event);
        }
        Poll::Ready(received.map(|event| Ok(event?)))
    }

    pub(super) async fn recv(&mut self) -> Option<Result<Event, ServiceError>> {
        std::future::poll_fn(|context| self.poll_recv(context)).await
    }
}

/// The bytes of a list of this many likeliest tokens.
pub(super) fn top_logprobs_bytes(count: usize) -> usize {
    if count == 0 { 0 } else { count * size_of::<(u32, f32)>() + ALLOCATION_BYTES }
}

/// The bytes of a generated token that has this many likeliest tokens.
pub(super) fn token_bytes(num_top_logprobs: usize) -> usize {
    EVENT_BYTES + top_logprobs_bytes(num_top_logprobs)
}
