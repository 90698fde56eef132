//! Limits how many requests are parsed and tokenised at once, and moves that work off the async
//! threads.
//!
//! The work takes over a hundred times a body's size in memory, so large bodies get few permits.

use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::{Semaphore, SemaphorePermit};

use super::ServiceError;

const MAX_SMALL_BODY_BYTES: usize = 64 << 10;
static LARGE_BODY_PERMITS: Semaphore = Semaphore::const_new(2);
/// Small bodies may use half of tokio's 512 blocking threads. Further requests wait for a permit,
/// and not in tokio's own queue, because only this wait is cancelled when a client disconnects.
static SMALL_BODY_PERMITS: Semaphore = Semaphore::const_new(256);

/// The right to parse and validate one request.
#[derive(Clone)]
pub(crate) struct ParsePermit {
    _permit: Arc<Option<SemaphorePermit<'static>>>,
}

impl ParsePermit {
    pub(crate) async fn acquire(body_bytes: usize) -> Self {
        let is_large = body_bytes > MAX_SMALL_BODY_BYTES;
        let permits = if is_large { &LARGE_BODY_PERMITS } else { &SMALL_BODY_PERMITS };
        Self { _permit: Arc::new(permits.acquire().await.ok()) }
    }

    /// Runs `work` on a blocking thread. The permit is held until `work` returns, even if the
    /// caller is cancelled meanwhile.
    pub(crate) async fn run_blocking<T: Send + 'static, E: From<ServiceError> + Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let span = tracing::Span::current();
        let task = tokio::task::spawn_blocking(move || {
            let _permit = self;
            span.in_scope(work)
        });
        // A panic's message is left out: it may quote the request, and this error goes to the log.
        task.await.map_err(|_| ServiceError::Failed("reading the request failed".into()))?
    }
}

/// Runs `work` on a rendered chat prompt, and lets only one large prompt through at a time. A
/// permit is not enough here, because a template can turn a small body into a very large text.
pub(super) fn one_at_a_time_if_large<T>(rendered_prompt: &str, work: impl FnOnce() -> T) -> T {
    const MAX_SMALL_PROMPT_BYTES: usize = 4 * MAX_SMALL_BODY_BYTES;
    static LOCK: Mutex<()> = Mutex::new(());

    if rendered_prompt.len() <= MAX_SMALL_PROMPT_BYTES {
        return work();
    }
    let _exclusive = LOCK.lock().unwrap_or_else(PoisonError::into_inner);
    work()
}
