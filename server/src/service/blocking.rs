//! Runs the slow parts of a request, such as parsing and tokenising, off the async threads.
//!
//! Only a few run at once, because each thread costs a stack and an arena of the allocator. The
//! others wait here and not in tokio's queue, because only this wait ends when a client hangs up.

use tokio::sync::Semaphore;

use super::ServiceError;

const MAX_SMALL_INPUT_BYTES: usize = 64 << 10;
/// Work on large inputs has turns of its own, so that small work never waits for it.
static LARGE_TURNS: Semaphore = Semaphore::const_new(4);
static SMALL_TURNS: Semaphore = Semaphore::const_new(16);

/// Runs `work`, whose time is in proportion to `input_bytes`, on a blocking thread. It must not
/// wait for anything, since it holds a turn.
///
/// Once `work` has begun it runs to its end, even if the caller is cancelled. So it should own the
/// reservation for any memory that it takes.
pub(crate) async fn run_blocking<T: Send + 'static, E: From<ServiceError> + Send + 'static>(
    input_bytes: usize,
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    let turns = if input_bytes > MAX_SMALL_INPUT_BYTES { &LARGE_TURNS } else { &SMALL_TURNS };
    run_in_turn(turns.acquire().await, work).await
}

/// Like [`run_blocking`], for work that has a queue of its own. `turn` is held until `work` ends.
pub(super) async fn run_in_turn<T: Send + 'static, E: From<ServiceError> + Send + 'static>(
    turn: impl Send + 'static,
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    let span = tracing::Span::current();
    let task = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        span.in_scope(work)
    });
    // A panic's message is left out: it may quote the request, and this error goes to the log.
    task.await.map_err(|_| ServiceError::Failed("handling the request failed".into()))?
}
