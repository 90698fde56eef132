//! What a decoder sees of the scheduler.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use gyre_models::op::{BatchKey, Op, Operation, RowOutput};
use tokio::sync::mpsc::UnboundedSender;

use super::cost_model::BatchSize;
use super::isolation::Suspicion;
use super::packing::BatchLimits;
use super::workers::{JobHandle, WorkerPool};
use super::{Decoder, Outcome, Workload};
use crate::kv::{CacheablePrompt, DeviceState, KvPage, PageSource, Reservation, TokenSlots};
use crate::{Event, Observer, Score, Segment, Solution, Step, Thought, Token};

/// A generated token that has been sent to the caller, and so can never change.
#[derive(Clone, Copy)]
pub(crate) struct CommittedToken {
    pub(crate) id: u32,
    /// The loops that had run when this token was drawn: the exit depth of the token before it.
    pub(crate) loops: u32,
}

/// A waiting or running request. It outlives a preemption, and records what the caller has been
/// sent, so that nothing is sent twice.
pub(crate) struct ScheduledRequest {
    decoder: Arc<dyn Decoder>,
    /// The lowest is admitted first.
    pub(super) priority: i64,
    pub(crate) workload: Workload,
    /// The tier in which the request waits. It is set whenever the request is queued.
    pub(super) cost_tier: Cell<u32>,
    /// Set once the request has been in a batch that failed.
    pub(super) suspicion: RefCell<Option<Suspicion>>,
    /// How many more urgent or cheaper requests have gone ahead of this one.
    pub(super) times_overtaken: Cell<u32>,
    /// True once this request has run out of pages while it ran alone. Pages from the prefix cache
    /// may be only partly its own, so it then restarts without the prefix cache.
    pub(super) skips_prefix_cache: Cell<bool>,
    /// The channel is unbounded, so that a slow reader cannot stall the engine. The request's own
    /// length bounds what it holds.
    events: UnboundedSender<Event>,
    committed_tokens: RefCell<Vec<CommittedToken>>,
    num_steps_sent: Cell<u32>,
    num_segments_sent: Cell<usize>,
    has_sent_start: Cell<bool>,
    has_sent_prompt_scores: Cell<bool>,
    has_sent_end: Cell<bool>,
}

impl ScheduledRequest {
    pub(crate) fn new(
        decoder: Arc<dyn Decoder>,
        priority: i64,
        events: UnboundedSender<Event>,
    ) -> Self {
        Self {
            workload: decoder.workload(),
            cost_tier: Cell::new(0),
            suspicion: RefCell::default(),
            decoder,
            priority,
            times_overtaken: Cell::new(0),
            skips_prefix_cache: Cell::new(false),
            events,
            committed_tokens: RefCell::default(),
            num_steps_sent: Cell::new(0),
            num_segments_sent: Cell::new(0),
            has_sent_start: Cell::new(false),
            has_sent_prompt_scores: Cell::new(false),
            has_sent_end: Cell::new(false),
        }
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.events.is_closed()
    }

    /// The pages that the request needs for its prompt and the tokens committed so far.
    pub(super) fn pages_needed(&self) -> usize {
        self.decoder.pages_needed(self.num_committed_tokens())
    }

    pub(super) fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        if self.skips_prefix_cache.get() {
            return None;
        }
        let mut prompt = self.decoder.cacheable_prompt()?;
        // Scores that were sent before a preemption are not needed again.
        if self.has_sent_prompt_scores.get() {
            prompt.score_key = None;
        }
        Some(prompt)
    }

    /// Starts the decoder, at the first admission or after a preemption.
    pub(super) fn start(&self, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        if !self.has_sent_start.replace(true) {
            self.send(Event::Started);
            let num_cached_tokens = context.0.reservation.num_cached_tokens.get();
            if num_cached_tokens > 0 {
                self.send(Event::Cached { tokens: num_cached_tokens });
            }
        }
        Arc::clone(&self.decoder).start(context)
    }

    /// Sends the request's last event, unless that has been sent.
    pub(super) fn finish(&self, outcome: Outcome) {
        if !self.has_sent_end.replace(true) {
            self.send(outcome.map_or_else(|reason| Event::Failed { reason }, Event::Finished));
        }
    }

    /// Whether the request's passes must have their batches to themselves.
    pub(super) fn is_suspect(&self) -> bool {
        let suspicion = self.suspicion.borrow();
        suspicion.as_ref().is_some_and(|suspicion| suspicion.holds(self.num_committed_tokens()))
    }

    pub(super) fn num_committed_tokens(&self) -> usize {
        self.committed_tokens.borrow().len()
    }

    fn send(&self, event: Event) {
        // Sending fails if the caller has left, which the scheduler notices before the next batch.
        let _ = self.events.send(event);
    }
}

impl Drop for ScheduledRequest {
    fn drop(&mut self) {
        self.finish(Err("the engine has stopped".into()));
    }
}

