//! Continuous depth-wise batching. [`Scheduler::step`] gives the idea.
//!
//! This file starts, preempts and runs requests, and `context` is what their decoders see.
//!
//! - `admission` picks the requests that start. It knows each by its `workload`, and `cost_tiers`
//!   keeps costly ones from crowding out cheap ones.
//! - `queue` picks the key of each batch, for the class of requests whose turn `time_sharing` says it
//!   is. `packing` fills the batch, within a time that `cost_model` estimates.
//! - `isolation` finds the request that has made a batch fail.
//! - `workers` runs decoders' jobs on other threads, and `wakeups` says when those are done.

mod admission;
mod config;
mod context;
mod cost_model;
mod cost_tiers;
mod isolation;
mod packing;
mod queue;
mod running_task;
mod time_sharing;
mod wakeups;
mod workers;
mod workload;

use std::cell::Cell;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{self, Poll};
use std::thread;
use std::time::{Duration, Instant};

use gyre_kernels::DeviceError;
use gyre_models::op::Executor;

pub(crate) use self::config::SchedulerConfig;
pub(crate) use self::context::{DecoderContext, ScheduledRequest};
pub(crate) use self::cost_model::BatchSize;
use self::cost_model::CostModel;
use self::packing::BatchLimits;
use self::queue::{PassOwner, PassQueue};
use self::running_task::RunningTask;
use self::time_sharing::ServiceClass;
use self::wakeups::Wakeups;
pub(crate) use self::workers::JobHandle;
use self::workers::WorkerPool;
pub(crate) use self::workload::Workload;
use crate::activations::{ActivationRows, ActivationSizes};
use crate::kv::{CacheablePrompt, MemoryPool, Prefaulter, Reservation};
use crate::{Batching, Finish, FirstCanvas, Observer, Stats};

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

    /// The request's work and activations, which decide when it is admitted.
    fn workload(&self) -> Workload;

    /// The reply's first canvas, if the decoder denoises a whole canvas at a time.
    fn first_canvas(&self) -> Option<FirstCanvas> {
        None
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
    limits: Rc<BatchLimits>,
    activation_sizes: ActivationSizes,
    /// The most bytes of activations that running requests may be charged.
    activation_limit: u64,
    /// Whether the cost model learns from the time that batches take.
    measures_costs: bool,
    batching: Batching,
    observer: Option<Arc<dyn Observer>>,
    /// The device's error, once it has faulted and cannot be used again.
    fault: Option<String>,
    workers: Rc<WorkerPool>,
    wakeups: Arc<Wakeups>,
    /// Whether the latest step has polled or dropped any decoder.
    has_progressed: bool,
}

impl Scheduler {
    pub(crate) fn new(executor: Box<dyn Executor>, config: SchedulerConfig) -> Self {
        let capacity = &config.capacity;
        let weights_read = |key| executor.weights_read(key);
        Self {
            limits: Rc::new(BatchLimits {
                row_budget: capacity.max_num_batched_tokens,
                num_streams: Cell::new(0),
                costs: CostModel::new(config.structure, config.free_rows, weights_read),
            }),
            measures_costs: config.measures_costs,
            executor,
            pool: Rc::new(MemoryPool::new(capacity.pages, capacity.prefix_cache_pages)),
            prefaulter: Prefaulter::new(capacity.page_bytes, capacity.prefix_cache_pages),
            queue: PassQueue::default(),
            waiting: VecDeque::new(),
            running: Vec::new(),
            last_task_id: 0,
            max_num_seqs: capacity.max_num_seqs,
            activation_sizes: config.activation_sizes,
            activation_limit: capacity.activation_memory,
            batching: config.batching,
            observer: config.observer,
            fault: None,
            workers: Rc::new(WorkerPool::without_threads()),
            wakeups: Wakeups::new(),
            has_progressed: false,
        }
    }

    /// Has worker threads run the decoders' jobs. Otherwise each step begins by running them, which
    /// makes the order of all batches repeatable.
    pub(crate) fn with_worker_threads(self) -> Self {
        Self { workers: Rc::new(WorkerPool::with_threads()), ..self }
    }

