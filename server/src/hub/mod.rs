//! Where a model's files come from: a folder, the binary itself, or the Hugging Face hub by way of
//! its standard cache.
//!
//! [`Source`] knows which files a model needs, and `repo` gets them for one commit. Below that,
//! `client` speaks HTTP, `download` finishes and checks a file, and `cache` lays it out on disk.

mod cache;
mod checksum;
mod client;
mod download;
mod environment;
mod lender;
pub(crate) mod published;
mod repo;
mod retry;
mod tuned;
mod weights;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gyre_models::files::{exists, read_json};
use gyre_models::{Description, Preset, run};
use serde_json::Value;

use crate::demos;
pub(crate) use lender::tokenizer_lender;
use repo::{CachedCopy, Repo};
pub(crate) use tuned::Tuned;

const CONFIG: &str = "config.json";
const SIDECAR: &str = "gyre.json";

/// What a command wants of a model. That decides whether the cache can stand in for the hub.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// To read its configuration or its tokenizer.
    Describe,
    /// To load its weights.
    Load,
    /// To bring the cache up to date.
    Update,
}

/// A model's folder. That of a hub model fills as its parts are asked for.
pub(crate) struct Source {
    folder: PathBuf,
    /// A recursive solver's weights, if it is named by them.
    file: Option<PathBuf>,
    repo: Option<Repo>,
    preset: Option<Preset>,
    purpose: Purpose,
}

impl Source {
    /// Finds the model, and fetches its configuration files.
    pub(crate) fn find(model: &str, revision: Option<&str>) -> Result<Self> {
        Self::find_for(Purpose::Describe, model, revision)
    }

    /// As [`Self::find`], for a command that may go on to fetch the weights.
    pub(crate) fn find_for(purpose: Purpose, model: &str, revision: Option<&str>) -> Result<Self> {
        let path = Path::new(model);
        let local = |what: &str, folder: PathBuf| {
            ensure!(revision.is_none(), "--revision is for hub models, but {model} is {what}");
            Ok(Self { folder, file: None, repo: None, preset: None, purpose })
        };
        if path.is_dir() {
            return local("a folder", path.into());
        }
        if let Some(folder) = demos::folder(model) {
            return local("built in", folder);
        }
        if let Some(preset) = Preset::of_file(path).filter(|_| path.is_file()) {
            return Ok(Self { preset: Some(preset), ..local("a file", path.with_file_name("."))? });
        }
        if let Some(folder) = path.parent().filter(|_| path.is_file() && run::is_weights(path)) {
            return Ok(Self { file: Some(path.into()), ..local("a file", folder.into())? });
        }
        let gguf = path.extension().is_some_and(|extension| extension == "gguf");
        ensure!(!gguf, "{model}: GGUF files are not supported; give a folder with a {CONFIG}");
        ensure!(!path.exists(), "{model} is a file; give the folder that holds {CONFIG}");
        Self::on_hub(purpose, model, revision)
    }

