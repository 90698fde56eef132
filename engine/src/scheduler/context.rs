//! What a decoder sees of the scheduler.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use gyre_models::op::{Op, Operation, RowOutput};
use tokio::sync::mpsc::UnboundedSender;

use super::memory::{DeviceState, KvPage, Reservation};
use super::prefix::{CacheablePrompt, TokenSlots};
use super::{Decoder, Outcome};
use crate::{Event, Observer, Score, Step, Thought, Token};

/// A request, with what outlives a preemption: what its caller has been told.
pub(crate) struct ScheduledRequest {
    decoder: Arc<dyn Decoder>,
    /// The lowest is admitted first.
    pub(super) priority: i64,
    pub(super) lane: u32,
    pub(super) overtaken: Cell<u32>,
    /// Never longer than the request's own tokens, so a slow reader cannot stall the engine.
    events: UnboundedSender<Event>,
    /// Each settled token, with the depth of its readout.
    settled: RefCell<Vec<(u32, u32)>>,
    /// Steps that have been reported.
    steps: Cell<u32>,
    started: Cell<bool>,
    scored: Cell<bool>,
    finished: Cell<bool>,
    /// Set if shared pages, of which it fills only parts, have left it too few.
    pub(super) unshared: Cell<bool>,
}

impl ScheduledRequest {
    pub(crate) fn new(
        decoder: Arc<dyn Decoder>,
        priority: i64,
        events: UnboundedSender<Event>,
    ) -> Self {
        let (overtaken, settled, steps, started, scored, finished, unshared) = Default::default();
        Self {
            lane: decoder.lane(),
            decoder,
            priority,
            overtaken,
            events,
            settled,
            steps,
            started,
            scored,
            finished,
            unshared,
        }
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.events.is_closed()
    }

    /// The pages that it needs to get back to where it was.
    pub(super) fn pages(&self) -> usize {
        self.decoder.pages_needed(self.settled.borrow().len())
    }

    pub(super) fn prefix(&self) -> Option<CacheablePrompt<'_>> {
        let prefix = self.decoder.cacheable_prompt().filter(|_| !self.unshared.get())?;
        // Scores that were sent before a preemption are not needed again.
        Some(CacheablePrompt {
            score_key: prefix.score_key.filter(|_| !self.scored.get()),
            ..prefix
        })
    }

    pub(super) fn start(&self, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>> {
        let first = !self.started.get();
        self.send_once(&self.started, Event::Started);
        if let (true, cached @ 1..) = (first, context.0.lease.num_cached_tokens.get()) {
            let _ = self.events.send(Event::Cached { tokens: cached });
        }
        Arc::clone(&self.decoder).start(context)
    }

    pub(super) fn finish(&self, outcome: Outcome) {
        self.send_once(
            &self.finished,
            outcome.map_or_else(|reason| Event::Failed { reason }, Event::Finished),
        );
    }

    fn send_once(&self, sent: &Cell<bool>, event: Event) {
        if !sent.replace(true) {
            // A caller that has left is noticed before the next batch.
            let _ = self.events.send(event);
        }
    }
}

impl Drop for ScheduledRequest {
    fn drop(&mut self) {
        self.finish(Err("the engine has stopped".into()));
    }
}

/// A pass on its way to the queue.
pub(super) struct PendingPass {
    pub(super) op: Op,
    pub(super) cohort: Option<u32>,
    /// Where the queue leaves the outputs, once every row has run.
    pub(super) reply: Rc<Cell<Option<Vec<RowOutput>>>>,
}

/// A decoder's line to the scheduler, for one admission.
#[derive(Clone)]
pub(crate) struct DecoderContext(Rc<Line>);

struct Line {
    job: Rc<ScheduledRequest>,
    lease: Reservation,
    observer: Option<Arc<dyn Observer>>,
    passes: RefCell<Vec<PendingPass>>,
    starved: Cell<bool>,
}

impl DecoderContext {
    pub(super) fn new(
        job: Rc<ScheduledRequest>,
        lease: Reservation,
        observer: Option<Arc<dyn Observer>>,
    ) -> Self {
        let (passes, starved) = (RefCell::default(), Cell::new(false));
        Self(Rc::new(Line { job, lease, observer, passes, starved }))
    }

    /// Whether this request has yet to publish the first `len` tokens of another's prompt, in a form
    /// that the other could use.
    pub(super) fn will_publish(&self, other: &CacheablePrompt, len: usize) -> bool {
        self.0.lease.num_cached_tokens.get() < len
            && self.0.job.prefix().is_some_and(|own| {
                own.key == other.key
                    && (other.score_key.is_none() || own.score_key == other.score_key)
                    && own.tokens.starts_with(&other.tokens[..len])
            })
    }

    pub(super) fn job(&self) -> &Rc<ScheduledRequest> {
        &self.0.job
    }

    pub(super) fn is_starved(&self) -> bool {
        self.0.starved.get()
    }

