//! The handle to the thread that owns the model.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, TryRecvError};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::task::{self, Poll};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use gyre_models::op::Executor;
use gyre_models::{Checkpoint, CheckpointLoader, LoadError, ModelInfo};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::device_sharing::{DeviceArbiter, DeviceShare};
use crate::estimate::estimate;
use crate::scheduler::{Decoder, ScheduledRequest, Scheduler, SchedulerConfig};
use crate::setup::Machine;
use crate::validate::RequestValidator;
use crate::{
    Capacity, Event, FirstCanvas, MemoryEstimate, Options, Refusal, Request, Search, Solve, Stats,
    decoders, setup,
};

/// A step that has taken this long has stalled. No batch takes anywhere near as long.
const STALL_TIMEOUT: Duration = Duration::from_secs(300);

/// The value of [`EngineStatus::step_began`] while the engine has no requests.
const IDLE: u64 = u64::MAX;

/// A loaded model with its scheduler. Dropping it fails the requests that are still running.
pub struct Engine {
    validator: RequestValidator,
    status: Arc<EngineStatus>,
    /// The channel to the engine's thread, and that thread. It is `None` only during the drop.
    worker: Option<(mpsc::Sender<ScheduledRequest>, JoinHandle<()>)>,
}

/// What the engine's thread publishes between batches.
struct EngineStatus {
    stats: Mutex<Stats>,
    /// Requests that have been submitted, and are not yet counted in `stats`.
    num_submitted: AtomicUsize,
    epoch: Instant,
    /// When the current step began, in milliseconds from `epoch`; [`IDLE`] if there is none.
    step_began: AtomicU64,
    faulted: AtomicBool,
}

/// A request that has passed every check.
pub struct Prepared {
    decoder: Arc<dyn Decoder>,
    priority: i64,
    /// Identifies the engine that checked the request.
    status: Weak<EngineStatus>,
}

/// The events of one request. Dropping it cancels the request within one pass.
#[derive(Debug)]
pub struct Generation(UnboundedReceiver<Event>);

impl Engine {
    /// Loads the weights and starts the scheduler.
    pub fn load(checkpoint: Checkpoint, options: Options) -> Result<Self, LoadError> {
        let device_share = Arc::new(DeviceArbiter::default()).register();
        Self::start(setup::load(checkpoint, &options)?, options, device_share)
    }

    /// Describes a model, and checks its request defaults as [`Self::load`] would. It reads no
    /// weights, and takes no account of the machine.
    pub fn inspect(checkpoint: Checkpoint) -> Result<ModelInfo, LoadError> {
        Ok(setup::dry_run(&CheckpointLoader(checkpoint), &Options::default())?.info)
    }

    /// Like [`Self::inspect`], and also estimates the memory that the model would need under these
    /// options.
    pub fn estimate_memory(
        checkpoint: Checkpoint,
        options: &Options,
    ) -> Result<MemoryEstimate, LoadError> {
        estimate(&CheckpointLoader(checkpoint), options)
    }

    /// Loads models that share the machine, each as the iterator reaches it.
    ///
    /// All models run on the compute threads of the first, and busy models get equal time.
    /// KV pools that are given no size get equal parts of the memory that the weights leave.
    pub fn load_all(
        models: impl IntoIterator<Item = (Checkpoint, Options)>,
    ) -> impl Iterator<Item = Result<Self, LoadError>> {
        let models: Vec<_> = models
            .into_iter()
            .map(|(checkpoint, options)| (CheckpointLoader(checkpoint), options))
            .collect();
        let mut machine = Machine::new(&models);
        let arbiter = Arc::new(DeviceArbiter::default());
        models.into_iter().map(move |(loader, options)| {
            Self::start(
                setup::load_on(&mut machine, loader, &options)?,
                options,
                arbiter.register(),
            )
        })
    }

