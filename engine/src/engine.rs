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

use crate::estimate::estimate;
use crate::scheduler::{Decoder, ScheduledRequest, Scheduler};
use crate::setup::Machine;
use crate::turns::{Seat, Turns};
use crate::validate::RequestValidator;
use crate::{
    Capacity, Event, FirstCanvas, MemoryEstimate, Options, Refusal, Request, Search, Solve, Stats,
    setup,
};

/// Far longer than any one batch takes.
const STALL: Duration = Duration::from_secs(300);

/// A loaded model with its scheduler. Dropping it fails the requests that are still running.
pub struct Engine {
    validator: RequestValidator,
    status: Arc<Status>,
    /// Taken on drop.
    worker: Option<(mpsc::Sender<ScheduledRequest>, JoinHandle<()>)>,
}

/// What the engine's thread publishes between batches.
struct Status {
    stats: Mutex<Stats>,
    /// Jobs that it has not yet seen.
    mailed: AtomicUsize,
    epoch: Instant,
    /// When its current step began, in milliseconds from `epoch`; `u64::MAX` while it is idle.
    step_began: AtomicU64,
    faulted: AtomicBool,
}

/// A request that has passed every check.
pub struct Prepared {
    decoder: Arc<dyn Decoder>,
    priority: i64,
    /// Of the engine that checked it.
    status: Weak<Status>,
}

/// The events of one request. Dropping it cancels the request within one pass.
#[derive(Debug)]
pub struct Generation(UnboundedReceiver<Event>);

impl Engine {
    /// Loads the weights and starts the scheduler.
    pub fn load(checkpoint: Checkpoint, options: Options) -> Result<Self, LoadError> {
        let seat = Arc::new(Turns::default()).seat();
        Self::start(setup::load(checkpoint, &options)?, options, seat)
    }

    /// What a model is, once its request defaults have passed the checks of [`Self::load`]. It reads
    /// no weights, and takes no account of the machine.
    pub fn inspect(checkpoint: Checkpoint) -> Result<ModelInfo, LoadError> {
        Ok(setup::validator(
            &CheckpointLoader(checkpoint),
            &Options::default(),
            String::new(),
            u64::MAX,
        )?
        .info)
    }

    /// Like [`Self::inspect`], with the memory that the model would need under these options.
    pub fn estimate_memory(
        checkpoint: Checkpoint,
        options: &Options,
    ) -> Result<MemoryEstimate, LoadError> {
        estimate(&CheckpointLoader(checkpoint), options)
    }

    /// Loads models that share the machine, each as the iterator reaches it.
    ///
    /// They run on the threads of the first, and those that are busy get equal time. Where a KV pool
    /// is given no size, it gets an equal part of what the weights of all leave.
    pub fn load_all(
        models: impl IntoIterator<Item = (Checkpoint, Options)>,
    ) -> impl Iterator<Item = Result<Self, LoadError>> {
        let models =
            Vec::from_iter(models.into_iter().map(|(model, own)| (CheckpointLoader(model), own)));
        let (mut machine, turns) = (Machine::new(&models), Arc::new(Turns::default()));
        models.into_iter().map(move |(loader, options)| {
            Self::start(setup::load_on(&mut machine, loader, &options)?, options, turns.seat())
        })
    }

    fn start(
        (validator, executor): (RequestValidator, Box<dyn Executor>),
        options: Options,
        seat: Seat,
    ) -> Result<Self, LoadError> {
        let status = Arc::new(Status {
            stats: Mutex::default(),
            mailed: AtomicUsize::new(0),
            epoch: Instant::now(),
            step_began: AtomicU64::new(u64::MAX),
            faulted: AtomicBool::new(false),
        });
        let (sender, jobs) = mpsc::channel();
        let (capacity, shared) = (validator.capacity.clone(), Arc::clone(&status));
        let thread = thread::Builder::new()
            .name("gyre-engine".into())
            .spawn(move || {
                serve(Scheduler::new(executor, &capacity, &options), &jobs, &shared, seat)
            })
            .map_err(|error| LoadError::new(format_args!("cannot start the engine: {error}")))?;
        Ok(Self { validator, status, worker: Some((sender, thread)) })
    }

    /// The model's shape and defaults.
    pub fn info(&self) -> &ModelInfo {
        &self.validator.info
    }

    /// Whether this is a diffusion model whose steps work on the prompt and a whole canvas together.
    /// Every other language model reads its prompt once, and then writes from left to right, a token
    /// or a block at a time.
    pub fn denoises_whole_canvas(&self) -> bool {
        self.validator.denoises_whole_canvas()
    }

