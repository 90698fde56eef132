//! Everything that a checkpoint is opened from.

use std::path::Path;

use super::tensors::Tensors;
use super::{GyreJson, LatentDescription, LatentPreset, ModelSource, training_run};
use crate::error::Result;

/// A model's files, with the `gyre.json` that applies to them. The weights may be yet to come.
#[derive(Clone, Debug)]
pub struct ModelParts {
    source: ModelSource,
    gyre_json: GyreJson,
    latent: Option<LatentDescription>,
}

impl ModelParts {
    /// Reads the model's `gyre.json`, unless `model_config` takes its place. `preset` describes a
    /// published latent model that the user has asked for by name.
    pub fn read(
        source: ModelSource,
        model_config: Option<&GyreJson>,
        preset: Option<LatentPreset>,
    ) -> Result<Self> {
        source.require_folder()?;
        let gyre_json = match model_config {
            Some(model_config) => model_config.clone(),
            None => GyreJson::read_own(&source)?,
        };
        let latent = LatentDescription::read(&source, &gyre_json, preset)?;
        Ok(Self { source, gyre_json, latent })
    }

    /// The parts of the model on disk at `path`: a folder, or a solver's file of weights.
    pub(crate) fn on_disk(path: &Path, model_config: Option<&Path>) -> Result<Self> {
        let source = if training_run::is_weights_name(path) && path.exists() && !path.is_dir() {
            ModelSource::single_file(path)
        } else {
            ModelSource::folder(path)
        };
        // A wrong model is reported ahead of a wrong `model_config`.
        source.require_folder()?;
        let model_config = model_config.map(GyreJson::read_override).transpose()?;
        Self::read(source, model_config.as_ref(), None)
    }

    /// The model's own files, as opposed to those of a base model.
    pub fn source(&self) -> &ModelSource {
        &self.source
    }

    /// Where a latent model's weights and base model are. Other models have no such description.
    pub fn latent(&self) -> Option<&LatentDescription> {
        self.latent.as_ref()
    }

    /// Says where a latent model's base model has been downloaded to.
    pub fn set_base_source(&mut self, base: ModelSource) {
        if let Some(latent) = &mut self.latent {
            latent.set_base_source(base);
        }
    }

    /// The same parts, to be opened before the weights are downloaded. That makes a difference
    /// only to a latent model, for which missing weights are otherwise an error.
    pub fn before_download(&self) -> Self {
        Self { latent: self.latent.clone().map(LatentDescription::before_download), ..self.clone() }
    }

    pub(crate) fn gyre_json(&self) -> &GyreJson {
        &self.gyre_json
    }

    /// The source of `config.json`, which for a latent fine-tune may be its base model.
    pub(crate) fn backbone(&self) -> Result<&ModelSource> {
        self.latent.as_ref().map_or(Ok(&self.source), LatentDescription::backbone)
    }

    /// Reads the headers of the model's own weights, without those of a base model.
    pub(crate) fn tensors(&self) -> Result<Tensors> {
        match &self.latent {
            Some(latent) => latent.tensors(),
            None => Tensors::open(&self.source),
        }
    }
}