    fn start(
        (validator, executor): (RequestValidator, Box<dyn Executor>),
        options: Options,
        device_share: DeviceShare,
    ) -> Result<Self, LoadError> {
        let status = Arc::new(EngineStatus {
            stats: Mutex::default(),
            num_submitted: AtomicUsize::new(0),
            epoch: Instant::now(),
            step_began: AtomicU64::new(IDLE),
            faulted: AtomicBool::new(false),
        });
        let (sender, requests) = mpsc::channel();
        let config = SchedulerConfig::new(&validator, &options).with_measured_costs();
        let shared_status = Arc::clone(&status);
        let thread = thread::Builder::new()
            .name("gyre-engine".into())
            .spawn(move || {
                run_engine_loop(
                    Scheduler::new(executor, config).with_worker_threads(),
                    &requests,
                    &shared_status,
                    device_share,
                )
            })
            .map_err(|error| LoadError::new(format_args!("cannot start the engine: {error}")))?;
        Ok(Self { validator, status, worker: Some((sender, thread)) })
    }

    /// The model's shape and defaults.
    pub fn info(&self) -> &ModelInfo {
        &self.validator.info
    }

    /// Whether this is a diffusion model whose steps work on the prompt and a whole canvas
    /// together. Every other language model reads its prompt once, and then writes from left to
    /// right, a token or a block at a time.
    pub fn denoises_whole_canvas(&self) -> bool {
        self.validator.denoises_whole_canvas()
    }

    /// The settings in force.
    pub fn capacity(&self) -> &Capacity {
        &self.validator.capacity
    }

    /// The engine's load as of the latest batch. This call never waits for a batch to end.
    pub fn stats(&self) -> Stats {
        let stats = self.status.stats.lock().unwrap_or_else(PoisonError::into_inner);
        Stats {
            waiting: stats.waiting + self.status.num_submitted.load(Relaxed),
            activation_limit: self.capacity().activation_memory,
            ..*stats
        }
    }

    /// True unless the device has faulted, or the engine's thread has stalled or died.
    pub fn is_healthy(&self) -> bool {
        self.is_healthy_within(STALL_TIMEOUT)
    }

    /// Like [`Self::is_healthy`], where a step that has taken `stall` counts as stalled.
    pub(crate) fn is_healthy_within(&self, stall: Duration) -> bool {
        let step_millis = self.status.now().saturating_sub(self.status.step_began.load(Relaxed));
        Duration::from_millis(step_millis) < stall
            && !self.status.faulted.load(Relaxed)
            && self.worker.as_ref().is_some_and(|(_, thread)| !thread.is_finished())
    }

    /// Checks a request and fills in its defaults. A request that passes can be run to its end.
    pub fn prepare(&self, request: Request) -> Result<Prepared, Refusal> {
        let priority = request.priority;
        let status = Arc::downgrade(&self.status);
        Ok(Prepared { decoder: self.validator.prepare(request)?, priority, status })
    }

    /// Checks a puzzle for a recursive solver, and fills in its defaults.
    pub fn prepare_solve(&self, request: Solve) -> Result<Prepared, Refusal> {
        let priority = request.priority;
        let status = Arc::downgrade(&self.status);
        Ok(Prepared { decoder: self.validator.prepare_solve(request)?, priority, status })
    }

    /// The search settings of a request that sets none. `None` unless the model is a recursive
    /// solver.
    pub fn usual_search(&self) -> Option<Search> {
        decoders::default_search(&self.validator).ok().flatten()
    }

    /// Queues a request that this engine has prepared. A request that another engine has prepared
    /// gets an [`Event::Failed`].
    pub fn submit(&self, request: Prepared) -> Generation {
        self.enqueue(request, 0)
    }

    /// Like [`Self::submit`], for the sequences of one client's call. They are admitted by the cost
    /// of them all, so that other clients' cheap requests need not wait behind them.
    pub fn submit_together(&self, requests: Vec<Prepared>) -> Vec<Generation> {
        let cost = |request: &Prepared| request.decoder.workload().cost(0, 0);
        let total_cost = requests.iter().map(cost).fold(0, u64::saturating_add);
        let enqueue = |request| {
            let sibling_core_passes = total_cost - cost(&request);
            self.enqueue(request, sibling_core_passes)
        };
        requests.into_iter().map(enqueue).collect()
    }