    /// The settings in force.
    pub fn capacity(&self) -> &Capacity {
        &self.validator.capacity
    }

    /// The load, as of the latest batch. It never waits for one.
    pub fn stats(&self) -> Stats {
        let stats = self.status.stats.lock().unwrap_or_else(PoisonError::into_inner);
        Stats { waiting: stats.waiting + self.status.mailed.load(Relaxed), ..*stats }
    }

    /// Whether the device has not faulted, and the engine's thread is idle or making progress.
    pub fn is_healthy(&self) -> bool {
        self.moves_within(STALL)
    }

    pub(crate) fn moves_within(&self, stall: Duration) -> bool {
        let busy = self.status.now().saturating_sub(self.status.step_began.load(Relaxed));
        Duration::from_millis(busy) < stall
            && !self.status.faulted.load(Relaxed)
            && self.worker.as_ref().is_some_and(|(_, thread)| !thread.is_finished())
    }

    /// Checks a request and fills in its defaults. What passes can be run to its end.
    pub fn prepare(&self, request: Request) -> Result<Prepared, Refusal> {
        let (priority, status) = (request.priority, Arc::downgrade(&self.status));
        Ok(Prepared { decoder: self.validator.prepare(request)?, priority, status })
    }

    /// Likewise for a puzzle, on a recursive solver.
    pub fn prepare_solve(&self, request: Solve) -> Result<Prepared, Refusal> {
        let (priority, status) = (request.priority, Arc::downgrade(&self.status));
        Ok(Prepared { decoder: self.validator.prepare_solve(request)?, priority, status })
    }

    /// On a recursive solver, the search of a request that sets nothing.
    pub fn usual_search(&self) -> Option<Search> {
        crate::decoders::default_search(&self.validator).ok().flatten()
    }

    /// Queues a request that this engine has prepared. One of another engine's fails.
    pub fn submit(&self, request: Prepared) -> Generation {
        let (events, receiver) = unbounded_channel();
        if request.status.as_ptr() != Arc::as_ptr(&self.status) {
            let reason = "another engine prepared this request".into();
            let _ = events.send(Event::Failed { reason });
        } else if let Some((sender, _)) = &self.worker {
            self.status.mailed.fetch_add(1, Relaxed);
            // A job that is dropped unfinished reports its own failure.
            let _ = sender.send(ScheduledRequest::new(request.decoder, request.priority, events));
        }
        Generation(receiver)
    }
}

impl Prepared {
    /// The most that the request may take, in the unit of [`Compute::core_passes`](crate::Compute).
    pub fn cost(&self) -> u64 {
        self.decoder.max_core_passes()
    }

    /// The reply's first canvas, if the model [denoises whole canvases](Engine::denoises_whole_canvas).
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

impl Status {
    fn now(&self) -> u64 {
        self.epoch.elapsed().as_millis() as u64
    }

    fn publish(&self, stats: Stats, received: usize) {
        let mut published = self.stats.lock().unwrap_or_else(PoisonError::into_inner);
        *published = stats;
        self.mailed.fetch_sub(received, Relaxed);
    }
}

fn serve(
    mut scheduler: Scheduler,
    jobs: &mpsc::Receiver<ScheduledRequest>,
    status: &Status,
    mut seat: Seat,
) {
    loop {
        let mut received = 0;
        loop {
            let job = if scheduler.is_idle() {
                status.step_began.store(u64::MAX, Relaxed);
                seat.leave();
                jobs.recv().map_err(TryRecvError::from)
            } else {
                jobs.try_recv()
            };
            match job {
                Ok(job) => scheduler.enqueue(job),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return,
            }
            received += 1;
        }
        status.step_began.store(status.now(), Relaxed);
        seat.wait();
        scheduler.step(|stats| status.publish(stats, received));
        if scheduler.has_faulted() {
            // Whoever hears of the failure must already find the engine unhealthy.
            status.faulted.store(true, Relaxed);
            status.publish(Stats::default(), 0);
            return scheduler.fail_all();
        }
        status.publish(scheduler.stats(), 0);
    }
}

impl Generation {
    /// The next event, or `None` after the last.
    pub async fn recv(&mut self) -> Option<Event> {
        self.0.recv().await
    }

    /// As [`Self::recv`], for implementing a stream.
    pub fn poll_recv(&mut self, context: &mut task::Context<'_>) -> Poll<Option<Event>> {
        self.0.poll_recv(context)
    }

    /// As [`Self::recv`], outside an async runtime.
    pub fn blocking_recv(&mut self) -> Option<Event> {
        self.0.blocking_recv()
    }
}
