//! How a worker thread, or a decoder that yields, tells the scheduler to poll that decoder again.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Wake, Waker};
use std::thread::{self, Thread};

/// The tasks whose wakers have been called since the scheduler last looked.
pub(super) struct Wakeups {
    task_ids: Mutex<Vec<u64>>,
    scheduler_thread: Thread,
}

struct TaskWaker {
    task_id: u64,
    wakeups: Arc<Wakeups>,
}

impl Wakeups {
    /// Every wakeup will also unpark the thread that calls this.
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { task_ids: Mutex::default(), scheduler_thread: thread::current() })
    }

    pub(super) fn waker(self: &Arc<Self>, task_id: u64) -> Waker {
        Arc::new(TaskWaker { task_id, wakeups: Arc::clone(self) }).into()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lock().is_empty()
    }

    /// Takes the woken tasks, each once, and the oldest first.
    pub(super) fn take(&self) -> Vec<u64> {
        let mut task_ids = std::mem::take(&mut *self.lock());
        task_ids.sort_unstable();
        task_ids.dedup();
        task_ids
    }

    fn lock(&self) -> MutexGuard<'_, Vec<u64>> {
        self.task_ids.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wakeups.lock().push(self.task_id);
        self.wakeups.scheduler_thread.unpark();
    }
}