    fn enqueue(&self, request: Prepared, sibling_core_passes: u64) -> Generation {
        let (events, receiver) = unbounded_channel();
        if request.status.as_ptr() != Arc::as_ptr(&self.status) {
            let reason = "another engine prepared this request".into();
            let _ = events.send(Event::Failed { reason });
        } else if let Some((sender, thread)) = &self.worker {
            self.status.num_submitted.fetch_add(1, Relaxed);
            let mut scheduled = ScheduledRequest::new(request.decoder, request.priority, events);
            scheduled.workload.sibling_core_passes = sibling_core_passes;
            // If the thread has ended, the request is dropped, and then reports its own failure.
            let _ = sender.send(scheduled);
            // The scheduler may be asleep while its requests wait for worker threads.
            thread.thread().unpark();
        }
        Generation(receiver)
    }
}

impl Prepared {
    /// An upper bound on the request's work, in the unit of
    /// [`Compute::core_passes`](crate::Compute).
    pub fn cost(&self) -> u64 {
        self.decoder.max_core_passes()
    }

    /// The reply's first canvas, if the model [denoises whole
    /// canvases](Engine::denoises_whole_canvas).
    pub fn first_canvas(&self) -> Option<FirstCanvas> {
        self.decoder.first_canvas()
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("info", self.info()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Prepared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Prepared").field("cost", &self.cost()).finish_non_exhaustive()
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.worker.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

impl EngineStatus {
    fn now(&self) -> u64 {
        self.epoch.elapsed().as_millis() as u64
    }

    /// Publishes the load, which now counts `received` more of the submitted requests.
    fn publish(&self, stats: Stats, received: usize) {
        let mut published = self.stats.lock().unwrap_or_else(PoisonError::into_inner);
        *published = stats;
        self.num_submitted.fetch_sub(received, Relaxed);
    }
}

/// The engine's thread. It ends when the engine is dropped, or when the device faults.
fn run_engine_loop(
    mut scheduler: Scheduler,
    requests: &mpsc::Receiver<ScheduledRequest>,
    status: &EngineStatus,
    mut device_share: DeviceShare,
) {
    loop {
        let mut received = 0;
        loop {
            let request = if scheduler.is_idle() {
                status.step_began.store(IDLE, Relaxed);
                device_share.mark_idle();
                wait_for_request(&mut scheduler, requests)
            } else {
                requests.try_recv()
            };
            match request {
                Ok(request) => scheduler.enqueue(request),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return,
            }
            received += 1;
        }
        if received == 0 && scheduler.is_blocked() {
            device_share.mark_idle();
            scheduler.sleep();
        }
        status.step_began.store(status.now(), Relaxed);
        device_share.wait_for_turn();
        scheduler.step(|stats| status.publish(stats, received));
        if scheduler.has_faulted() {
            // A caller that hears of the failure must already find the engine unhealthy.
            status.faulted.store(true, Relaxed);
            status.publish(Stats::default(), 0);
            return scheduler.fail_all();
        }
        status.publish(scheduler.stats(), 0);
    }
}

/// Blocks until a request comes, and uses the start of that time to prepare KV pages.
fn wait_for_request(
    scheduler: &mut Scheduler,
    requests: &mpsc::Receiver<ScheduledRequest>,
) -> Result<ScheduledRequest, TryRecvError> {
    loop {
        match requests.try_recv() {
            Err(TryRecvError::Empty) => {}
            received => return received,
        }
        if !scheduler.prefault_page() {
            return Ok(requests.recv()?);
        }
    }
}

impl Generation {
    /// The next event, or `None` after the last.
    pub async fn recv(&mut self) -> Option<Event> {
        self.0.recv().await
    }

    /// Like [`Self::recv`], for implementing a stream.
    pub fn poll_recv(&mut self, context: &mut task::Context<'_>) -> Poll<Option<Event>> {
        self.0.poll_recv(context)
    }

    /// Like [`Self::recv`], but blocks. Call it outside an async runtime.
    pub fn blocking_recv(&mut self) -> Option<Event> {
        self.0.blocking_recv()
    }
}
