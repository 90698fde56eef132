//! Fetching and opening a model in stages: configuration, tokenizer, weights. The weights come
//! last, so that every cheaper mistake shows before their download.

use anyhow::{Context, Result, ensure};
use gyre_engine::Checkpoint;
use gyre_models::{CheckpointLoader, GyreJson, LatentDescription, ModelParts, ModelSource};

use super::location::ModelLocation;
use crate::hub::{HubModel, Purpose, solvers};
use crate::service::TextAssets;
use crate::text::TemplateArgument;

/// A model as the operator has named it.
pub(crate) struct ModelSpec {
    /// A folder, a file of weights, the name of a built-in model, or an id on the hub.
    pub(crate) name: String,
    /// The branch, tag or commit of a hub model.
    pub(crate) revision: Option<String>,
    /// The contents of `--model-config`, which take the place of the model's `gyre.json`.
    pub(crate) model_config: Option<GyreJson>,
}

/// A model whose configuration files are at hand. Its tokenizer and weights may be yet to come.
pub(crate) struct FoundModel {
    name: String,
    location: ModelLocation,
    /// A latent fine-tune's base model, if that comes from the hub and not from a folder.
    hub_base: Option<ModelLocation>,
    parts: ModelParts,
}

/// A model whose files are all at hand, ready to be loaded onto a device.
pub(crate) struct FetchedModel {
    pub(super) checkpoint: Checkpoint,
    /// The tokenizer and chat template. A model that only solves puzzles has neither.
    pub(super) frontend: Option<TextAssets>,
}

impl FoundModel {
    /// Finds the model, and fetches its configuration files and those of its base model.
    pub(crate) fn find(spec: &ModelSpec, purpose: Purpose) -> Result<Self> {
        let model_config = spec.model_config.as_ref();
        let full_name = solvers::with_chosen_file(&spec.name, model_config);
        let location = ModelLocation::find(&full_name, spec.revision.as_deref(), purpose)?;
        let read_parts =
            || ModelParts::read(location.source.clone(), model_config, location.latent_preset);
        let mut parts = read_parts()?;
        if let Some(hub) = &location.hub {
            if latent_fine_tune(&parts).is_some() {
                hub.fetch_latent_settings()?;
                parts = read_parts()?;
            } else {
                hub.require_config()?;
            }
        }
        let hub_base = find_base_on_hub(&parts, purpose)?;
        if let Some(base) = &hub_base {
            parts.set_base_source(base.source.clone());
        }
        Ok(Self { name: spec.name.clone(), location, hub_base, parts })
    }

    /// The model's own files, as opposed to those of a base model.
    pub(crate) fn source(&self) -> &ModelSource {
        self.parts.source()
    }

    /// Opens the checkpoint for its shape and defaults, without downloading any weights.
    pub(crate) fn describe(&self) -> Result<Checkpoint> {
        if self.location.hub.is_none() && self.hub_base.is_none() {
            return self.open();
        }
        Ok(CheckpointLoader::open(&self.parts.before_download())?)
    }

    /// Fetches all that serving the model needs. `chat_template` replaces the model's own.
    pub(crate) fn fetch(&self, chat_template: Option<&TemplateArgument>) -> Result<FetchedModel> {
        let described = self.describe()?;
        let frontend = match latent_fine_tune(&self.parts) {
            Some(latent) => {
                Some(TextAssets::read(self.fetch_latent_tokenizer(latent)?, chat_template)?)
            }
            None => self.fetch_frontend(described, chat_template)?,
        };
        Ok(FetchedModel { checkpoint: self.fetch_weights()?, frontend })
    }

    /// Fetches the model's own tokenizer files, if it has any.
    pub(crate) fn fetch_tokenizer(&self) -> Result<()> {
        self.location.if_on_hub(HubModel::fetch_tokenizer)
    }

    /// Fetches the weights and opens the checkpoint. Only then do the fetched commits become the
    /// ones that are used offline.
    pub(crate) fn fetch_weights(&self) -> Result<Checkpoint> {
        match latent_fine_tune(&self.parts) {
            Some(latent) => self.fetch_latent_weights(latent)?,
            None => self.location.if_on_hub(HubModel::fetch_weights)?,
        }
        let checkpoint = self.open()?;
        if let Some(base) = &self.hub_base {
            base.if_on_hub(HubModel::make_current_as_dependency)?;
        }
        self.location.if_on_hub(HubModel::make_current)?;
        Ok(checkpoint)
    }

