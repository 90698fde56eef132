//! Where a model's files come from: a folder, the binary itself, or the Hugging Face hub by way of
//! its standard cache.

mod cache;
mod client;
mod lender;
pub(crate) mod published;
mod tuned;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use gyre_models::Preset;
use gyre_models::files::{exists, read_json};
use gyre_models::run;
use serde::Deserialize;

use crate::demos;
use cache::Cache;
use client::{Client, retry};
pub(crate) use lender::tokenizer_lender;
pub(crate) use tuned::Tuned;

const CONFIG: &str = "config.json";
/// The forms that weights take, best first.
const WEIGHTS: [&str; 4] = [
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
];

/// A model's folder. That of a hub model fills as its parts are asked for.
pub(crate) struct Source {
    folder: PathBuf,
    /// A recursive solver's weights, if it is named by them.
    file: Option<PathBuf>,
    repo: Option<Repo>,
    preset: Option<Preset>,
}

struct Repo {
    id: String,
    commit: String,
    cache: Cache,
    /// `None` when offline.
    client: Option<Client>,
}

impl Source {
    /// Finds the model, and fetches its configuration files.
    pub(crate) fn find(model: &str, revision: Option<&str>) -> Result<Self> {
        let path = Path::new(model);
        if path.is_dir() {
            ensure!(revision.is_none(), "--revision is for hub models, but {model} is a folder");
            return Ok(Self { folder: path.to_owned(), file: None, repo: None, preset: None });
        }
        if let Some(folder) = demos::folder(model) {
            ensure!(revision.is_none(), "--revision is for hub models, but {model} is built in");
            return Ok(Self { folder, file: None, repo: None, preset: None });
        }
        if let Some(preset) = Preset::of_file(path).filter(|_| path.is_file()) {
            ensure!(revision.is_none(), "--revision is for hub models, but {model} is a file");
            let folder = path.with_file_name(".");
            return Ok(Self { folder, file: None, repo: None, preset: Some(preset) });
        }
        if let Some(folder) = path.parent().filter(|_| path.is_file() && run::is_weights(path)) {
            ensure!(revision.is_none(), "--revision is for hub models, but {model} is a file");
            return Ok(Self {
                folder: folder.into(),
                file: Some(path.into()),
                repo: None,
                preset: None,
            });
        }
        let gguf = path.extension().is_some_and(|extension| extension == "gguf");
        ensure!(!gguf, "{model}: GGUF files are not supported; give a folder with a {CONFIG}");
        ensure!(!path.exists(), "{model} is a file; give the folder that holds {CONFIG}");
        Self::on_hub(model, revision)
    }

