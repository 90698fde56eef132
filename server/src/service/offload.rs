//! Work that grows with a request's size is done off the async threads.

use tokio::sync::Semaphore;

use super::Error;

/// Tokenising takes over a hundred times a text's size in memory, so larger requests take turns.
const SMALL_BYTES: usize = 64 << 10;
static LARGE_REQUESTS: Semaphore = Semaphore::const_new(2);

pub(crate) async fn offload<T: Send + 'static, E: From<Error> + Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    let turn = if bytes > SMALL_BYTES { LARGE_REQUESTS.acquire().await.ok() } else { None };
    let span = tracing::Span::current();
    let task = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        span.in_scope(work)
    });
    // A panic's message may quote the request, and a failure's message is logged.
    task.await.map_err(|_| Error::Failed("reading the request failed".into()))?
}