    fn open(&self) -> Result<Checkpoint> {
        Ok(CheckpointLoader::open(&self.parts)?)
    }

    /// Fetches and reads the tokenizer and chat template, unless the model only solves puzzles.
    fn fetch_frontend(
        &self,
        described: Checkpoint,
        chat_template: Option<&TemplateArgument>,
    ) -> Result<Option<TextAssets>> {
        let info = described.info();
        if info.solver.is_none() {
            self.fetch_tokenizer()?;
        }
        let has_tokenizer = self.source().has_tokenizer();
        if info.solver.is_some() || (info.puzzle.is_some() && !has_tokenizer) {
            ensure!(chat_template.is_none(), "--chat-template: {} only solves puzzles", self.name);
            return Ok(None);
        }
        let frontend = match CheckpointLoader(described).tokenizer_repo() {
            Some(repo) if !has_tokenizer => borrow_frontend(repo, chat_template)?,
            _ => TextAssets::read(self.source(), chat_template)?,
        };
        Ok(Some(frontend))
    }

    /// Returns the files of the fine-tune's own tokenizer if it has one, or else its base model's.
    fn fetch_latent_tokenizer<'a>(
        &'a self,
        latent: &'a LatentDescription,
    ) -> Result<&'a ModelSource> {
        self.fetch_tokenizer()?;
        if self.source().has_tokenizer() {
            return Ok(self.source());
        }
        if let Some(base) = &self.hub_base {
            base.if_on_hub(HubModel::fetch_tokenizer)?;
        }
        Ok(latent.base_source().unwrap_or(self.source()))
    }

    /// Fetches the fine-tuned weights, and then the base model's if the former are only an adapter.
    fn fetch_latent_weights(&self, latent: &LatentDescription) -> Result<()> {
        match latent.checkpoint_name() {
            Some(_) if latent.has_checkpoint() => {}
            Some(name) => self.location.if_on_hub(|hub| hub.fetch_named_weights(name))?,
            None => self.location.if_on_hub(HubModel::fetch_weights)?,
        }
        if !latent.is_adapter()? {
            return Ok(());
        }
        let base = match (&self.hub_base, latent.base_source()) {
            (Some(base), _) => base,
            (None, Some(_local_folder)) => return Ok(()),
            // With no base model named, its weights must be beside the adapter.
            (None, None) => &self.location,
        };
        base.if_on_hub(HubModel::fetch_weights).context("the checkpoint needs its base model")
    }
}

/// The description of a latent fine-tune, whose parts are fetched one by one. A model that is
/// named by a solver's file of weights is never fetched in that way.
fn latent_fine_tune(parts: &ModelParts) -> Option<&LatentDescription> {
    parts.latent().filter(|_| parts.source().weights_file().is_none())
}

/// Finds the base model of a latent fine-tune on the hub, unless it has none or that is a folder.
fn find_base_on_hub(parts: &ModelParts, purpose: Purpose) -> Result<Option<ModelLocation>> {
    let unresolved = latent_fine_tune(parts).filter(|latent| latent.base_source().is_none());
    let Some(name) = unresolved.and_then(LatentDescription::base_model) else { return Ok(None) };
    // Whether the base model's weights are needed is not known yet, so any cached copy may do.
    let purpose = if purpose == Purpose::Load { Purpose::Describe } else { purpose };
    let base = ModelLocation::on_hub(name, None, purpose);
    base.map(Some).context("cannot find the base model that `latent.base_model` names")
}

/// Fetches and reads the tokenizer of the hub model `repo`, for a checkpoint that was trained with
/// that tokenizer and published without one.
fn borrow_frontend(repo: &str, chat_template: Option<&TemplateArgument>) -> Result<TextAssets> {
    let fetch = || -> Result<ModelLocation> {
        let location = ModelLocation::find(repo, None, Purpose::Describe)?;
        location.if_on_hub(HubModel::fetch_tokenizer)?;
        Ok(location)
    };
    let location = fetch().context("the checkpoint has no tokenizer, and needs its authors'")?;
    tracing::info!("using the tokenizer of {repo}, because the checkpoint has none");
    let frontend = TextAssets::read(&location.source, chat_template)?;
    location.if_on_hub(HubModel::make_current_as_dependency)?;
    Ok(frontend)
}