/// A pass that a decoder has posted, and whose outputs it awaits.
pub(super) struct PendingPass {
    pub(super) op: Op,
    /// See [`DecoderContext::run`].
    pub(super) cohort: Option<u32>,
    /// Where the queue leaves the outputs, once every row has run.
    pub(super) reply: Rc<Cell<Option<Vec<RowOutput>>>>,
}

/// A decoder's handle to the scheduler. It lasts from an admission until the request finishes or is
/// preempted.
#[derive(Clone)]
pub(crate) struct DecoderContext(Rc<Admission>);

/// The state of one admission, which the scheduler and the decoder share.
struct Admission {
    request: Rc<ScheduledRequest>,
    reservation: Reservation,
    observer: Option<Arc<dyn Observer>>,
    workers: Rc<WorkerPool>,
    limits: Rc<BatchLimits>,
    /// The segments that the decoder has reported in this admission, sent or not.
    num_segments: Cell<usize>,
    /// The passes that the decoder has posted since the scheduler last collected them.
    new_passes: RefCell<Vec<PendingPass>>,
    is_waiting_for_page: Cell<bool>,
}

/// The scheduler's side.
impl DecoderContext {
    pub(super) fn new(
        request: Rc<ScheduledRequest>,
        reservation: Reservation,
        observer: Option<Arc<dyn Observer>>,
        workers: Rc<WorkerPool>,
        limits: Rc<BatchLimits>,
    ) -> Self {
        Self(Rc::new(Admission {
            request,
            reservation,
            observer,
            workers,
            limits,
            num_segments: Cell::new(0),
            new_passes: RefCell::default(),
            is_waiting_for_page: Cell::new(false),
        }))
    }

    /// Whether this request has yet to publish the first `len` tokens of another's prompt, under
    /// keys that the other can use.
    pub(super) fn will_publish(&self, other: &CacheablePrompt, len: usize) -> bool {
        self.0.reservation.num_cached_tokens.get() < len
            && self.0.request.cacheable_prompt().is_some_and(|own| {
                own.key == other.key
                    && (other.score_key.is_none() || own.score_key == other.score_key)
                    && own.tokens.starts_with(&other.tokens[..len])
            })
    }

    pub(crate) fn num_committed_tokens(&self) -> usize {
        self.request().num_committed_tokens()
    }

    pub(super) fn request(&self) -> &Rc<ScheduledRequest> {
        &self.0.request
    }

    pub(super) fn is_waiting_for_page(&self) -> bool {
        self.0.is_waiting_for_page.get()
    }

    pub(super) fn take_new_passes(&self) -> Vec<PendingPass> {
        self.0.new_passes.take()
    }
}

/// The decoder's side.
impl DecoderContext {
    /// Posts a pass, and resolves to an output for each of its rows. The pass is posted at once and
    /// not at the first poll, so a decoder can have several in flight. A pass of no rows is free.
    ///
    /// A request whose tokens all take the same number of passes gives that number as its `cohort`.
    /// The scheduler brings the requests of one cohort into step, so that they share every batch.
    pub(crate) fn run<O: Operation>(
        &self,
        operation: O,
        cohort: Option<u32>,
    ) -> impl Future<Output = Vec<O::Output>> + use<O> {
        let op = operation.into_op();
        let reply = Rc::new(Cell::new(None));
        if op.num_rows() == 0 {
            reply.set(Some(Vec::new()));
        } else {
            let pass = PendingPass { op, cohort, reply: Rc::clone(&reply) };
            self.0.new_passes.borrow_mut().push(pass);
        }
        poll_fn(move |_| match reply.take() {
            Some(outputs) => Poll::Ready(outputs.into_iter().map(O::output).collect()),
            None => Poll::Pending,
        })
    }

