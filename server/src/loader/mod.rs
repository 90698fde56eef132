//! From a model's name to a loaded model.
//!
//! `location` decides what the name refers to, and `fetch` gathers the model's files and opens its
//! checkpoint. This file then starts an engine for each model. The other modules report on the
//! result: the memory that it takes, and whether its replies will be slow.

mod fetch;
mod location;
mod memory_plan;
mod observer;
mod reply_time;
mod slow_reply;
mod startup_log;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use gyre_engine::{Checkpoint, Engine, Options};
use gyre_kernels::Cuda;
use serde_json::{Map, Value};

use self::fetch::FetchedModel;
pub(crate) use self::fetch::{FoundModel, ModelSpec};
pub(crate) use self::memory_plan::BudgetSettings;
use self::memory_plan::plan_memory;
pub(crate) use self::observer::EngineObserver;
pub(crate) use self::slow_reply::{Command, warn_if_slow};
pub(crate) use self::startup_log::{log_budget, log_memory};
use crate::budget::MemoryBudget;
use crate::hub::Purpose;
use crate::metrics::Metrics;
use crate::service::{GenerationRequest, ModelInstance, RequestLimits, ServedModel};
use crate::text::TemplateArgument;

/// A model to load and serve, before any of its own files has been read.
pub(crate) struct ServedSpec {
    pub(crate) model: ModelSpec,
    /// The operator's chat template, which replaces the model's own.
    pub(crate) chat_template: Option<TemplateArgument>,
    /// The operator's values for variables of the chat template, which a request may override.
    pub(crate) default_template_kwargs: Map<String, Value>,
    /// The model's metrics, which also hold its name in the API.
    pub(crate) metrics: Arc<Metrics>,
}

/// A model that is ready for requests, and the observer of its engine.
pub(crate) struct LoadedModel {
    pub(crate) served: ServedModel,
    pub(crate) observer: Arc<EngineObserver>,
}

/// Loads the models of `gyre serve`. The cache sizes in `options` are for all of them together.
pub(crate) fn load_for_server(
    specs: &[ServedSpec],
    options: &Options,
    limits: RequestLimits,
    budget: BudgetSettings,
) -> Result<Vec<ServedModel>> {
    let models = load_all(specs, options, limits, Some(budget))?;
    for LoadedModel { served, observer } in &models {
        log_cpu_fallback(served.instance());
        if let ServedModel::Language(model) = served {
            warn_if_slow(model, observer, &GenerationRequest::default(), Command::Serve);
        }
    }
    Ok(models.into_iter().map(|model| model.served).collect())
}

/// Loads the one model of a command such as `gyre run`, whose requests have no limits.
pub(crate) fn load_for_terminal(spec: ServedSpec, options: &Options) -> Result<LoadedModel> {
    let model = load_all(&[spec], options, RequestLimits::NONE, None)?.remove(0);
    // In a terminal, a machine that has no GPU at all need not hear so each time.
    if Cuda::find_driver().is_ok() {
        log_cpu_fallback(model.served.instance());
    }
    Ok(model)
}

fn load_all(
    specs: &[ServedSpec],
    options: &Options,
    limits: RequestLimits,
    budget: Option<BudgetSettings>,
) -> Result<Vec<LoadedModel>> {
    // Every checkpoint is opened before any is loaded, since all their weights together decide how
    // much memory is left for KV caches.
    let mut engine_loads = Vec::new();
    let mut pending = Vec::new();
    for spec in specs {
        let FetchedModel { checkpoint, frontend } = fetch(spec)?;
        let observer = Arc::new(EngineObserver::new(spec.metrics.clone()));
        let mut own_options = share_of(options, specs.len(), &checkpoint);
        own_options.observer = Some(observer.clone());
        engine_loads.push((checkpoint, own_options));
        pending.push((spec, frontend, observer));
    }
    let (engine_loads, budget) = match budget {
        Some(settings) => plan_memory(engine_loads, settings)?,
        None => (engine_loads, MemoryBudget::unlimited()),
    };

    let mut models = Vec::new();
    for (engine, (spec, frontend, observer)) in Engine::load_all(engine_loads).zip(pending) {
        observer.clear_loading_bar();
        let given_name = spec.model.name.clone();
        let engine = if specs.len() > 1 { engine.context(given_name.clone())? } else { engine? };
        if options.preset.is_some() && engine.capacity().preset.is_none() {
            let name = spec.metrics.model_name.escape_debug();
            tracing::info!("--preset changes nothing on {name}: it has no published fast settings");
        }
        let instance = ModelInstance::new(given_name, engine, spec.metrics.clone(), limits)
            .with_budget(budget.clone());
        models.push(LoadedModel { served: ServedModel::new(instance, frontend)?, observer });
    }
    Ok(models)
}

fn fetch(spec: &ServedSpec) -> Result<FetchedModel> {
    let found = FoundModel::find(&spec.model, Purpose::Load)?;
    let mut fetched = found.fetch(spec.chat_template.as_ref())?;
    match &mut fetched.frontend {
        Some(frontend) => {
            frontend.default_template_kwargs.clone_from(&spec.default_template_kwargs);
        }
        None => ensure!(
            spec.default_template_kwargs.is_empty(),
            "--default-chat-template-kwargs: {} only solves puzzles",
            spec.model.name
        ),
    }
    Ok(fetched)
}

/// The options for one of `num_models` models, which share the cache sizes equally.
fn share_of(options: &Options, num_models: usize, checkpoint: &Checkpoint) -> Options {
    let mut share = options.clone();
    share.kv_cache_size = options.kv_cache_size.map(|size| size / num_models as u64);
    share.prefix_cache_size = options.prefix_cache_size.map(|size| size / num_models as u64);
    // With several models, one `--max-model-len` is a cap, which a short context need not reach.
    if num_models > 1 {
        share.max_model_len = options.max_model_len.map(|len| len.min(checkpoint.info().context));
    }
    share
}

fn log_cpu_fallback(ModelInstance { name, engine, .. }: &ModelInstance) {
    if let Some(reason) = &engine.capacity().fallback {
        tracing::info!("{} is using the CPU, because {reason}", name.escape_debug());
    }
}