    /// Whether the latest step could do nothing, because the requests wait for worker threads.
    pub(crate) fn is_blocked(&self) -> bool {
        !self.has_progressed && self.queue.is_empty() && self.wakeups.is_empty()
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
        self.has_progressed = false;
        self.schedule();
        report_load(self.stats());
        self.run_batch();
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.running.is_empty()
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            waiting: self.waiting.len(),
            running: self.running.len(),
            pages_used: self.pool.num_used_pages(),
            activation_bytes: self.activation_sizes.bytes(self.activation_rows()),
            activation_limit: self.activation_limit,
        }
    }

    /// The most rows that the running requests may have together.
    fn activation_rows(&self) -> ActivationRows {
        self.running.iter().map(RunningTask::activation_rows).sum()
    }

    /// Panics if the running requests have more rows than they are charged for.
    #[cfg(test)]
    pub(crate) fn assert_rows_are_charged(&self) {
        let (held, charged) = (self.pool.num_held_states(), self.activation_rows());
        assert!(held <= charged.kept, "{held} states are held, but the charge is {charged:?}");
        let largest = self.queue.largest_whole_pass();
        assert!(largest <= charged.largest_whole_pass, "a pass of {largest} exceeds {charged:?}");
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
                self.requeue(preempted);
                if let Some(observer) = &self.observer {
                    observer.preempted();
                }
            } else if index == 0 {
                // The request is alone and still short. It gets one try without shared pages.
                let request = self.remove(0);
                if request.skips_prefix_cache.replace(true) {
                    request.finish(Err("the request outgrew the KV pool".into()));
                } else {
                    self.requeue(request);
                }
            } else {
                // The youngest request waits until an older one frees a page or preempts it.
                return false;
            }
        }
        true
    }

    /// Starts the decoder of a request that has been admitted.
    fn start_task(&mut self, request: Rc<ScheduledRequest>, reservation: Reservation) {
        let num_reused_tokens = reservation.num_cached_tokens.get();
        let context = DecoderContext::new(
            Rc::clone(&request),
            reservation,
            self.observer.clone(),
            Rc::clone(&self.workers),
            Rc::clone(&self.limits),
        );
        self.last_task_id += 1;
        self.running.push(RunningTask {
            id: self.last_task_id,
            future: request.start(context.clone()),
            context,
            waker: self.wakeups.waker(self.last_task_id),
            num_reused_tokens,
            num_earlier_tokens: request.num_committed_tokens(),
        });
        self.count_streams();
        self.resume(self.last_task_id);
    }

    fn count_streams(&self) {
        let is_stream = |task: &&RunningTask| task.service_class() == ServiceClass::Streams;
        self.limits.num_streams.set(self.running.iter().filter(is_stream).count());
    }

    /// Runs one batch, if any pass is waiting.
    pub(crate) fn run_batch(&mut self) {
        let weights_read = |key| self.executor.weights_read(key);
        let Some(choice) = self.queue.choose(self.batching, self.limits.row_budget, weights_read)
        else {
            return;
        };
        self.count_streams();
        let batch = self.queue.pack(choice, &self.limits);
        let (task_ids, chunks) = self.queue.chunks_of(&batch);
        let began = Instant::now();
        let outputs = catch_unwind(AssertUnwindSafe(|| self.executor.run(choice.key, &chunks)));
        let elapsed = began.elapsed();
        if let Some(observer) = &self.observer {
            observer.batch(choice.key.stage_name(), batch.size.rows, elapsed);
        }
        match outputs.unwrap_or_else(|_| Err(DeviceError::Failed("a kernel panicked".into()))) {
            Ok(outputs) => {
                if self.measures_costs {
                    self.limits.costs.observe(choice.key, batch.size, elapsed);
                }
                self.queue.charge_time(choice, &batch, &self.limits.costs);
                for task_id in self.queue.deliver(&batch, outputs) {
                    self.resume(task_id);
                }
            }
            Err(DeviceError::Failed(cause)) => self.isolate_failure(task_ids, cause),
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
        self.has_progressed = true;
        let task = &mut self.running[index];
        let poll = || task.future.as_mut().poll(&mut task::Context::from_waker(&task.waker));
        match catch_unwind(AssertUnwindSafe(poll)) {
            Ok(Poll::Pending) => {
                let is_suspect = task.context.request().is_suspect();
                let owner = PassOwner { task_id, class: task.service_class(), is_suspect };
                for pass in task.context.take_new_passes() {
                    self.queue.push(owner, pass);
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
        self.has_progressed = true;
        self.queue.remove_task(id);
        drop(future);
        Rc::clone(context.request())
    }
}