    /// Waits for the scheduler's next step. Every request waits while a decoder computes, so a loop
    /// that runs no pass, and whose length a request controls, must call this now and then.
    pub(crate) async fn yield_now(&self) {
        let mut has_yielded = false;
        poll_fn(|context| {
            if std::mem::replace(&mut has_yielded, true) {
                return Poll::Ready(());
            }
            context.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
    }

    /// Starts `work` on a worker thread, where it waits only for jobs of a similar `expected_time`.
    pub(crate) fn spawn_job<T: Send + 'static>(
        &self,
        expected_time: Option<Duration>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JobHandle<T> {
        self.0.workers.spawn(expected_time, work)
    }

    /// The slots of the prompt tokens that were found in the prefix cache. The decoder must adopt
    /// them into its planes before it [releases its reservation](Self::release_reservation).
    pub(crate) fn take_reused(&self) -> Vec<TokenSlots> {
        self.0.reservation.reused_slots.take()
    }

    /// The prompt scores that the reused tokens' rows would have given. Empty unless the request
    /// has a [`CacheablePrompt::score_key`].
    pub(crate) fn take_reused_scores(&self) -> Vec<Score> {
        self.0.reservation.reused_scores.take()
    }

    /// Offers the request's first tokens to the prefix cache: its prompt, and then its committed
    /// tokens. Each token's entries must be what a prompt would write, must be in pages that the
    /// request holds, and must never change again. Only the new blocks cost anything.
    pub(crate) fn publish(&self, entries: &[TokenSlots]) {
        self.publish_scored(entries, &[]);
    }

    /// Like [`Self::publish`], and also caches the prompt's scores, which begin at its second
    /// token.
    pub(crate) fn publish_scored(&self, entries: &[TokenSlots], scores: &[Score]) {
        let Some(prompt) = self.0.request.cacheable_prompt() else { return };
        let committed = self.0.request.committed_tokens.borrow();
        let token_at = |position: usize| match prompt.tokens.get(position) {
            Some(&token) => token,
            None => committed[position - prompt.tokens.len()].id,
        };
        let num_known = entries.len().min(prompt.tokens.len() + committed.len());
        self.0.reservation.publish(&prompt, token_at, &entries[..num_known], scores);
    }

    /// How long the device is expected to take over a batch, from the batches that it has run. It
    /// varies from run to run, so it may decide how a result is computed, but never the result.
    ///
    /// For example, one loop of four requests that each have a token and 1,000 keys takes
    /// `batch_time(BatchKey::WHOLE_LOOP, BatchSize::of_pass(1, 1000) * 4)`.
    pub(crate) fn batch_time(&self, key: BatchKey, size: BatchSize) -> Duration {
        self.0.limits.costs.batch_time(key, size)
    }

    /// The most rows to put in a prompt chunk that the scheduler cannot split, after `num_keys` earlier
    /// tokens, so that running streams stay smooth. Like [`Self::batch_time`], it must never decide a
    /// result.
    pub(crate) fn max_whole_chunk_len(&self, num_keys: usize) -> usize {
        self.0.limits.max_whole_chunk_len(BatchKey::WHOLE_LOOP, num_keys)
    }

    /// The number of running requests, this one included.
    pub(crate) fn num_running(&self) -> usize {
        self.0.reservation.pool.num_reservations()
    }

    pub(crate) fn observer(&self) -> Option<&dyn Observer> {
        self.0.observer.as_deref()
    }

    /// Gives back the pages that were reserved at admission and have not been allocated.
    pub(crate) fn release_reservation(&self) {
        self.0.reservation.release();
    }

    pub(crate) fn allocate_state(&self) -> DeviceState {
        self.0.reservation.pool.allocate_state()
    }

    /// The tokens committed so far, including those from before a preemption.
    pub(crate) fn committed_tokens(&self) -> Vec<CommittedToken> {
        self.0.request.committed_tokens.borrow().clone()
    }

    /// Sends the output token at `index` to the caller, unless it was sent before a preemption.
    pub(crate) fn commit_token(&self, index: usize, token: Token) {
        let request = &self.0.request;
        if index == request.num_committed_tokens() {
            let committed = CommittedToken { id: token.score.id, loops: token.loops };
            request.committed_tokens.borrow_mut().push(committed);
            request.send(Event::Token(token));
        }
    }

    /// Sends the thoughts that come before the output token at `index`, unless there are none or
    /// they were sent before a preemption.
    pub(crate) fn send_thoughts(&self, index: usize, thoughts: Vec<Thought>) {
        if index == self.0.request.num_committed_tokens() && !thoughts.is_empty() {
            self.0.request.send(Event::Thoughts(thoughts));
        }
    }

    /// Sends a diffusion step to the caller, unless it was sent before a preemption.
    pub(crate) fn send_step(&self, step: Step) {
        if step.index == self.0.request.num_steps_sent.get() {
            self.0.request.num_steps_sent.set(step.index + 1);
            self.0.request.send(Event::Step(step));
        }
    }

    /// Sends a solver's next segment to the caller, unless it was sent before a restart.
    pub(crate) fn send_segment(&self, segment: Segment) {
        let request = &self.0.request;
        let index = self.0.num_segments.replace(self.0.num_segments.get() + 1);
        if index == request.num_segments_sent.get() {
            request.num_segments_sent.set(index + 1);
            request.send(Event::Segment(segment));
        }
    }

    /// Sends a solver's answer. The decoder must then finish without awaiting anything.
    pub(crate) fn send_solution(&self, solution: Solution) {
        self.0.request.send(Event::Solved(solution));
    }

    pub(crate) fn has_sent_prompt_scores(&self) -> bool {
        self.0.request.has_sent_prompt_scores.get()
    }

    /// Sends the prompt's scores to the caller, unless they were sent before a preemption.
    pub(crate) fn send_prompt_scores(&self, scores: Vec<Score>) {
        if !self.0.request.has_sent_prompt_scores.replace(true) {
            self.0.request.send(Event::Prompt(scores));
        }
    }
}

impl PageSource for DecoderContext {
    async fn allocate_page(&self) -> KvPage {
        poll_fn(|_| {
            let page = self.0.reservation.try_allocate_page();
            self.0.is_waiting_for_page.set(page.is_none());
            page.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    fn share_page(&self, page: u32) -> KvPage {
        self.0.reservation.pool.hold(page)
    }
}
