//! A persistent pool of compute threads.
//!
//! A pass is hundreds of short jobs, so workers spin briefly between jobs and sleep only when the
//! engine goes idle. The calling thread works too, and never waits for a worker that has not
//! started: on a busy machine the job just takes fewer threads.

use std::marker::PhantomData;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{hint, io, ptr, slice};

/// How long an idle worker yields before it sleeps. This is longer than the scheduler's work
/// between two passes.
const IDLE_BEFORE_SLEEP: Duration = Duration::from_micros(500);
/// A job that touches fewer values than this runs on the calling thread, which is done before
/// another could help.
const MIN_PARALLEL_VALUES: usize = 1 << 14;

// The fields of `SharedState::job_state`, from its low bits up: how many workers are running the
// current job, whether more may join it, and the job's number.
const JOB_OPEN: u64 = 1 << 31;
const ACTIVE_WORKERS_MASK: u64 = JOB_OPEN - 1;
const NEXT_JOB: u64 = 1 << 32;

/// A handle to the compute threads. Clones of it share the same threads.
#[derive(Clone)]
pub(super) struct ThreadPool(Arc<Workers>);

struct Workers {
    shared: Arc<SharedState>,
    workers: Vec<JoinHandle<()>>,
    /// Locked during a job. Engines that share the pool already take turns, so this is not
    /// contended.
    job_lock: Mutex<()>,
}

/// What the calling thread and the workers both see.
struct SharedState {
    /// Packs `ACTIVE_WORKERS_MASK`, `JOB_OPEN` and the job's number, so that a worker joins a job
    /// in one atomic step.
    job_state: AtomicU64,
    job: AtomicPtr<PoolJob<'static>>,
    /// The next item in each thread's share of the job.
    cursors: Box<[Cursor]>,
    sleepers: AtomicUsize,
    panicked: AtomicBool,
    closing: AtomicBool,
}

/// An index that has a cache line to itself.
#[derive(Default)]
#[repr(align(128))]
struct Cursor(AtomicUsize);

struct PoolJob<'a> {
    items: usize,
    work: &'a (dyn Fn(usize) + Sync),
}

impl ThreadPool {
    pub(super) fn new(threads: usize) -> io::Result<Self> {
        let shared = Arc::new(SharedState {
            job_state: AtomicU64::new(0),
            job: AtomicPtr::default(),
            cursors: (0..threads.max(1)).map(|_| Cursor::default()).collect(),
            sleepers: AtomicUsize::new(0),
            panicked: AtomicBool::new(false),
            closing: AtomicBool::new(false),
        });
        let mut pool = Workers { shared, workers: Vec::new(), job_lock: Mutex::new(()) };
        for index in 1..threads {
            let shared = Arc::clone(&pool.shared);
            let builder = thread::Builder::new().name(format!("gyre-compute-{index}"));
            pool.workers.push(builder.spawn(move || shared.worker_loop(index))?);
        }
        Ok(Self(Arc::new(pool)))
    }

    pub(super) fn threads(&self) -> usize {
        self.0.shared.cursors.len()
    }

    /// Calls `work` once for each item. A thread takes neighbouring items in order, so it may
    /// prefetch for the next one. `values` is roughly how many values the whole job touches, which
    /// decides whether other threads are worth using.
    pub(super) fn run(&mut self, items: usize, values: usize, work: impl Fn(usize) + Sync) {
        let Workers { shared, workers, job_lock } = &*self.0;
        if workers.is_empty() || items < 2 || values < MIN_PARALLEL_VALUES {
            return (0..items).for_each(work);
        }
        let _guard = job_lock.lock().unwrap_or_else(PoisonError::into_inner);
        let job = PoolJob { items, work: &work };
        for (thread, cursor) in shared.cursors.iter().enumerate() {
            cursor.0.store(shared.initial_items(items, thread).start, Relaxed);
        }
        shared.job.store(ptr::from_ref(&job).cast_mut().cast(), Relaxed);
        shared.job_state.fetch_add(NEXT_JOB | JOB_OPEN, SeqCst);
        if shared.sleepers.load(SeqCst) > 0 {
            for worker in workers {
                worker.thread().unpark();
            }
        }
        shared.drain(&job, 0);
        shared.job_state.fetch_and(!JOB_OPEN, Relaxed);
        let mut backoff = Backoff::default();
        while shared.job_state.load(Acquire) & ACTIVE_WORKERS_MASK != 0 {
            backoff.wait();
        }
        assert!(!shared.panicked.swap(false, Relaxed), "a kernel panicked");
    }

    /// Calls `work(index, chunk)` on each chunk of `width` elements of `data`, in parallel. `values`
    /// estimates how many values the whole job touches, so that a small job stays on this thread.
    pub(super) fn chunks<T: Send>(
        &mut self,
        data: &mut [T],
        width: usize,
        values: usize,
        work: impl Fn(usize, &mut [T]) + Sync,
    ) {
        let items = data.len().checked_div(width).unwrap_or(0);
        let data = DisjointSlice::new(data);
        // SAFETY: `run` visits each item once, and the items' ranges of `data` do not overlap.
        self.run(items, values, |item| work(item, unsafe { data.slice(item * width, width) }));
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.shared.closing.store(true, SeqCst);
        for worker in self.workers.drain(..) {
            worker.thread().unpark();
            let _ = worker.join();
        }
    }
}

