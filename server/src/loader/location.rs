//! Deciding what a model's name refers to: a folder, a built-in model, a file, or the hub.

use std::path::Path;

use anyhow::{Result, ensure};
use gyre_models::{LatentPreset, ModelSource, training_run};

use crate::demos;
use crate::hub::{HubModel, Purpose};

/// Where a model's files are.
pub(super) struct ModelLocation {
    pub(super) source: ModelSource,
    /// Set if the name is that of a published latent model, whose files do not describe it.
    pub(super) latent_preset: Option<LatentPreset>,
    /// Set if `source` is a snapshot in the hub's cache, which downloads fill.
    pub(super) hub: Option<HubModel>,
}

impl ModelLocation {
    /// Something on disk or built in goes before a model of the same name on the hub. For a hub
    /// model, this fetches the configuration files.
    pub(super) fn find(name: &str, revision: Option<&str>, purpose: Purpose) -> Result<Self> {
        let local = |kind: &str, source: ModelSource| {
            ensure!(revision.is_none(), "--revision is for hub models, but {name} is {kind}");
            Ok(Self { source, latent_preset: None, hub: None })
        };
        let path = Path::new(name);
        if path.is_dir() {
            return local("a folder", ModelSource::folder(path));
        }
        if let Some(source) = demos::find(name) {
            return local("built in", source);
        }
        if path.is_file() {
            if let Some(preset) = LatentPreset::of_file(path) {
                let folder = local("a file", ModelSource::folder(path.with_file_name(".")))?;
                return Ok(Self { latent_preset: Some(preset), ..folder });
            }
            if training_run::is_weights_name(path) {
                return local("a file", ModelSource::single_file(path));
            }
        }
        let is_gguf = path.extension().is_some_and(|extension| extension == "gguf");
        ensure!(!is_gguf, "{name}: GGUF files are not supported; give a folder with a config.json");
        ensure!(!path.exists(), "{name} is a file; give the folder that holds config.json");
        Self::on_hub(name, revision, purpose)
    }

    /// A model on the hub, even if the working directory holds something of that name.
    pub(super) fn on_hub(name: &str, revision: Option<&str>, purpose: Purpose) -> Result<Self> {
        let hub = HubModel::find(name, revision, purpose)?;
        Ok(Self { source: hub.source(), latent_preset: hub.latent_preset(), hub: Some(hub) })
    }

    /// Runs a step of a download. A local model has all its files already, and skips the step.
    pub(super) fn if_on_hub(&self, step: impl FnOnce(&HubModel) -> Result<()>) -> Result<()> {
        self.hub.as_ref().map_or(Ok(()), step)
    }
}
