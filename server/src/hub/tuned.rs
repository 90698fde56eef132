//! A latent model, whose parts may be in two places: its own, and its base model's.

use std::path::Path;

use anyhow::{Context, Result};
use gyre_engine::Checkpoint;
use gyre_models::Description;

use super::{CONFIG, Purpose, Source, is_plain_path};

pub(crate) struct Tuned<'a> {
    own: &'a Source,
    /// Unless that is a folder which the description has found.
    base: Option<Source>,
    description: Description,
}

impl<'a> Tuned<'a> {
    /// If the model is described as latent, fetches the configuration of all its parts.
    pub(crate) fn find(own: &'a Source, model_config: Option<&Path>) -> Result<Option<Self>> {
        let describe = || Description::read(&own.folder, model_config, own.preset);
        if own.file.is_some() {
            return Ok(None);
        }
        if !describe()?.is_latent() {
            return own.require(CONFIG).map(|()| None);
        }
        for name in Description::COMPANIONS {
            own.fetch(name)?;
        }
        let mut description = describe()?;
        let wanted = description.base_model().filter(|_| description.base().is_none());
        // Whether the base model's weights are needed is not known yet, so any cached copy may do.
        let purpose = if own.purpose == Purpose::Load { Purpose::Describe } else { own.purpose };
        let base = wanted.map(|name| Source::on_hub(purpose, name, None)).transpose();
        let base = base.context("cannot find the base model that `latent.base_model` names")?;
        base.iter().for_each(|base| description.set_base(&base.folder));
        Ok(Some(Self { own, base, description }))
    }

    /// The model, without waiting for weights from the hub.
    pub(crate) fn outline(&mut self) -> Result<Checkpoint> {
        let is_local = self.base.iter().chain([self.own]).all(|source| source.repo.is_none());
        Ok(if is_local { self.description.open() } else { self.description.outline() }?)
    }

    /// Returns the tokenizer's folder: the model's own if it has one, or else the base model's.
    pub(crate) fn fetch_tokenizer(&self) -> Result<&Path> {
        self.own.fetch_tokenizer()?;
        let own = self.own.folder();
        if self.own.has_tokenizer() {
            return Ok(own);
        }
        self.base.iter().try_for_each(Source::fetch_tokenizer)?;
        Ok(self.description.base().unwrap_or(own))
    }

    /// The base model's weights are fetched only if the checkpoint does not replace them.
    pub(crate) fn fetch_weights(&self) -> Result<Checkpoint> {
        let description = &self.description;
        match description.checkpoint() {
            Some(name) if is_plain_path(name) && !description.has_checkpoint() => {
                self.own.require(name)?;
            }
            Some(_) => {}
            None => self.own.fetch_weights()?,
        }
        let base = self.base.as_ref().or(description.base().is_none().then_some(self.own));
        if let (Some(base), true) = (base, description.is_adapter()?) {
            base.fetch_weights().context("the checkpoint needs its base model")?;
        }
        let checkpoint = description.open()?;
        self.base.iter().try_for_each(Source::make_current_as_lender)?;
        self.own.make_current()?;
        Ok(checkpoint)
    }
}