    /// Likewise, whatever the working directory holds.
    fn on_hub(model: &str, revision: Option<&str>) -> Result<Self> {
        let preset = Preset::named(model);
        let id = preset.map_or(model, |preset| preset.repo);
        let (id, weights) =
            published::find(model)?.map_or((id, None), |(id, file)| (id, Some(file)));
        let is_id = id.split('/').count() <= 2 && id.split('/').all(is_plain_name);
        ensure!(is_id, "{model}: no such folder");
        let revision = revision.unwrap_or("main");
        ensure!(revision.split('/').all(is_plain_name), "{revision:?} is not a revision");

        let landmarks = weights.map_or_else(|| landmarks(preset), |file| vec![file]);
        let repo = Repo::open(id, revision, &landmarks).with_context(|| id.to_owned())?;
        let folder = repo.cache.snapshot(&repo.commit);
        fs::create_dir_all(&folder)
            .with_context(|| format!("cannot write {}", folder.display()))?;
        let file = weights.map(|file| folder.join(file));
        let source = Self { file, folder, repo: Some(repo), preset };
        // What makes the folder a model comes last, so that it never loads without its settings.
        source.fetch(if weights.is_some() { run::SETTINGS } else { "generation_config.json" })?;
        source.fetch("gyre.json")?;
        match weights {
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
        ["tokenizer.json", "vocab.json"].iter().any(|name| exists(&self.folder.join(name)))
    }

    pub(crate) fn fetch_tokenizer(&self) -> Result<()> {
        if !self.fetch("tokenizer.json")? {
            for name in ["vocab.json", "merges.txt", "added_tokens.json"] {
                self.fetch(name)?;
            }
        }
        for name in ["tokenizer_config.json", "special_tokens_map.json", "chat_template.jinja"] {
            self.fetch(name)?;
        }
        Ok(())
    }

    /// Whether the cache has an index of shards, and so perhaps only some of the shards.
    pub(crate) fn may_lack_shards(&self) -> bool {
        let cached_index = |name: &&str| name.ends_with(".json") && self.folder.join(name).exists();
        self.repo.is_some() && WEIGHTS.iter().any(cached_index)
    }

    pub(crate) fn fetch_weights(&self) -> Result<()> {
        #[derive(Deserialize)]
        struct Index {
            weight_map: BTreeMap<String, String>,
        }

        let (Some(repo), None) = (&self.repo, &self.file) else { return Ok(()) };
        for name in WEIGHTS {
            if !self.fetch(name)? {
                continue;
            }
            if name.ends_with(".json") {
                let index: Index = read_json(&self.folder.join(name))?;
                for shard in index.weight_map.values().collect::<BTreeSet<_>>() {
                    ensure!(is_plain_name(shard), "{}: {name} names a shard {shard:?}", repo.id);
                    self.require(shard)?;
                }
            }
            return Ok(());
        }
        Err(repo.lacks("model.safetensors or pytorch_model.bin"))
    }

    /// Whether the model has this file, which is then in the folder.
    fn fetch(&self, name: &str) -> Result<bool> {
        match &self.repo {
            _ if exists(&self.folder.join(name)) => Ok(true),
            Some(repo) => repo.download(name).with_context(|| format!("{}: {name}", repo.id)),
            None => Ok(false),
        }
    }

    fn require(&self, name: &str) -> Result<()> {
        match &self.repo {
            Some(repo) if !self.fetch(name)? => Err(repo.lacks(name)),
            _ => Ok(()),
        }
    }
}

impl Repo {
    /// Pins the revision to a commit, so that every file comes from the same one. The model
    /// must have one of the files `landmarks`.
    fn open(id: &str, revision: &str, landmarks: &[&str]) -> Result<Self> {
        let cache = Cache::of(id)?;
        let cached = cache.commit_of(revision);
        let repo = |commit, client, cache| Ok(Self { id: id.to_owned(), commit, cache, client });
        if client::is_offline() {
            let reason = "no such folder, and HF_HUB_OFFLINE is set and it is not in the cache";
            return repo(cached.context(reason)?, None, cache);
        }
        let client = Client::new(id)?;
        let describe = || {
            let mut files = landmarks.iter().map(|name| client.describe(revision, name));
            files.find_map(Result::transpose).transpose()
        };
        // With a copy to fall back on, a silent hub is not worth waiting for twice.
        let config = if cached.is_some() { describe() } else { retry(describe) };
        match (config, cached) {
            (Ok(Some(file)), _) => {
                cache.pin(revision, &file.commit)?;
                repo(file.commit, Some(client), cache)
            }
            (Ok(None), _) => {
                let main = landmarks[0];
                bail!("no such folder, and the hub has no such model with a {main} at {revision}")
            }
            (Err(error), Some(commit)) => {
                tracing::warn!("using the cached {id}: {error}");
                repo(commit, None, cache)
            }
            (Err(error), None) => Err(error),
        }
    }

    fn download(&self, name: &str) -> Result<bool> {
        let Some(client) = &self.client else { return Ok(false) };
        if self.cache.is_absent(&self.commit, name) {
            return Ok(false);
        }
        let Some(file) = retry(|| client.describe(&self.commit, name))? else {
            self.cache.note_absent(&self.commit, name);
            return Ok(false);
        };
        self.cache.store(&self.commit, name, &file.etag, |part| client.download(&file, part))?;
        Ok(true)
    }

    fn lacks(&self, name: &str) -> anyhow::Error {
        let place =
            if self.client.is_some() { "on the hub" } else { "in the cache, and gyre is offline" };
        anyhow::anyhow!("{}: there is no {name} {place}", self.id)
    }
}

/// Files of which a model has at least one. A fine-tune may have no config of its own.
fn landmarks(preset: Option<Preset>) -> Vec<&'static str> {
    let weights = preset.map(|preset| preset.checkpoint.map_or(WEIGHTS.into(), |name| vec![name]));
    [vec![CONFIG, "gyre.json"], weights.unwrap_or(vec![".gitattributes"])].concat()
}

/// Names from the hub and its files become paths and URLs, so they may not lead elsewhere.
fn is_plain_name(name: &str) -> bool {
    let plain = |char: char| char.is_ascii_alphanumeric() || "._-".contains(char);
    !name.is_empty() && !name.starts_with('.') && name.chars().all(plain)
}

/// An environment variable; an empty one counts as unset.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The folder that Hugging Face's tools keep their state in.
fn home() -> Option<PathBuf> {
    let caches = || {
        let user = || Some(std::env::home_dir()?.join(".cache"));
        variable("XDG_CACHE_HOME").map(PathBuf::from).or_else(user)
    };
    variable("HF_HOME").map(PathBuf::from).or_else(|| Some(caches()?.join("huggingface")))
}
