//! Continuous depth-wise batching. [`Scheduler::step`] gives the idea.
//!
//! This file admits, preempts and runs requests. `queue` picks the passes of each batch, `context`
//! is what a decoder sees, and `cost_tiers` keeps costly requests from crowding out cheap ones.
//! `workers` runs decoders' jobs on other threads, and `wakeups` says when those are done.

mod context;
mod cost_tiers;
mod queue;
mod wakeups;
mod workers;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{self, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use gyre_kernels::DeviceError;
use gyre_models::op::Executor;

pub(crate) use self::context::{DecoderContext, ScheduledRequest};
use self::cost_tiers::TierUsage;
use self::queue::PassQueue;
use self::wakeups::Wakeups;
pub(crate) use self::workers::JobHandle;
use self::workers::WorkerPool;
use crate::kv::{CacheablePrompt, MemoryPool, Prefaulter};
use crate::{Batching, Capacity, Finish, FirstCanvas, Observer, Options, Stats};

/// How many more urgent requests may overtake a waiting one. The limit prevents starvation.
const MAX_TIMES_OVERTAKEN: u32 = 64;

/// Cancelling a request wakes nobody, so a blocked scheduler looks for cancellations this often.
const MAX_SLEEP: Duration = Duration::from_millis(50);

/// How a request ends: with its finish reason, or with the message of a failure.
pub(crate) type Outcome = Result<Finish, String>;

/// A validated request, and the algorithm that turns it into passes.
pub(crate) trait Decoder: Send + Sync {
    /// KV pages that are enough for the prompt and this many generated tokens.
    fn pages_needed(&self, num_committed: usize) -> usize;

    /// An upper bound on the request's [`Compute::core_passes`](crate::Compute).
    fn max_core_passes(&self) -> u64;

    /// The reply's first canvas, if the decoder denoises a whole canvas at a time.
    fn first_canvas(&self) -> Option<FirstCanvas> {
        None
    }

    /// The request waits for admission only behind others of its tier. Higher tiers cost more.
    fn cost_tier(&self) -> u32 {
        0
    }

    /// The request's prompt, if its KV entries may be shared through the prefix cache.
    fn cacheable_prompt(&self) -> Option<CacheablePrompt<'_>> {
        None
    }

    /// Starts decoding. The future may await nothing but `context`, because only the scheduler
    /// polls it. For the same reason it must do a bounded amount of work in each poll: see
    /// [`DecoderContext::yield_now`].
    ///
    /// To preempt a request, the scheduler drops the future, and later calls this again. The new
    /// future must arrive at the same tokens, and may skip ahead over those already committed.
    fn start(self: Arc<Self>, context: DecoderContext) -> Pin<Box<dyn Future<Output = Outcome>>>;
}

pub(crate) struct Scheduler {
    executor: Box<dyn Executor>,
    pool: Rc<MemoryPool>,
    prefaulter: Prefaulter,
    queue: PassQueue,
    /// The next request to admit comes first.
    waiting: VecDeque<Rc<ScheduledRequest>>,
    /// In order of admission, and so sorted by id.
    running: Vec<RunningTask>,
    last_task_id: u64,
    max_num_seqs: usize,
    /// The most rows in a batch: `max_num_batched_tokens`.
    row_budget: usize,
    batching: Batching,
    observer: Option<Arc<dyn Observer>>,
    /// The device's error, once it has faulted and cannot be used again.
    fault: Option<String>,
    workers: Rc<WorkerPool>,
    wakeups: Arc<Wakeups>,
    /// Whether the latest step has polled any decoder.
    has_polled: bool,
}

/// One admission of a request.
struct RunningTask {
    id: u64,
    context: DecoderContext,
    future: Pin<Box<dyn Future<Output = Outcome>>>,
    waker: Waker,
}

impl Scheduler {
    pub(crate) fn new(executor: Box<dyn Executor>, capacity: &Capacity, options: &Options) -> Self {
        Self {
            executor,
            pool: Rc::new(MemoryPool::new(capacity.pages, capacity.prefix_cache_pages)),
            prefaulter: Prefaulter::new(capacity.page_bytes, capacity.prefix_cache_pages),
            queue: PassQueue::default(),
            waiting: VecDeque::new(),
            running: Vec::new(),
            last_task_id: 0,
            max_num_seqs: capacity.max_num_seqs,
            row_budget: capacity.max_num_batched_tokens,
            batching: options.batching,
            observer: options.observer.clone(),
            fault: None,
            workers: Rc::new(WorkerPool::without_threads()),
            wakeups: Wakeups::new(),
            has_polled: false,
        }
    }