    pub(super) fn take_passes(&self) -> impl Iterator<Item = PendingPass> + use<> {
        self.0.passes.take().into_iter()
    }

    /// Queues a pass at once, so several may be in flight, and resolves to an output for each row.
    ///
    /// Requests whose tokens all take the same number of passes name that number as their `cohort`:
    /// it pays to bring them into step.
    pub(crate) fn run<O: Operation>(
        &self,
        operation: O,
        cohort: Option<u32>,
    ) -> impl Future<Output = Vec<O::Output>> + use<O> {
        let (op, reply) = (operation.into_op(), Rc::new(Cell::new(None)));
        if op.num_rows() == 0 {
            reply.set(Some(Vec::new()));
        } else {
            self.0.passes.borrow_mut().push(PendingPass { op, cohort, reply: Rc::clone(&reply) });
        }
        poll_fn(move |_| match reply.take() {
            Some(outputs) => Poll::Ready(outputs.into_iter().map(O::output).collect()),
            None => Poll::Pending,
        })
    }

    /// A KV page, once there is one.
    pub(crate) async fn allocate_page(&self) -> KvPage {
        poll_fn(|_| {
            let page = self.0.lease.page();
            self.0.starved.set(page.is_none());
            page.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// What the prefix cache has of the prompt, token by token. Their pages must be
    /// [shared](Self::share_page) before the promise is released.
    pub(crate) fn take_reused(&self) -> Vec<TokenSlots> {
        self.0.lease.reused.take()
    }

    /// For a request with a [`CacheablePrompt::score_key`], the scores that the reused tokens' rows gave.
    pub(crate) fn take_reused_scores(&self) -> Vec<Score> {
        self.0.lease.reused_scores.take()
    }

    pub(crate) fn share_page(&self, page: u32) -> KvPage {
        self.0.lease.pool.hold(page)
    }

    /// Offers the request's first tokens to the prefix cache: those of its prompt, and then those
    /// that it has settled. Each token's entries must be what a prompt would write, must be in pages
    /// that the request holds, and must never change again. Only the new blocks cost anything.
    pub(crate) fn publish(&self, entries: &[TokenSlots]) {
        self.publish_scored(entries, &[]);
    }

    /// Likewise, with the prompt's scores so far, which begin at its second token.
    pub(crate) fn publish_scored(&self, entries: &[TokenSlots], scores: &[Score]) {
        let Some(prefix) = self.0.job.prefix() else { return };
        let (prompt, settled) = (prefix.tokens, self.0.job.settled.borrow());
        let token_at = |position: usize| match prompt.get(position) {
            Some(&token) => token,
            None => settled[position - prompt.len()].0,
        };
        let known = entries.len().min(prompt.len() + settled.len());
        self.0.lease.publish(&prefix, token_at, &entries[..known], scores);
    }

    /// Requests that are running, this one included.
    pub(crate) fn num_running(&self) -> usize {
        self.0.lease.pool.leases()
    }

    pub(crate) fn observer(&self) -> Option<&dyn Observer> {
        self.0.observer.as_deref()
    }

    /// Gives back what it was promised at admission and has not needed.
    pub(crate) fn release_reservation(&self) {
        self.0.lease.release_promise();
    }

    pub(crate) fn allocate_state(&self) -> DeviceState {
        self.0.lease.pool.state()
    }

    /// The tokens settled so far, before a preemption too, each with the depth of its readout.
    pub(crate) fn committed_tokens(&self) -> Vec<(u32, u32)> {
        self.0.job.settled.borrow().clone()
    }

    /// Sends a token to the caller, unless it was sent before a preemption.
    pub(crate) fn commit_token(&self, index: usize, token: Token) {
        let mut settled = self.0.job.settled.borrow_mut();
        if index == settled.len() {
            settled.push((token.score.id, token.loops));
            let _ = self.0.job.events.send(Event::Token(token));
        }
    }

    /// Likewise for the thoughts that come before that token, if there are any.
    pub(crate) fn send_thoughts(&self, index: usize, thoughts: Vec<Thought>) {
        if index == self.0.job.settled.borrow().len() && !thoughts.is_empty() {
            let _ = self.0.job.events.send(Event::Thoughts(thoughts));
        }
    }

    /// Likewise for a step.
    pub(crate) fn send_step(&self, step: Step) {
        if step.index == self.0.job.steps.get() {
            self.0.job.steps.set(step.index + 1);
            let _ = self.0.job.events.send(Event::Step(step));
        }
    }

    /// Sends an event of a request that takes no pages as it goes, and so is never preempted.
    pub(crate) fn send(&self, event: Event) {
        let _ = self.0.job.events.send(event);
    }

    pub(crate) fn has_sent_prompt_scores(&self) -> bool {
        self.0.job.scored.get()
    }

    /// Sends the prompt's scores to the caller, once.
    pub(crate) fn send_prompt_scores(&self, scores: Vec<Score>) {
        self.0.job.send_once(&self.0.job.scored, Event::Prompt(scores));
    }
}
