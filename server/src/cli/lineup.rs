//! The models that `gyre serve` is given, each with its own share of the flags.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value};

use super::load::{Command, EngineArgs, log_fallback, start, warn_if_slow};
use super::model_args::ModelArgs;
use crate::demos;
use crate::metrics::Metrics;
use crate::service::{Limits, Query, Served};

#[derive(clap::Args)]
#[command(next_help_heading = "Models (with several, repeat a flag for each; \"\" is its default)")]
pub(super) struct LineupArgs {
    /// Checkpoints' folders, their ids on the Hugging Face hub, or the names of built-in models
    #[arg(env = "GYRE_MODEL", value_name = "MODEL", help_heading = None::<&str>)]
    #[arg(default_values = demos::NAMES)]
    models: Vec<String>,

    /// The model's name in the API [default: MODEL]
    #[arg(long, env = "GYRE_SERVED_MODEL_NAME", value_name = "NAME")]
    served_model_name: Vec<String>,

    /// The branch, tag or commit of a hub model [default: main]
    #[arg(long, env = "GYRE_REVISION")]
    revision: Vec<String>,

    /// A file to read in place of the checkpoint's gyre.json
    #[arg(long, env = "GYRE_MODEL_CONFIG", value_name = "FILE")]
    model_config: Vec<String>,

    /// A Jinja chat template, or a file that holds one, in place of the checkpoint's
    #[arg(long, env = "GYRE_CHAT_TEMPLATE", value_name = "FILE")]
    chat_template: Vec<String>,

    /// Variables of the chat template, such as {"enable_thinking": false}; a request's
    /// reasoning_effort and chat_template_kwargs override them
    #[arg(long, env = "GYRE_DEFAULT_CHAT_TEMPLATE_KWARGS", value_name = "JSON")]
    default_chat_template_kwargs: Vec<String>,
}

/// A model to serve, before anything of it has been read.
pub(super) struct Entry {
    model: ModelArgs,
    chat_template: Option<String>,
    default_template_kwargs: Map<String, Value>,
    pub(super) metrics: Arc<Metrics>,
}

impl LineupArgs {
    pub(super) fn entries(&self) -> Result<Vec<Entry>> {
        let (count, mut entries) = (self.models.len(), Vec::<Entry>::new());
        for (index, model) in self.models.iter().enumerate() {
            let own = |flag: &str, values: &[String]| {
                ensure!(
                    values.is_empty() || values.len() == count,
                    "give --{flag} once for each of the {count} models, or not at all"
                );
                Ok(values.get(index).filter(|value| !value.is_empty()).cloned())
            };
            let name = own("served-model-name", &self.served_model_name)?.unwrap_or(model.clone());
            ensure!(
                entries.iter().all(|entry| entry.metrics.model_name != name),
                "two models are named {name:?}; tell them apart with --served-model-name"
            );
            let kwargs = own("default-chat-template-kwargs", &self.default_chat_template_kwargs)?;
            let default_template_kwargs =
                serde_json::from_str(kwargs.as_deref().unwrap_or("{}"))
                    .context("--default-chat-template-kwargs takes a JSON object")?;
            entries.push(Entry {
                model: ModelArgs {
                    model: model.clone(),
                    revision: own("revision", &self.revision)?,
                    model_config: own("model-config", &self.model_config)?.map(PathBuf::from),
                },
                chat_template: own("chat-template", &self.chat_template)?,
                default_template_kwargs,
                metrics: Arc::new(Metrics::new(&name)?),
            });
        }
        Ok(entries)
    }
}

/// Every checkpoint is opened before any is loaded: their weights decide what memory is left.
pub(super) fn load(entries: &[Entry], engine: &EngineArgs, limits: Limits) -> Result<Vec<Served>> {
    let options = engine.options()?;
    let (mut checkpoints, mut frontends) = (Vec::new(), Vec::new());
    for Entry { model, chat_template, default_template_kwargs, metrics } in entries {
        let (checkpoint, mut frontend) = model.fetch(chat_template.as_deref())?;
        match &mut frontend {
            Some(frontend) => frontend.default_template_kwargs.clone_from(default_template_kwargs),
            None => ensure!(
                default_template_kwargs.is_empty(),
                "--default-chat-template-kwargs: {} only solves puzzles",
                model.model
            ),
        }
        checkpoints.push((model.model.clone(), checkpoint, metrics.clone()));
        frontends.push(frontend);
    }
    let instances = start(checkpoints, &options, limits)?;
    let mut models = Vec::new();
    for ((instance, watcher), frontend) in instances.into_iter().zip(frontends) {
        models.push((Served::new(instance, frontend)?, watcher));
    }
    for (served, watcher) in &models {
        log_fallback(served.instance());
        if let Served::Language(model) = served {
            warn_if_slow(model, watcher, &Query::default(), Command::Serve);
        }
    }
    Ok(models.into_iter().map(|(served, _)| served).collect())
}
