//! Downloading models from the Hugging Face hub, into the cache that its own tools use.
//!
//! [`HubModel`] knows which files a model needs, and `repo` gets them for one commit. Below that,
//! `client` speaks HTTP, `download` finishes and checks a file, and `cache` lays it out on disk.

mod cache;
mod checksum;
mod client;
mod download;
mod environment;
mod repo;
mod retry;
pub(crate) mod solvers;
mod weights;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use gyre_models::training_run::{self, PublishedSolver};
use gyre_models::{GyreJson, LatentDescription, LatentPreset, ModelParts, ModelSource};
use serde_json::Value;

use self::repo::{CachedCopy, RepoSnapshot};

const CONFIG: &str = "config.json";

/// What a command wants of a model. That decides whether the cache can stand in for the hub.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// To read the model's configuration or its tokenizer.
    Describe,
    /// To load the model's weights.
    Load,
    /// To bring the cache up to date.
    Update,
}

/// A model on the hub. Its snapshot in the cache fills as its parts are asked for.
pub(crate) struct HubModel {
    repo: RepoSnapshot,
    latent_preset: Option<LatentPreset>,
    /// Set for a recursive solver, which is one file of its repository.
    solver: Option<PublishedSolver>,
}

impl HubModel {
    /// Finds the model `OWNER/NAME` or `OWNER/NAME/FILE`, and fetches its configuration files.
    pub(crate) fn find(name: &str, revision: Option<&str>, purpose: Purpose) -> Result<Self> {
        let latent_preset = LatentPreset::named(name);
        let solver = solvers::find(name)?;
        let id = match (solver, latent_preset) {
            (Some(solver), _) => solver.repo,
            (None, Some(preset)) => preset.repo,
            (None, None) => name,
        };
        ensure!(id.split('/').count() <= 2 && is_plain_path(id), "{name}: no such folder");
        let revision = revision.unwrap_or("main");
        ensure!(is_plain_path(revision), "{revision:?} is not a revision");

        let rate_cached_copy = |snapshot: &Path| match purpose {
            Purpose::Update => CachedCopy::Unwanted,
            Purpose::Load if !has_weights(snapshot, latent_preset, solver) => {
                CachedCopy::LastResort
            }
            Purpose::Load | Purpose::Describe => CachedCopy::Sufficient,
        };
        let probe_files = probe_files(latent_preset, solver);
        let repo = RepoSnapshot::open(id, revision, &probe_files, rate_cached_copy);
        let model = Self { repo: repo.with_context(|| id.to_owned())?, latent_preset, solver };
        model.fetch_configuration()?;
        Ok(model)
    }

    /// The file that makes the snapshot a model comes last, so that an interrupted download never
    /// leaves a model that loads without its settings.
    fn fetch_configuration(&self) -> Result<()> {
        let settings = match self.solver {
            Some(_) => training_run::SETTINGS_FILE,
            None => "generation_config.json",
        };
        self.repo.fetch(settings)?;
        self.repo.fetch(GyreJson::NAME)?;
        self.fetch_order_network()?;
        match self.solver {
            Some(solver) => self.repo.require_all(&[solver.file]),
            None => self.repo.fetch(CONFIG).map(drop),
        }
    }

    /// A diffusion model's order network is small, and is read with the configuration.
    fn fetch_order_network(&self) -> Result<()> {
        // A fault in gyre.json is reported when the checkpoint is opened.
        let gyre_json = ModelSource::folder(self.repo.folder()).file(GyreJson::NAME);
        let gyre_json: Value = gyre_json.read_json().unwrap_or_default();
        let Some(folder) = gyre_json["diffusion"]["order_network"].as_str() else { return Ok(()) };
        let folder = folder.trim_start_matches("./").trim_end_matches('/');
        if is_plain_path(folder) && self.repo.fetch(&format!("{folder}/{CONFIG}"))? {
            weights::fetch(&self.repo, &format!("{folder}/"))?;
        }
        Ok(())
    }

    /// The model's files in the cache.
    pub(crate) fn source(&self) -> ModelSource {
        match self.solver {
            Some(solver) => ModelSource::single_file(&self.repo.folder().join(solver.file)),
            None => ModelSource::folder(self.repo.folder()),
        }
    }

