//! The models of a process, and what HTTP and gRPC ask before a request may reach one.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use subtle::ConstantTimeEq;
use tokio::sync::watch;

use super::{Error, Instance, Model};
use crate::metrics::{self, Metrics};

/// A model, by the kind of request that it answers.
pub(crate) enum Served {
    Language(Arc<Model>),
}

impl Served {
    pub(crate) fn instance(&self) -> &Instance {
        match self {
            Self::Language(model) => model,
        }
    }
}

/// The kind of model that a route needs.
pub(crate) trait Kind: Send + Sync + 'static {
    const NAME: &str;

    fn of(served: &Served) -> Option<&Arc<Self>>;
}

impl Kind for Model {
    const NAME: &str = "language model";

    fn of(served: &Served) -> Option<&Arc<Self>> {
        match served {
            Served::Language(model) => Some(model),
        }
    }
}

/// It exists before the models do, to say that they are loading.
pub(crate) struct Host {
    models: OnceLock<Vec<Served>>,
    /// In the order of the models.
    metrics: Vec<Arc<Metrics>>,
    api_key: Option<String>,
    draining: AtomicBool,
    /// Every reply in progress holds a receiver.
    replies: watch::Sender<()>,
}

/// A drain waits until this is dropped.
pub(crate) struct InProgress {
    _receiver: watch::Receiver<()>,
}

impl Host {
    pub(crate) fn new(metrics: Vec<Arc<Metrics>>, api_key: Option<String>) -> Self {
        let (models, draining, replies) = Default::default();
        Self { models, metrics, api_key, draining, replies }
    }

    /// Starts taking requests.
    pub(crate) fn open(&self, models: Vec<Served>) {
        self.models.get_or_init(|| models);
    }

    /// Stops taking requests, and waits for the replies in progress.
    pub(crate) async fn drain(&self) {
        self.draining.store(true, Ordering::SeqCst);
        self.replies.closed().await;
    }

    /// To be called before a model is looked up, so that no request slips past a drain.
    pub(crate) fn begin(&self) -> InProgress {
        InProgress { _receiver: self.replies.subscribe() }
    }

    /// Checks an `Authorization` header. Clients send one even to a server that has no key.
    pub(crate) fn authorize(&self, header: Option<&[u8]>) -> Result<(), Error> {
        const SCHEME: &[u8] = b"bearer ";
        let Some(key) = &self.api_key else { return Ok(()) };
        match header.and_then(|header| header.split_at_checked(SCHEME.len())) {
            Some((scheme, given))
                if scheme.eq_ignore_ascii_case(SCHEME) && given.ct_eq(key.as_bytes()).into() =>
            {
                Ok(())
            }
            _ => Err(Error::Unauthorized),
        }
    }

    pub(crate) fn models(&self) -> Result<&[Served], Error> {
        if self.draining.load(Ordering::SeqCst) {
            return Err(Error::Unavailable("the server is shutting down"));
        }
        Ok(self.models.get().ok_or(Error::Unavailable("the model is loading"))?)
    }

    pub(crate) fn named(&self, name: &str) -> Result<&Served, Error> {
        let models = self.models()?;
        models.iter().find(|model| model.instance().name == name).ok_or_else(|| {
            let names: Vec<_> = models.iter().map(|model| &model.instance().name).collect();
            Error::NotFound(format!("this server has the models {names:?}, not {name:?}"))
        })
    }

    /// The model of this name, or else the first of its kind.
    pub(crate) fn find<M: Kind>(&self, name: Option<&str>) -> Result<&Arc<M>, Error> {
        match name {
            Some(name) => M::of(self.named(name)?)
                .ok_or_else(|| Error::invalid("model", format!("{name:?} is not a {}", M::NAME))),
            None => (self.models()?.iter().find_map(M::of))
                .ok_or_else(|| Error::NotFound(format!("this server has no {}", M::NAME))),
        }
    }

    pub(crate) fn health(&self) -> Result<(), Error> {
        let healthy = self.models()?.iter().all(|model| model.instance().engine.is_healthy());
        healthy.then_some(()).ok_or(Error::Unavailable("an engine has stopped or stalled"))
    }

    /// The text of a scrape. It never waits for an engine.
    pub(crate) fn scrape(&self) -> prometheus::Result<String> {
        for instance in self.models.get().into_iter().flatten().map(Served::instance) {
            instance.metrics.refresh(&instance.engine);
        }
        metrics::render(&self.metrics)
    }
}
