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

/// Longer than the scheduler's work between two passes.
const PATIENCE: Duration = Duration::from_micros(500);
/// A job of fewer values than this is done before another thread could help.
const SMALL_JOB: usize = 1 << 14;

// The door to the current job is one word: its number, whether it is open, and who is inside.
const OPEN: u64 = 1 << 31;
const INSIDE: u64 = OPEN - 1;
const NEXT_JOB: u64 = 1 << 32;

/// Its clones share the threads.
#[derive(Clone)]
pub(super) struct Pool(Arc<Crew>);

struct Crew {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
    /// Held for a job. Engines take turns, so it is not waited for.
    caller: Mutex<()>,
}

struct Shared {
    door: AtomicU64,
    job: AtomicPtr<Job<'static>>,
    /// The next item in each thread's share of the job.
    cursors: Box<[Cursor]>,
    sleepers: AtomicUsize,
    panicked: AtomicBool,
    closing: AtomicBool,
}

#[derive(Default)]
#[repr(align(128))]
struct Cursor(AtomicUsize);

struct Job<'a> {
    items: usize,
    work: &'a (dyn Fn(usize) + Sync),
}

impl Pool {
    pub(super) fn new(threads: usize) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            door: AtomicU64::new(0),
            job: AtomicPtr::default(),
            cursors: (0..threads.max(1)).map(|_| Cursor::default()).collect(),
            sleepers: AtomicUsize::new(0),
            panicked: AtomicBool::new(false),
            closing: AtomicBool::new(false),
        });
        let mut crew = Crew { shared, workers: Vec::new(), caller: Mutex::new(()) };
        for index in 1..threads {
            let shared = Arc::clone(&crew.shared);
            let builder = thread::Builder::new().name(format!("gyre-compute-{index}"));
            crew.workers.push(builder.spawn(move || shared.serve(index))?);
        }
        Ok(Self(Arc::new(crew)))
    }

    pub(super) fn threads(&self) -> usize {
        self.0.shared.cursors.len()
    }

    /// Calls `work` once for each item. A thread takes neighbouring items in order, so it may
    /// prefetch for the next one. `values` is roughly how many the whole job touches.
    pub(super) fn run(&mut self, items: usize, values: usize, work: impl Fn(usize) + Sync) {
        let Crew { shared, workers, caller } = &*self.0;
        if workers.is_empty() || items < 2 || values < SMALL_JOB {
            return (0..items).for_each(work);
        }
        let _only = caller.lock().unwrap_or_else(PoisonError::into_inner);
        let job = Job { items, work: &work };
        for (thread, cursor) in shared.cursors.iter().enumerate() {
            cursor.0.store(shared.share(items, thread).start, Relaxed);
        }
        shared.job.store(ptr::from_ref(&job).cast_mut().cast(), Relaxed);
        shared.door.fetch_add(NEXT_JOB | OPEN, SeqCst);
        if shared.sleepers.load(SeqCst) > 0 {
            workers.iter().for_each(|worker| worker.thread().unpark());
        }
        shared.drain(&job, 0);
        shared.door.fetch_and(!OPEN, Relaxed);
        let mut backoff = Backoff::default();
        while shared.door.load(Acquire) & INSIDE != 0 {
            backoff.wait();
        }
        assert!(!shared.panicked.swap(false, Relaxed), "a kernel panicked");
    }

    /// Calls `work` on each `width` elements of `data`, which stand for `values` in all.
    pub(super) fn chunks<T: Send>(
        &mut self,
        data: &mut [T],
        width: usize,
        values: usize,
        work: impl Fn(usize, &mut [T]) + Sync,
    ) {
        let items = data.len().checked_div(width).unwrap_or(0);
        let data = Disjoint::new(data);
        // SAFETY: each item is visited once, and the items' ranges do not overlap.
        self.run(items, values, |item| work(item, unsafe { data.slice(item * width, width) }));
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.shared.closing.store(true, SeqCst);
        for worker in self.workers.drain(..) {
            worker.thread().unpark();
            let _ = worker.join();
        }
    }
}