    /// Likewise, whatever the working directory holds.
    fn on_hub(purpose: Purpose, model: &str, revision: Option<&str>) -> Result<Self> {
        let preset = Preset::named(model);
        let id = preset.map_or(model, |preset| preset.repo);
        let (id, solver_file) =
            published::find(model)?.map_or((id, None), |(id, file)| (id, Some(file)));
        ensure!(id.split('/').count() <= 2 && is_plain_path(id), "{model}: no such folder");
        let revision = revision.unwrap_or("main");
        ensure!(is_plain_path(revision), "{revision:?} is not a revision");

        let judge = |snapshot: &Path| match purpose {
            Purpose::Update => CachedCopy::Unwanted,
            Purpose::Load if !has_weights(snapshot, preset, solver_file) => CachedCopy::LastResort,
            Purpose::Load | Purpose::Describe => CachedCopy::Sufficient,
        };
        let landmarks = solver_file.map_or_else(|| landmarks(preset), |file| vec![file]);
        let repo = Repo::open(id, revision, &landmarks, judge).with_context(|| id.to_owned())?;
        let folder = repo.folder();
        let file = solver_file.map(|file| folder.join(file));
        let source = Self { file, folder, repo: Some(repo), preset, purpose };
        // What makes the folder a model comes last, so that it never loads without its settings.
        source.fetch(if solver_file.is_some() {
            run::SETTINGS
        } else {
            "generation_config.json"
        })?;
        source.fetch(SIDECAR)?;
        source.fetch_order_network()?;
        match solver_file {
            Some(file) => source.require(file)?,
            None => _ = source.fetch(CONFIG)?,
        }
        Ok(source)
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    /// What to open as a checkpoint.
    pub(crate) fn path(&self) -> &Path {
        self.file.as_ref().unwrap_or(&self.folder)
    }

    pub(crate) fn has_tokenizer(&self) -> bool {
        gyre_models::has_tokenizer(&self.folder)
    }

    /// Fetches the tokenizer and the chat template, each in the best form that the model has.
    pub(crate) fn fetch_tokenizer(&self) -> Result<()> {
        for name in ["tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"] {
            self.fetch(name)?;
        }
        self.fetch("chat_template.jinja")?;
        // The vocabulary comes last, so that it never loads without its settings.
        if !self.fetch("tokenizer.json")? {
            self.fetch("merges.txt")?;
            if !self.fetch("vocab.json")? {
                self.fetch("vocab.txt")?;
            }
        }
        Ok(())
    }

    pub(crate) fn fetch_weights(&self) -> Result<()> {
        match (&self.repo, &self.file) {
            (Some(repo), None) => weights::fetch(repo, ""),
            _ => Ok(()),
        }
    }

    /// Makes this commit the one that is used offline. To be called once the whole model has
    /// arrived and opens, since the commit that it replaces may be a whole model too.
    pub(crate) fn make_current(&self) -> Result<()> {
        self.repo.as_ref().map_or(Ok(()), Repo::make_current)
    }

    /// As [`Self::make_current`], for a model that lends some of its files to another. A commit
    /// of which only those have been fetched does not replace one that can be served.
    pub(crate) fn make_current_as_lender(&self) -> Result<()> {
        let is_whole = weights::are_whole(&self.folder) && self.has_tokenizer();
        let current = self.repo.as_ref().and_then(Repo::current_folder);
        if !is_whole && current.is_some_and(|folder| weights::are_whole(&folder)) {
            return Ok(());
        }
        self.make_current()
    }

    /// A diffusion model's order network is small, and is read with the configuration.
    fn fetch_order_network(&self) -> Result<()> {
        // Opening the checkpoint reports any fault in the sidecar.
        let sidecar: Value = read_json(&self.folder.join(SIDECAR)).unwrap_or_default();
        let named = sidecar["diffusion"]["order_network"].as_str();
        let folder = named.map(|folder| folder.trim_start_matches("./").trim_end_matches('/'));
        if let (Some(repo), Some(folder)) = (&self.repo, folder)
            && is_plain_path(folder)
            && repo.fetch(&format!("{folder}/{CONFIG}"))?
        {
            weights::fetch(repo, &format!("{folder}/"))?;
        }
        Ok(())
    }

    /// Whether the model has this file, which is then in the folder.
    fn fetch(&self, name: &str) -> Result<bool> {
        self.repo.as_ref().map_or(Ok(exists(&self.folder.join(name))), |repo| repo.fetch(name))
    }

    fn require(&self, name: &str) -> Result<()> {
        self.repo.as_ref().map_or(Ok(()), |repo| repo.require_all(&[name]))
    }
}

/// Whether a cached snapshot has all of a model's own weights, under whichever name.
fn has_weights(snapshot: &Path, preset: Option<Preset>, solver_file: Option<&str>) -> bool {
    if let Some(file) = solver_file {
        return snapshot.join(file).exists();
    }
    weights::are_whole(snapshot)
        || Description::read(snapshot, None, preset).is_ok_and(|model| model.has_checkpoint())
}

/// Files of which a model has at least one. A fine-tune may have no config of its own.
fn landmarks(preset: Option<Preset>) -> Vec<&'static str> {
    let others = match preset {
        Some(preset) => preset.checkpoint.map_or(weights::FORMS.into(), |name| vec![name]),
        None => vec![".gitattributes"],
    };
    [vec![CONFIG, SIDECAR], others].concat()
}

/// Names from the hub and its files become paths and URLs, so they may not lead elsewhere.
fn is_plain_name(name: &str) -> bool {
    let plain = |char: char| char.is_ascii_alphanumeric() || "._-".contains(char);
    !name.is_empty() && !name.starts_with('.') && name.chars().all(plain)
}

fn is_plain_path(path: &str) -> bool {
    path.split('/').all(is_plain_name)
}