    /// The settings of a published latent model, if this is one.
    pub(crate) fn latent_preset(&self) -> Option<LatentPreset> {
        self.latent_preset
    }

    /// Fails unless the model has a `config.json`. A published solver needs none.
    pub(crate) fn require_config(&self) -> Result<()> {
        if self.solver.is_some() { Ok(()) } else { self.repo.require_all(&[CONFIG]) }
    }

    /// Fetches the further files in which a latent fine-tune may record its settings.
    pub(crate) fn fetch_latent_settings(&self) -> Result<()> {
        for name in LatentDescription::SETTINGS_FILES {
            self.repo.fetch(name)?;
        }
        Ok(())
    }

    /// Fetches the tokenizer and the chat template, each in the best form that the model has.
    pub(crate) fn fetch_tokenizer(&self) -> Result<()> {
        let repo = &self.repo;
        for name in ["tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"] {
            repo.fetch(name)?;
        }
        repo.fetch("chat_template.jinja")?;
        // The vocabulary comes last, so that it never loads without its settings.
        if !repo.fetch("tokenizer.json")? {
            repo.fetch("merges.txt")?;
            if !repo.fetch("vocab.json")? {
                repo.fetch("vocab.txt")?;
            }
        }
        Ok(())
    }

    /// Fetches the weights under their usual names. A solver's came with its configuration.
    pub(crate) fn fetch_weights(&self) -> Result<()> {
        if self.solver.is_some() { Ok(()) } else { weights::fetch(&self.repo, "") }
    }

    /// Fetches the file of weights that `latent.checkpoint` names. A name that could lead out of
    /// the snapshot is not fetched, and is reported when the checkpoint is opened.
    pub(crate) fn fetch_named_weights(&self, name: &str) -> Result<()> {
        if is_plain_path(name) { self.repo.require_all(&[name]) } else { Ok(()) }
    }

    /// Makes this commit the one that is used offline. Call it only once the whole model has
    /// arrived and opens, since the commit that it replaces may be a whole model too.
    pub(crate) fn make_current(&self) -> Result<()> {
        self.repo.make_current()
    }

    /// As [`Self::make_current`], for a model that was fetched only for another model's sake, as
    /// its base model or for its tokenizer. Such a partial commit never replaces a whole one.
    pub(crate) fn make_current_as_dependency(&self) -> Result<()> {
        let is_whole = weights::are_whole(&self.repo.folder()) && self.source().has_tokenizer();
        let current = self.repo.current_folder();
        if !is_whole && current.is_some_and(|folder| weights::are_whole(&folder)) {
            return Ok(());
        }
        self.make_current()
    }
}

/// Whether a cached snapshot has all of a model's own weights, under whichever name.
fn has_weights(
    snapshot: &Path,
    latent_preset: Option<LatentPreset>,
    solver: Option<PublishedSolver>,
) -> bool {
    if let Some(solver) = solver {
        return snapshot.join(solver.file).exists();
    }
    let has_latent_checkpoint = || {
        let parts = ModelParts::read(ModelSource::folder(snapshot), None, latent_preset);
        parts.is_ok_and(|parts| parts.latent().is_some_and(LatentDescription::has_checkpoint))
    };
    weights::are_whole(snapshot) || has_latent_checkpoint()
}

/// The files to ask the hub about, in order, to learn a revision's commit. The model has at least
/// one of them; a fine-tune may have no `config.json` of its own.
fn probe_files(
    latent_preset: Option<LatentPreset>,
    solver: Option<PublishedSolver>,
) -> Vec<&'static str> {
    if let Some(solver) = solver {
        return vec![solver.file];
    }
    let mut files = vec![CONFIG, GyreJson::NAME];
    match latent_preset {
        Some(LatentPreset { checkpoint: Some(file), .. }) => files.push(file),
        Some(_) => files.extend(weights::USUAL_NAMES),
        None => files.push(".gitattributes"),
    }
    files
}

/// Names from the hub and its files become paths and URLs, so they may not lead elsewhere.
fn is_plain_name(name: &str) -> bool {
    let is_plain = |char: char| char.is_ascii_alphanumeric() || "._-".contains(char);
    !name.is_empty() && !name.starts_with('.') && name.chars().all(is_plain)
}

fn is_plain_path(path: &str) -> bool {
    path.split('/').all(is_plain_name)
}