impl SharedState {
    /// The items that a thread starts with.
    fn initial_items(&self, items: usize, thread: usize) -> Range<usize> {
        let threads = self.cursors.len();
        items * thread / threads..items * (thread + 1) / threads
    }

    /// Works through this thread's share of the items, then steals what is left of the others'.
    fn drain(&self, job: &PoolJob, thread: usize) {
        let threads = self.cursors.len();
        let drain = AssertUnwindSafe(|| {
            for owner in (thread..threads).chain(0..thread) {
                let end = self.initial_items(job.items, owner).end;
                loop {
                    let item = self.cursors[owner].0.fetch_add(1, Relaxed);
                    if item >= end {
                        break;
                    }
                    (job.work)(item);
                }
            }
        });
        // A panic must not unwind out of `run`, which would free the job while other threads use
        // it.
        if panic::catch_unwind(drain).is_err() {
            self.panicked.store(true, Relaxed);
        }
    }

    /// A worker's main loop: it joins each new job once, and sleeps when none has come for a while.
    fn worker_loop(&self, thread: usize) {
        let mut last_job = 0;
        let mut backoff = Backoff::default();
        while !self.closing.load(Relaxed) {
            let job_state = self.job_state.load(Relaxed);
            if job_state & JOB_OPEN != 0 && job_state / NEXT_JOB != last_job {
                if self
                    .job_state
                    .compare_exchange(job_state, job_state + 1, Acquire, Relaxed)
                    .is_ok()
                {
                    // SAFETY: this worker counted itself in while the job was open. `run` keeps the
                    // job, and all that it borrows, alive until it has closed the job and seen that
                    // count fall to zero.
                    self.drain(unsafe { &*self.job.load(Relaxed) }, thread);
                    self.job_state.fetch_sub(1, Release);
                    last_job = job_state / NEXT_JOB;
                    backoff = Backoff::default();
                }
            } else if backoff.wait() > IDLE_BEFORE_SLEEP {
                self.sleepers.fetch_add(1, SeqCst);
                if self.job_state.load(SeqCst) == job_state {
                    thread::park();
                }
                self.sleepers.fetch_sub(1, SeqCst);
                backoff = Backoff::default();
            }
        }
    }
}

/// Spins at first, then offers the core to other threads.
#[derive(Default)]
struct Backoff {
    spins: u32,
    yielding_since: Option<Instant>,
}

impl Backoff {
    /// Waits a moment, and returns how long this thread has been yielding.
    fn wait(&mut self) -> Duration {
        if self.spins < 1 << 10 {
            self.spins += 1;
            hint::spin_loop();
            return Duration::ZERO;
        }
        thread::yield_now();
        self.yielding_since.get_or_insert_with(Instant::now).elapsed()
    }
}

/// A slice of which several threads write separate parts.
pub(super) struct DisjointSlice<'a, T> {
    start: *mut T,
    len: usize,
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: a shared `DisjointSlice` only hands out `&mut` parts, which the callers of `slice` must
// keep from overlapping.
unsafe impl<T: Send> Sync for DisjointSlice<'_, T> {}

impl<'a, T> DisjointSlice<'a, T> {
    pub(super) fn new(data: &'a mut [T]) -> Self {
        Self { start: data.as_mut_ptr(), len: data.len(), borrow: PhantomData }
    }

    /// The address of an element, for a prefetch.
    #[inline(always)]
    pub(super) fn address(&self, index: usize) -> *const T {
        self.start.wrapping_add(index)
    }

    /// # Safety
    /// No other slice that overlaps this one may be in use while it is.
    #[inline(always)]
    pub(super) unsafe fn slice(&self, start: usize, len: usize) -> &'a mut [T] {
        assert!(start <= self.len && len <= self.len - start);
        // SAFETY: the range was just checked to lie in the borrowed slice, and the caller
        // guarantees that nothing else uses it.
        unsafe { slice::from_raw_parts_mut(self.start.add(start), len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_item_is_visited_once_whether_workers_spin_or_sleep() {
        let mut pool = ThreadPool::new(4).unwrap();
        for items in 0..300 {
            if items % 100 == 0 {
                thread::sleep(IDLE_BEFORE_SLEEP * 4);
            }
            let mut visits = vec![0; items];
            pool.chunks(&mut visits, 1, MIN_PARALLEL_VALUES, |item, count| count[0] += item + 1);
            assert_eq!(visits, (1..=items).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_panic_reaches_the_caller_and_leaves_the_pool_usable() {
        let mut pool = ThreadPool::new(3).unwrap();
        let job = AssertUnwindSafe(|| pool.run(9, MIN_PARALLEL_VALUES, |item| assert_ne!(item, 7)));
        assert!(panic::catch_unwind(job).is_err());
        let sum = AtomicUsize::new(0);
        pool.run(9, MIN_PARALLEL_VALUES, |item| _ = sum.fetch_add(item, Relaxed));
        assert_eq!(sum.into_inner(), 36);
    }
}