    /// Has worker threads run the decoders' jobs. Otherwise each step begins by running them, which
    /// makes the order of all batches repeatable.
    pub(crate) fn with_worker_threads(self) -> Self {
        Self { workers: Rc::new(WorkerPool::with_threads()), ..self }
    }

    /// Whether the latest step could do nothing, because the requests wait for worker threads.
    pub(crate) fn is_blocked(&self) -> bool {
        !self.has_polled && self.queue.is_empty() && self.wakeups.is_empty()
    }

    /// Sleeps until a job that a decoder awaits is done, or until this thread is unparked.
    pub(crate) fn sleep(&self) {
        thread::park_timeout(MAX_SLEEP);
    }

    /// Faults in one KV page that coming requests are likely to need. Returns whether there was one.
    pub(crate) fn prefault_page(&mut self) -> bool {
        let Some(page) = self.prefaulter.next_page(self.pool.num_pages_ever_used()) else {
            return false;
        };
        self.executor.prefault_kv_page(page);
        true
    }

    /// Schedules and runs one batch. In between, `report_load` is told the load, since the batch
    /// may take long.
    pub(crate) fn step(&mut self, report_load: impl FnOnce(Stats)) {
        // There is no prefill phase, no decode phase and no whole forward pass here. There are only
        // *passes*: some rows of one request that wait to go through one *stage* of the model, such
        // as the embedding, the core's layers or the head. Each request's decoder posts the passes
        // that it needs next. A step picks the stage that serves the most passes for the weights
        // that it reads, packs those passes into one batch, runs it, and resumes their decoders,
        // which post more. Every loop runs the same core, so a prompt chunk, a token in its first
        // loop and a token in its tenth share one batch, and a token that exits makes room at once.
        // Chunked prefill, early exit, speculation and denoising all follow, and the scheduler
        // knows none of them. A request is admitted for the memory that it needs now. When the KV
        // pool runs out, the youngest is preempted and recomputes later, so the oldest can finish.
        self.has_polled = false;
        self.schedule();
        report_load(self.stats());
        self.run_batch();
    }

