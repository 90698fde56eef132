//! The models that `gyre serve` is given, each with its own share of the flags.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::load::EngineArgs;
use super::model_args::ModelArgs;
use crate::demos;
use crate::metrics::Metrics;
use crate::service::{Limits, Served};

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
}

/// A model to serve, before anything of it has been read.
pub(super) struct Entry {
    model: ModelArgs,
    chat_template: Option<String>,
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
            entries.push(Entry {
                model: ModelArgs {
                    model: model.clone(),
                    revision: own("revision", &self.revision)?,
                    model_config: own("model-config", &self.model_config)?.map(PathBuf::from),
                },
                chat_template: own("chat-template", &self.chat_template)?,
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
    for Entry { model, chat_template, metrics } in entries {
        let (checkpoint, frontend) = model.fetch(chat_template.as_deref())?;
        checkpoints.push((model.model.clone(), checkpoint, metrics.clone()));
        frontends.push(frontend);
    }
    let models = super::load::start(checkpoints, &options, limits)?.into_iter().zip(frontends);
    let models = models.map(|(instance, frontend)| Served::new(instance, frontend));
    let models = models.collect::<Result<Vec<_>>>()?;
    models.iter().map(Served::instance).for_each(super::load::log_fallback);
    Ok(models)
}
