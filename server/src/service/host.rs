//! The models of a process, and what HTTP and gRPC ask before a request may reach one.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context;
use subtle::ConstantTimeEq;
use tokio::sync::watch;

use super::{LanguageModel, ModelInstance, PuzzleSolver, ServiceError, TextAssets};
use crate::metrics::{self, Metrics};

const SHUTTING_DOWN: &str = "the server is shutting down";

/// A model, by the kind of request that it answers.
pub(crate) enum ServedModel {
    Language(Arc<LanguageModel>),
    Solver(Arc<PuzzleSolver>),
}

impl ServedModel {
    /// A model without a text side must solve puzzles.
    pub(crate) fn new(
        instance: ModelInstance,
        frontend: Option<TextAssets>,
    ) -> anyhow::Result<Self> {
        let instance = Arc::new(instance);
        Ok(match frontend {
            Some(frontend) => Self::Language(LanguageModel::new(instance, frontend)?.into()),
            None => {
                Self::Solver(PuzzleSolver::new(&instance).context("the model has no tokenizer")?)
            }
        })
    }

    pub(crate) fn instance(&self) -> &ModelInstance {
        match self {
            Self::Language(model) => model,
            Self::Solver(solver) => solver,
        }
    }
}

/// The kind of model that a route needs.
pub(crate) trait ModelKind: Send + Sync + 'static {
    const NAME: &str;

    fn from_served(served: &ServedModel) -> Option<&Arc<Self>>;
}

impl ModelKind for LanguageModel {
    const NAME: &str = "language model";

    fn from_served(served: &ServedModel) -> Option<&Arc<Self>> {
        match served {
            ServedModel::Language(model) => Some(model),
            ServedModel::Solver(_) => None,
        }
    }
}

impl ModelKind for PuzzleSolver {
    const NAME: &str = "puzzle solver";

    fn from_served(served: &ServedModel) -> Option<&Arc<Self>> {
        match served {
            ServedModel::Language(model) => model.solver.as_ref(),
            ServedModel::Solver(solver) => Some(solver),
        }
    }
}

/// It exists before the models do, to say that they are loading.
pub(crate) struct ModelHost {
    models: OnceLock<Vec<ServedModel>>,
    /// In the order of the models.
    metrics: Vec<Arc<Metrics>>,
    api_key: Option<String>,
    max_open: usize,
    /// How long a client may leave a request or a reply where it is.
    pub(crate) client_timeout: Duration,
    draining: AtomicBool,
    overdue: watch::Sender<bool>,
    /// Every request in progress holds a receiver.
    requests: watch::Sender<()>,
}

/// A drain waits until this is dropped.
pub(crate) struct RequestGuard {
    _receiver: watch::Receiver<()>,
}

impl ModelHost {
    pub(crate) fn new(
        metrics: Vec<Arc<Metrics>>,
        api_key: Option<String>,
        max_open: usize,
        client_timeout: Duration,
    ) -> Self {
        let (models, draining, overdue, requests) = Default::default();
        Self { models, metrics, api_key, max_open, client_timeout, draining, overdue, requests }
    }

    /// Starts taking requests.
    pub(crate) fn start_serving(&self, models: Vec<ServedModel>) {
        self.models.get_or_init(|| models);
    }

    /// Stops taking requests, and waits for those in progress.
    pub(crate) async fn drain(&self) {
        self.draining.store(true, Ordering::SeqCst);
        self.requests.closed().await;
    }

    /// Ends the requests that a drain has waited for long enough.
    pub(crate) fn abort_requests(&self) {
        self.overdue.send_replace(true);
    }

    /// Resolves when requests are cut off.
    pub(crate) async fn wait_for_abort(&self) -> ServiceError {
        self.overdue.subscribe().wait_for(|&overdue| overdue).await.ok();
        ServiceError::Unavailable(SHUTTING_DOWN)
    }

    /// Counts a request in. One that comes during a drain will find no model, and is not waited for.
    pub(crate) fn admit_request(&self) -> Result<Option<RequestGuard>, ServiceError> {
        // Before the flag is read, so that no request slips past a drain.
        let request = RequestGuard { _receiver: self.requests.subscribe() };
        if self.requests.receiver_count() > self.max_open {
            return Err(ServiceError::Busy);
        }
        Ok(Some(request).filter(|_| !self.draining.load(Ordering::SeqCst)))
    }

    pub(crate) fn has_api_key(&self) -> bool {
        self.api_key.is_some()
    }

    /// Checks an `Authorization` header. Clients send one even to a server that has no key.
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

    pub(crate) fn models(&self) -> Result<&[ServedModel], ServiceError> {
        if self.draining.load(Ordering::SeqCst) {
            return Err(ServiceError::Unavailable(SHUTTING_DOWN));
        }
        Ok(self.models.get().ok_or(ServiceError::Unavailable("the model is loading"))?)
    }

    pub(crate) fn model_named(&self, name: &str) -> Result<&ServedModel, ServiceError> {
        let models = self.models()?;
        models.iter().find(|model| model.instance().name == name).ok_or_else(|| {
            let names: Vec<_> = models.iter().map(|model| &model.instance().name).collect();
            ServiceError::NotFound(format!("this server has the models {names:?}, not {name:?}"))
        })
    }

    /// The model of this name, or else the first of its kind.
    pub(crate) fn find_model<M: ModelKind>(
        &self,
        name: Option<&str>,
    ) -> Result<&Arc<M>, ServiceError> {
        match name {
            Some(name) => M::from_served(self.model_named(name)?).ok_or_else(|| {
                ServiceError::invalid("model", format!("{name:?} is not a {}", M::NAME))
            }),
            None => (self.models()?.iter().find_map(M::from_served))
                .ok_or_else(|| ServiceError::NotFound(format!("this server has no {}", M::NAME))),
        }
    }

    pub(crate) fn check_health(&self) -> Result<(), ServiceError> {
        let healthy = self.models()?.iter().all(|model| model.instance().engine.is_healthy());
        healthy.then_some(()).ok_or(ServiceError::Unavailable("an engine has stopped or stalled"))
    }

    /// The text of a scrape. It never waits for an engine.
    pub(crate) fn render_metrics(&self) -> prometheus::Result<String> {
        for instance in self.models.get().into_iter().flatten().map(ServedModel::instance) {
            instance.metrics.update_gauges(&instance.engine);
        }
        metrics::render(&self.metrics)
    }
}
