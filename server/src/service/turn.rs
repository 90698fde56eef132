//! Work that grows with a request's size takes turns, off the async threads.

use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::{Semaphore, SemaphorePermit};

use super::ServiceError;

/// Parsing and tokenising take over a hundred times a body's size in memory.
const SMALL_BYTES: usize = 64 << 10;
static LARGE: Semaphore = Semaphore::const_new(2);
/// Half of the blocking threads. The rest wait here, where a hang-up cancels them.
static SMALL: Semaphore = Semaphore::const_new(256);

/// The right to parse and validate one request.
#[derive(Clone)]
pub(crate) struct ParsePermit {
    _permit: Arc<Option<SemaphorePermit<'static>>>,
}

impl ParsePermit {
    pub(crate) async fn acquire(bytes: usize) -> Self {
        let queue = if bytes > SMALL_BYTES { &LARGE } else { &SMALL };
        Self { _permit: Arc::new(queue.acquire().await.ok()) }
    }

    pub(crate) async fn run_blocking<T: Send + 'static, E: From<ServiceError> + Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let span = tracing::Span::current();
        let task = tokio::task::spawn_blocking(move || {
            let _turn = self;
            span.in_scope(work)
        });
        // A panic's message may quote the request, and a failure's message is logged.
        task.await.map_err(|_| ServiceError::Failed("reading the request failed".into()))?
    }
}

/// For text that a template wrote, which may be far larger than the body that it came from.
pub(super) fn alone_if_large<T>(text: &str, work: impl FnOnce() -> T) -> T {
    static LOCK: Mutex<()> = Mutex::new(());
    let lock = || LOCK.lock().unwrap_or_else(PoisonError::into_inner);
    let _alone = (text.len() > 4 * SMALL_BYTES).then(lock);
    work()
}