    /// Queues a request ahead of the less urgent ones, but behind any that has been overtaken too
    /// often.
    pub(crate) fn enqueue(&mut self, request: ScheduledRequest) {
        let mut index = self.waiting.len();
        for other in self.waiting.iter().rev() {
            let times_overtaken = other.times_overtaken.get();
            if other.priority <= request.priority || times_overtaken >= MAX_TIMES_OVERTAKEN {
                break;
            }
            other.times_overtaken.set(times_overtaken + 1);
            index -= 1;
        }
        self.waiting.insert(index, Rc::new(request));
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.running.is_empty()
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            waiting: self.waiting.len(),
            running: self.running.len(),
            pages_used: self.pool.num_used_pages(),
        }
    }

    pub(crate) fn has_faulted(&self) -> bool {
        self.fault.is_some()
    }

    /// Fails every request with the device's fault.
    pub(crate) fn fail_all(mut self) {
        let cause = self.fault.take().unwrap_or_default();
        let running = self.running.iter().map(|task| task.context.request());
        for request in running.chain(&self.waiting) {
            request.finish(Err(cause.clone()));
        }
    }

    /// Drops cancelled requests, resumes those that have yielded or whose jobs are done, preempts if
    /// the pool has run out, and admits waiting requests.
    pub(crate) fn schedule(&mut self) {
        self.waiting.retain(|request| !request.is_cancelled());
        let is_cancelled = |task: &RunningTask| task.context.request().is_cancelled();
        while let Some(index) = self.running.iter().position(is_cancelled) {
            self.remove(index);
        }
        self.workers.run_unattended_jobs();
        for task_id in self.wakeups.take() {
            self.resume(task_id);
        }
        if self.supply_pages() {
            self.admit();
        }
        self.pool.trim_prefix_cache();
    }

    /// Finds a page for each running request that waits for one, oldest first, by preempting
    /// younger requests if need be. Returns whether none is left waiting.
    fn supply_pages(&mut self) -> bool {
        let needs_page = |task: &RunningTask| task.context.is_waiting_for_page();
        while let Some(index) = self.running.iter().position(needs_page) {
            let youngest = self.running.len() - 1;
            if self.pool.num_available_pages() > 0 {
                self.resume(self.running[index].id);
            } else if index < youngest {
                let preempted = self.remove(youngest);
                self.waiting.push_front(preempted);
                if let Some(observer) = &self.observer {
                    observer.preempted();
                }
            } else if index == 0 {
                // The request is alone and still short. It gets one try without shared pages.
                let request = self.remove(0);
                if request.skips_prefix_cache.replace(true) {
                    request.finish(Err("the request outgrew the KV pool".into()));
                } else {
                    self.waiting.push_front(request);
                }
            } else {
                // The youngest request waits until an older one frees a page or preempts it.
                return false;
            }
        }
        true
    }

    fn admit(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        let mut tier_usage = TierUsage::default();
        tier_usage.recount(self);
        let mut index = 0;
        while self.running.len() < self.max_num_seqs {
            let Some(request) = self.waiting.get(index) else { return };
            if !tier_usage.admits(request, self) {
                index += 1;
                continue;
            }
            let prompt = request.cacheable_prompt();
            if prompt.as_ref().is_some_and(|prompt| self.is_computing_next_block(prompt)) {
                index += 1;
                continue;
            }
            // A spare page for each running request makes it rare to admit one only to preempt it.
            let headroom = self.running.len();
            let reservation = self.pool.reserve(request.pages_needed(), headroom, prompt.as_ref());
            let Some(reservation) = reservation else { return };
            let context = DecoderContext::new(
                Rc::clone(request),
                reservation,
                self.observer.clone(),
                Rc::clone(&self.workers),
            );
            let future = request.start(context.clone());
            self.waiting.remove(index);
            self.last_task_id += 1;
            let waker = self.wakeups.waker(self.last_task_id);
            self.running.push(RunningTask { id: self.last_task_id, context, future, waker });
            self.resume(self.last_task_id);
            tier_usage.recount(self);
        }
    }

    /// Whether a running request is computing this prompt's first uncached block. The prompt's
    /// request then waits for that block, which is how the samples of one prompt come to share it.
    fn is_computing_next_block(&self, prompt: &CacheablePrompt) -> bool {
        let block_end = self.pool.num_cached_tokens(prompt) + prompt.block_len();
        self.pool.caches_prefixes()
            && block_end <= prompt.reusable
            && self.running.iter().any(|task| task.context.will_publish(prompt, block_end))
    }

    /// Runs one batch, if any pass is waiting.
    pub(crate) fn run_batch(&mut self) {
        let weights_read = |key| self.executor.weights_read(key);
        let Some(key) = self.queue.choose(self.batching, self.row_budget, weights_read) else {
            return;
        };
        let (task_ids, batch) = self.queue.pack(key, self.row_budget);
        let num_rows = batch.iter().map(|chunk| chunk.rows.len()).sum();
        let began = Instant::now();
        let outputs = catch_unwind(AssertUnwindSafe(|| self.executor.run(key, &batch)));
        if let Some(observer) = &self.observer {
            observer.batch(key.stage_name(), num_rows, began.elapsed());
        }
        match outputs.unwrap_or_else(|_| Err(DeviceError::Failed("a kernel panicked".into()))) {
            Ok(outputs) => {
                for task_id in self.queue.deliver(outputs) {
                    self.resume(task_id);
                }
            }
            Err(DeviceError::Failed(cause)) => {
                for task_id in task_ids {
                    self.finish(task_id, Err(cause.clone()));
                }
            }
            Err(DeviceError::Lost(cause)) => {
                let cause = format!("the device has faulted: {cause}");
                tracing::error!("{cause}");
                self.fault = Some(cause);
            }
        }
    }

    /// The task's place in `running`, unless it has finished or been preempted.
    fn index_of(&self, task_id: u64) -> Option<usize> {
        self.running.binary_search_by_key(&task_id, |task| task.id).ok()
    }

    /// Lets a decoder run until it waits again, and queues the passes that it has posted.
    fn resume(&mut self, task_id: u64) {
        let Some(index) = self.index_of(task_id) else { return };
        self.has_polled = true;
        let task = &mut self.running[index];
        let poll = || task.future.as_mut().poll(&mut task::Context::from_waker(&task.waker));
        match catch_unwind(AssertUnwindSafe(poll)) {
            Ok(Poll::Pending) => {
                for pass in task.context.take_new_passes() {
                    self.queue.push(task_id, pass);
                }
            }
            Ok(Poll::Ready(outcome)) => self.finish(task_id, outcome),
            Err(_) => self.finish(task_id, Err("the request's decoder panicked".into())),
        }
    }

    fn finish(&mut self, task_id: u64, outcome: Outcome) {
        let Some(index) = self.index_of(task_id) else { return };
        let request = self.remove(index);
        // A waiting request may want this very prompt, so then the trim is left until after the
        // next admission.
        if self.waiting.is_empty() {
            self.pool.trim_prefix_cache();
        }
        request.finish(outcome);
    }

    /// Drops a running decoder, which frees its pages and states.
    fn remove(&mut self, index: usize) -> Rc<ScheduledRequest> {
        let RunningTask { id, context, future, .. } = self.running.remove(index);
        self.queue.remove_task(id);
        drop(future);
        Rc::clone(context.request())
    }
}
