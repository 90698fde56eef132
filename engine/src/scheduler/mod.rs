//! Continuous depth-wise batching.
//!
//! There is no prefill phase, no decode phase and no forward pass here, only *passes* that wait
//! for a *stage*. Each request's decoder posts the passes that it needs next. A step picks a stage,
//! packs the passes that wait for it into one batch, runs it, and lets the decoders whose passes are
//! done post their next. Prompts and tokens at any loop thus share a product, and a token that
//! exits makes room at once, without the scheduler knowing what a loop is.
//!
//! A request is admitted for the memory that it needs now. When the pool runs out, the youngest
//! gives up its pages and starts again later; the oldest can always finish.

mod block_pool;
mod context;
mod lanes;
mod memory;
mod prefix;
mod queue;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{self, Poll, Waker};
use std::time::Instant;

use gyre_kernels::DeviceError;
use gyre_models::op::Executor;

pub(crate) use self::context::{DecoderContext, ScheduledRequest};
use self::lanes::Lanes;
use self::memory::Pool;
pub(crate) use self::memory::{DeviceState, KvPage};
pub(crate) use self::prefix::{CacheablePrompt, TokenSlots};
use self::queue::Queue;
use crate::{Batching, Capacity, Finish, FirstCanvas, Observer, Options, Stats};

/// Requests of a higher priority that may pass one in the queue, so that none waits for ever.
const MAX_OVERTAKEN: u32 = 64;

/// How a request ends: well, or with the reason why not.
pub(crate) type Outcome = Result<Finish, String>;

/// A way of turning one request into passes.
pub(crate) trait Decoder: Send + Sync {
    /// KV pages that are enough for the prompt and this many settled tokens.
    fn pages_needed(&self, settled: usize) -> usize;

    /// The most passes of one row through the core that the request may take.
    fn max_core_passes(&self) -> u64;

    /// The reply's first canvas, if the decoder denoises a whole canvas at a time.
    fn first_canvas(&self) -> Option<FirstCanvas> {
        None
    }

    /// It waits for admission only behind requests of its own lane. The higher, the costlier.
    fn lane(&self) -> u32 {
        0
    }

    /// Its prompt, if other requests may share that prompt's cache entries.
    fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        None
    }

    /// The request's state machine, which awaits nothing but its `Context`. To preempt it is to
    /// drop it; the next one must settle the same tokens, and may skip ahead by those it finds.
    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>>;
}

pub(crate) struct Scheduler {
    executor: Box<dyn Executor>,
    pool: Rc<Pool>,
    queue: Queue,
    /// Both in the order of admission.
    waiting: VecDeque<Rc<ScheduledRequest>>,
    running: Vec<Task>,
    admitted: u64,
    max_num_seqs: usize,
    budget: usize,
    batching: Batching,
    observer: Option<Arc<dyn Observer>>,
    /// Why the device is of no more use.
    fault: Option<String>,
}

struct Task {
    /// Rises with each admission.
    id: u64,
    context: DecoderContext,
    future: Pin<Box<dyn Future<Output = Outcome>>>,
}

impl Scheduler {
    pub(crate) fn new(executor: Box<dyn Executor>, capacity: &Capacity, options: &Options) -> Self {
        Self {
            executor,
            pool: Rc::new(Pool::new(capacity.pages, capacity.prefix_cache_pages)),
            queue: Queue::default(),
            waiting: VecDeque::new(),
            running: Vec::new(),
            admitted: 0,
            max_num_seqs: capacity.max_num_seqs,
            budget: capacity.max_num_batched_tokens,
            batching: options.batching,
            observer: options.observer.clone(),
            fault: None,
        }
    }

