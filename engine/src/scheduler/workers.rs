//! Worker threads, for a decoder's work that would hold up the scheduler, such as a grammar mask.
//!
//! A job cannot be interrupted. So jobs are sorted into *lanes* by the time that they are expected
//! to take, and each lane has its own queue and threads. So a quick job does not wait behind those
//! that are known to be slow.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};
use std::thread;
use std::time::Duration;

/// The longest expected times of the lanes for quick and for slow jobs. Jobs that are slower still
/// have a third lane, and those whose time is unknown have a fourth.
const LANE_TIME_LIMITS: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(50)];
/// A job of unknown time may turn out slow, so this lane has threads to spare.
const MAX_THREADS_FOR_UNKNOWN_TIME: usize = 16;
/// A thread ends when it has had no job for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct WorkerPool {
    by_expected_time: [Arc<Lane>; LANE_TIME_LIMITS.len() + 1],
    for_unknown_time: Arc<Lane>,
}

/// The result of a job, which may still be waiting or running. A job that has not begun when its
/// last handle is dropped never runs.
#[derive(Clone)]
pub(crate) struct JobHandle<T>(Arc<Mutex<JobState<T>>>);

enum JobState<T> {
    /// Holds the waker of the decoder that awaits the result, if one does.
    Unfinished(Option<Waker>),
    Finished(T),
    Panicked,
}

struct Lane {
    queue: Mutex<LaneQueue>,
    job_queued: Condvar,
    max_threads: usize,
}

#[derive(Default)]
struct LaneQueue {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    num_threads: usize,
    num_idle_threads: usize,
}

impl WorkerPool {
    /// A pool that starts its threads as jobs need them.
    pub(super) fn with_threads() -> Self {
        // The compute threads want the cores too, so a lane takes only a part of them.
        let num_cores = thread::available_parallelism().map_or(1, usize::from);
        Self::new((num_cores / 4).clamp(2, 8), MAX_THREADS_FOR_UNKNOWN_TIME)
    }

    /// A pool whose jobs run only in [`Self::run_unattended_jobs`], so that every run repeats.
    pub(super) fn without_threads() -> Self {
        Self::new(0, 0)
    }

    fn new(threads_per_lane: usize, threads_for_unknown_time: usize) -> Self {
        let lane = |max_threads| {
            Arc::new(Lane { queue: Mutex::default(), job_queued: Condvar::new(), max_threads })
        };
        Self {
            by_expected_time: std::array::from_fn(|_| lane(threads_per_lane)),
            for_unknown_time: lane(threads_for_unknown_time),
        }
    }

    pub(super) fn spawn<T: Send + 'static>(
        &self,
        expected_time: Option<Duration>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JobHandle<T> {
        let state = Arc::new(Mutex::new(JobState::Unfinished(None)));
        let weak_state = Arc::downgrade(&state);
        let job = move || {
            let Some(state) = weak_state.upgrade() else { return };
            let result = catch_unwind(AssertUnwindSafe(work));
            let result = result.map_or(JobState::Panicked, JobState::Finished);
            let earlier_state = std::mem::replace(&mut *lock(&state), result);
            if let JobState::Unfinished(Some(waker)) = earlier_state {
                waker.wake();
            }
        };
        let lane = expected_time.map_or(&self.for_unknown_time, |time| {
            &self.by_expected_time[LANE_TIME_LIMITS.partition_point(|&limit| limit < time)]
        });
        lane.push(Box::new(job));
        JobHandle(state)
    }

    /// Runs the jobs of each lane that has no thread, because the pool may have none or because the
    /// operating system has refused one.
    pub(super) fn run_unattended_jobs(&self) {
        for lane in self.by_expected_time.iter().chain([&self.for_unknown_time]) {
            let mut queue = lock(&lane.queue);
            if queue.num_threads == 0 {
                let jobs = std::mem::take(&mut queue.jobs);
                drop(queue);
                jobs.into_iter().for_each(|job| job());
            }
        }
    }
}

impl Lane {
    fn push(self: &Arc<Self>, job: Box<dyn FnOnce() + Send>) {
        let mut queue = lock(&self.queue);
        queue.jobs.push_back(job);
        if queue.jobs.len() > queue.num_idle_threads && queue.num_threads < self.max_threads {
            let lane = Arc::clone(self);
            let thread = thread::Builder::new().name("gyre-worker".into());
            if thread.spawn(move || lane.run_jobs()).is_ok() {
                queue.num_threads += 1;
            }
        }
        drop(queue);
        self.job_queued.notify_one();
    }

    /// The main function of a worker thread.
    fn run_jobs(&self) {
        loop {
            let mut queue = lock(&self.queue);
            queue.num_idle_threads += 1;
            let waited = self
                .job_queued
                .wait_timeout_while(queue, IDLE_TIMEOUT, |queue| queue.jobs.is_empty());
            let (mut queue, _) = waited.unwrap_or_else(PoisonError::into_inner);
            queue.num_idle_threads -= 1;
            let Some(job) = queue.jobs.pop_front() else {
                queue.num_threads -= 1;
                return;
            };
            drop(queue);
            job();
        }
    }
}

impl<T: Clone> JobHandle<T> {
    /// Waits for the job. If the job has panicked, the decoder that awaits it panics too, which
    /// fails that request alone.
    pub(crate) async fn result(&self) -> T {
        poll_fn(|context| match &mut *lock(&self.0) {
            JobState::Unfinished(waker) => {
                *waker = Some(context.waker().clone());
                Poll::Pending
            }
            JobState::Finished(result) => Poll::Ready(result.clone()),
            JobState::Panicked => resume_unwind(Box::new("a worker's job panicked")),
        })
        .await
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
