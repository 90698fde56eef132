//! The models that a process serves, and the checks that come before any of them: the API key, the
//! number of open requests, and whether the server is loading or shutting down.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use subtle::ConstantTimeEq;
use tokio::sync::watch;

use super::{ModelKind, ServedModel, ServiceError};
use crate::budget::MemoryBudget;
use crate::metrics::{self, Metrics};

const LOADING: &str = "the model is loading";
const SHUTTING_DOWN: &str = "the server is shutting down";

/// The state that the HTTP and gRPC servers share. It is created before the models have loaded, so
/// that the ports can be open and answer "the model is loading" meanwhile.
pub(crate) struct ModelHost {
    /// Empty until [`Self::start_serving`].
    models: OnceLock<Vec<ServedModel>>,
    /// The metrics of each model, in the order of `models`.
    metrics: Vec<Arc<Metrics>>,
    api_key: Option<String>,
    max_open_requests: usize,
    /// How long a client may stall while it sends a request or reads a reply.
    pub(crate) client_timeout: Duration,
    is_draining: AtomicBool,
    /// Turns true when shutdown stops waiting for the requests that are still open.
    is_aborting: watch::Sender<bool>,
    /// Counts the open requests: each holds a receiver of this channel, on which nothing is sent.
    open_requests: watch::Sender<()>,
}

/// Keeps a request counted as open. [`ModelHost::drain`] waits until every guard is dropped.
pub(crate) struct RequestGuard {
    _receiver: watch::Receiver<()>,
}

impl ModelHost {
    pub(crate) fn new(
        metrics: Vec<Arc<Metrics>>,
        api_key: Option<String>,
        max_open_requests: usize,
        client_timeout: Duration,
    ) -> Self {
        Self {
            models: OnceLock::new(),
            metrics,
            api_key,
            max_open_requests,
            client_timeout,
            is_draining: AtomicBool::new(false),
            is_aborting: watch::Sender::new(false),
            open_requests: watch::Sender::new(()),
        }
    }

    pub(crate) fn start_serving(&self, models: Vec<ServedModel>) {
        self.models.get_or_init(|| models);
    }

    /// Stops taking requests, and waits for the open ones to finish.
    pub(crate) async fn drain(&self) {
        self.is_draining.store(true, Ordering::SeqCst);
        self.open_requests.closed().await;
    }

    /// Tells every open request to end now, because a drain has taken too long.
    pub(crate) fn abort_requests(&self) {
        self.is_aborting.send_replace(true);
    }

    /// Waits for [`Self::abort_requests`], and returns the error that a request should end with.
    pub(crate) async fn wait_for_abort(&self) -> ServiceError {
        self.is_aborting.subscribe().wait_for(|&is_aborting| is_aborting).await.ok();
        ServiceError::Unavailable(SHUTTING_DOWN)
    }

    /// Counts a new request as open, or refuses it if too many are.
    ///
    /// A request that arrives during a drain gets no guard, so the drain does not wait for it. It
    /// fails later, when it looks for its model.
    pub(crate) fn admit_request(&self) -> Result<Option<RequestGuard>, ServiceError> {
        // The request is counted before `is_draining` is read. In the other order, a drain could
        // begin and end between the two steps, and miss the request.
        let guard = RequestGuard { _receiver: self.open_requests.subscribe() };
        if self.open_requests.receiver_count() > self.max_open_requests {
            return Err(ServiceError::Busy);
        }
        if self.is_draining.load(Ordering::SeqCst) {
            return Ok(None);
        }
        Ok(Some(guard))
    }

    pub(crate) fn has_api_key(&self) -> bool {
        self.api_key.is_some()
    }

    /// Checks an `Authorization` header. A server without an API key accepts any header, because
    /// OpenAI's clients always send one.
    pub(crate) fn authorize(&self, header: Option<&[u8]>) -> Result<(), ServiceError> {
        const SCHEME: &[u8] = b"bearer ";
        let Some(key) = &self.api_key else { return Ok(()) };
        match header.and_then(|header| header.split_at_checked(SCHEME.len())) {
            Some((scheme, given))
                if scheme.eq_ignore_ascii_case(SCHEME) && given.ct_eq(key.as_bytes()).into() =>
            {
                Ok(())
            }
            _ => Err(ServiceError::Unauthorized),
        }
    }

    /// The served models, unless the server is still loading them or is shutting down.
    pub(crate) fn models(&self) -> Result<&[ServedModel], ServiceError> {
        if self.is_draining.load(Ordering::SeqCst) {
            return Err(ServiceError::Unavailable(SHUTTING_DOWN));
        }
        Ok(self.models.get().ok_or(ServiceError::Unavailable(LOADING))?)
    }

    /// The memory for requests, which all models share. It is sized when they load.
    pub(crate) fn budget(&self) -> Result<&MemoryBudget, ServiceError> {
        let model = self.models.get().and_then(|models| models.first());
        Ok(&model.ok_or(ServiceError::Unavailable(LOADING))?.instance().budget)
    }

    pub(crate) fn model_named(&self, name: &str) -> Result<&ServedModel, ServiceError> {
        let models = self.models()?;
        models.iter().find(|model| model.instance().name == name).ok_or_else(|| {
            let names: Vec<_> = models.iter().map(|model| &model.instance().name).collect();
            ServiceError::NotFound(format!("this server has the models {names:?}, not {name:?}"))
        })
    }

    /// The model of this name, which must be of kind `M`. Without a name, the first such model.
    pub(crate) fn find_model<M: ModelKind>(
        &self,
        name: Option<&str>,
    ) -> Result<&Arc<M>, ServiceError> {
        let Some(name) = name else {
            let first = self.models()?.iter().find_map(M::from_served);
            return first
                .ok_or_else(|| ServiceError::NotFound(format!("this server has no {}", M::NAME)));
        };
        M::from_served(self.model_named(name)?)
            .ok_or_else(|| ServiceError::invalid("model", format!("{name:?} is not a {}", M::NAME)))
    }

    pub(crate) fn check_health(&self) -> Result<(), ServiceError> {
        if self.models()?.iter().all(|model| model.instance().engine.is_healthy()) {
            Ok(())
        } else {
            Err(ServiceError::Unavailable("an engine has stopped or stalled"))
        }
    }

    /// The body of `/metrics`, in Prometheus's text format. Rendering it never waits for an engine.
    pub(crate) fn render_metrics(&self) -> prometheus::Result<String> {
        for instance in self.models.get().into_iter().flatten().map(ServedModel::instance) {
            instance.metrics.update_gauges(&instance.engine, &instance.budget);
        }
        metrics::render(&self.metrics)
    }
}