    /// Queues a job behind those that are as urgent, and those that have let enough others pass.
    pub(crate) fn enqueue(&mut self, job: ScheduledRequest) {
        let yields = |other: &&Rc<ScheduledRequest>| {
            other.priority > job.priority && other.overtaken.get() < MAX_OVERTAKEN
        };
        let passed = self
            .waiting
            .iter()
            .rev()
            .take_while(yields)
            .inspect(|other| other.overtaken.update(|count| count + 1))
            .count();
        self.waiting.insert(self.waiting.len() - passed, Rc::new(job));
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.running.is_empty()
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            waiting: self.waiting.len(),
            running: self.running.len(),
            pages_used: self.pool.used(),
        }
    }

    pub(crate) fn has_faulted(&self) -> bool {
        self.fault.is_some()
    }

    /// Fails every request with the device's fault.
    pub(crate) fn abandon(mut self) {
        let cause = self.fault.take().unwrap_or_default();
        let running = self.running.iter().map(|task| task.context.job());
        running.chain(&self.waiting).for_each(|job| job.finish(Err(cause.clone())));
    }

    /// Cancels, preempts and admits.
    pub(crate) fn schedule(&mut self) {
        self.waiting.retain(|job| !job.is_cancelled());
        while let Some(index) =
            self.running.iter().position(|task| task.context.job().is_cancelled())
        {
            self.remove(index);
        }
        if self.feed_starved() {
            self.admit();
        }
        self.pool.trim();
    }

    /// Finds pages for those who wait for one, oldest first. Returns whether all have them.
    fn feed_starved(&mut self) -> bool {
        while let Some(index) = self.running.iter().position(|task| task.context.is_starved()) {
            if self.pool.available() > 0 {
                self.resume(self.running[index].id);
            } else if index + 1 < self.running.len() {
                let youngest = self.remove(self.running.len() - 1);
                self.waiting.push_front(youngest);
                self.observer.iter().for_each(|observer| observer.preempted());
            } else if index == 0 {
                let job = self.remove(0);
                if job.unshared.replace(true) {
                    job.finish(Err("the request outgrew the KV pool".into()));
                } else {
                    self.waiting.push_front(job);
                }
            } else {
                return false;
            }
        }
        true
    }

    fn admit(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        let (mut next, mut lanes) = (0, Lanes::default());
        lanes.count(self);
        while self.running.len() < self.max_num_seqs {
            let Some(job) = self.waiting.get(next) else { return };
            if !lanes.admits(job, self) {
                next += 1;
                continue;
            }
            let prefix = job.prefix();
            if prefix.as_ref().is_some_and(|prefix| self.is_coming(prefix)) {
                next += 1;
                continue;
            }
            // A spare page for each running request makes it rare to admit one only to preempt it.
            let Some(lease) = self.pool.lease(job.pages(), self.running.len(), prefix.as_ref())
            else {
                return;
            };
            let context = DecoderContext::new(Rc::clone(job), lease, self.observer.clone());
            let future = job.start(context.clone());
            self.waiting.remove(next);
            self.admitted += 1;
            self.running.push(Task { id: self.admitted, context, future });
            self.resume(self.admitted);
            lanes.count(self);
        }
    }

    /// Whether a running request is computing the next block of this prompt. It pays to wait for
    /// that, which is how the samples of one prompt come to share it.
    fn is_coming(&self, prefix: &CacheablePrompt) -> bool {
        let end = self.pool.cached(prefix) + prefix.block_len();
        self.pool.caches_prefixes()
            && end <= prefix.reusable
            && self.running.iter().any(|task| task.context.will_publish(prefix, end))
    }

    /// Runs one batch, if any pass is waiting.
    pub(crate) fn run_batch(&mut self) {
        let weights_read = |key| self.executor.weights_read(key);
        let Some(key) = self.queue.choose(self.batching, self.budget, weights_read) else { return };
        let (tasks, batch) = self.queue.pack(key, self.budget);
        let (began, rows) = (Instant::now(), batch.iter().map(|chunk| chunk.rows.len()).sum());
        let outputs = catch_unwind(AssertUnwindSafe(|| self.executor.run(key, &batch)));
        if let Some(observer) = &self.observer {
            observer.batch(key.stage_name(), rows, began.elapsed());
        }
        match outputs.unwrap_or_else(|_| Err(DeviceError::Failed("a kernel panicked".into()))) {
            Ok(outputs) => self.queue.deliver(outputs).into_iter().for_each(|id| self.resume(id)),
            Err(DeviceError::Failed(cause)) => {
                tasks.into_iter().for_each(|id| self.end(id, Err(cause.clone())))
            }
            Err(DeviceError::Lost(cause)) => {
                let cause = format!("the device has faulted: {cause}");
                tracing::error!("{cause}");
                self.fault = Some(cause);
            }
        }
    }

    /// Lets a decoder run until it waits again.
    fn resume(&mut self, id: u64) {
        let Ok(index) = self.running.binary_search_by_key(&id, |task| task.id) else { return };
        let task = &mut self.running[index];
        let poll = || task.future.as_mut().poll(&mut task::Context::from_waker(Waker::noop()));
        match catch_unwind(AssertUnwindSafe(poll)) {
            Ok(Poll::Pending) => {
                task.context.take_passes().for_each(|pass| self.queue.push(id, pass))
            }
            Ok(Poll::Ready(outcome)) => self.end(id, outcome),
            Err(_) => self.end(id, Err("the request's decoder panicked".into())),
        }
    }

    fn end(&mut self, id: u64, outcome: Outcome) {
        if let Ok(index) = self.running.binary_search_by_key(&id, |task| task.id) {
            let job = self.remove(index);
            // Otherwise admission comes first: someone may be waiting for this very prompt.
            if self.waiting.is_empty() {
                self.pool.trim();
            }
            job.finish(outcome);
        }
    }

    /// Drops a decoder, and with it its pages and states.
    fn remove(&mut self, index: usize) -> Rc<ScheduledRequest> {
        let Task { id, context, future } = self.running.remove(index);
        self.queue.forget(id);
        drop(future);
        Rc::clone(context.job())
    }
}