impl Shared {
    fn share(&self, items: usize, thread: usize) -> Range<usize> {
        let threads = self.cursors.len();
        items * thread / threads..items * (thread + 1) / threads
    }

    /// Works through this thread's share, then through what is left of the others'.
    fn drain(&self, job: &Job, thread: usize) {
        let threads = self.cursors.len();
        let drain = AssertUnwindSafe(|| {
            for owner in (thread..threads).chain(0..thread) {
                let end = self.share(job.items, owner).end;
                let next =
                    || Some(self.cursors[owner].0.fetch_add(1, Relaxed)).filter(|&i| i < end);
                std::iter::from_fn(next).for_each(job.work);
            }
        });
        // Unwinding past `run` would free the job under the other threads.
        if panic::catch_unwind(drain).is_err() {
            self.panicked.store(true, Relaxed);
        }
    }

    fn serve(&self, thread: usize) {
        let mut served = 0;
        let mut backoff = Backoff::default();
        while !self.closing.load(Relaxed) {
            let door = self.door.load(Relaxed);
            if door & OPEN != 0 && door / NEXT_JOB != served {
                if self.door.compare_exchange(door, door + 1, Acquire, Relaxed).is_ok() {
                    // SAFETY: we entered while the door was open, and `run` keeps the job and all
                    // that it borrows alive until it has shut the door and seen everyone leave.
                    self.drain(unsafe { &*self.job.load(Relaxed) }, thread);
                    self.door.fetch_sub(1, Release);
                    (served, backoff) = (door / NEXT_JOB, Backoff::default());
                }
            } else if backoff.wait() > PATIENCE {
                self.sleepers.fetch_add(1, SeqCst);
                if self.door.load(SeqCst) == door {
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
    /// Returns how long it has been yielding.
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
pub(super) struct Disjoint<'a, T> {
    start: *mut T,
    len: usize,
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: sharing it only lets threads take `&mut` parts, which `slice` requires to be separate.
unsafe impl<T: Send> Sync for Disjoint<'_, T> {}

impl<'a, T> Disjoint<'a, T> {
    pub(super) fn new(data: &'a mut [T]) -> Self {
        Self { start: data.as_mut_ptr(), len: data.len(), borrow: PhantomData }
    }

    /// Where an element is, for a prefetch.
    #[inline(always)]
    pub(super) fn address(&self, index: usize) -> *const T {
        self.start.wrapping_add(index)
    }

    /// # Safety
    /// No other slice that overlaps this one may be in use while it is.
    #[inline(always)]
    pub(super) unsafe fn slice(&self, start: usize, len: usize) -> &'a mut [T] {
        assert!(start <= self.len && len <= self.len - start);
        // SAFETY: the range lies in the borrowed slice, and the caller vouches for exclusivity.
        unsafe { slice::from_raw_parts_mut(self.start.add(start), len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_item_is_visited_once_whether_workers_spin_or_sleep() {
        let mut pool = Pool::new(4).unwrap();
        for items in 0..300 {
            if items % 100 == 0 {
                thread::sleep(PATIENCE * 4);
            }
            let mut visits = vec![0; items];
            pool.chunks(&mut visits, 1, SMALL_JOB, |item, count| count[0] += item + 1);
            assert_eq!(visits, (1..=items).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_panic_reaches_the_caller_and_leaves_the_pool_usable() {
        let mut pool = Pool::new(3).unwrap();
        let job = AssertUnwindSafe(|| pool.run(9, SMALL_JOB, |item| assert_ne!(item, 7)));
        assert!(panic::catch_unwind(job).is_err());
        let sum = AtomicUsize::new(0);
        pool.run(9, SMALL_JOB, |item| _ = sum.fetch_add(item, Relaxed));
        assert_eq!(sum.into_inner(), 36);
    }
}
