//! One commit of a model on the hub, and the snapshot of it in the cache.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use reqwest::StatusCode;

use super::cache::RepoCache;
use super::client::{FileLookup, HubClient, HubRefusal, RemoteFile};
use super::download::download;
use super::environment;
use super::retry::retry;

/// How long to keep trying the hub for a name that is more likely a mistyped folder.
const RETRY_TIME_FOR_TYPOS: Duration = Duration::from_secs(4);

/// What the cached commit is good for, should the hub not say which commit is current.
pub(super) enum CachedCopy {
    /// The cached commit has what is needed, so the hub gets only one attempt.
    Sufficient,
    /// The cached commit seems to lack something, so it is used only after every retry has failed.
    LastResort,
    /// The command is to update the cache, so it fails if the hub does not answer.
    Unwanted,
}

/// One commit of a repository. Its files are downloaded into the cache as they are asked for.
pub(super) struct RepoSnapshot {
    id: String,
    revision: String,
    commit: String,
    cache: RepoCache,
    /// `None` if gyre is offline, or has fallen back on the cache because the hub did not answer.
    client: Option<HubClient>,
}

impl RepoSnapshot {
    /// Resolves the revision to a commit, so that every file comes from the same one. The model
    /// must have one of `probe_files`. `rate_cached_copy` is given the cached snapshot, if any.
    pub(super) fn open(
        id: &str,
        revision: &str,
        probe_files: &[&str],
        rate_cached_copy: impl FnOnce(&Path) -> CachedCopy,
    ) -> Result<Self> {
        let cache = RepoCache::of(id)?;
        let cached = cache.commit_of(revision);
        let repo = |commit, cache, client| Self {
            id: id.to_owned(),
            revision: revision.to_owned(),
            commit,
            cache,
            client,
        };
        if environment::is_offline() {
            let reason = "no such folder, and HF_HUB_OFFLINE is set and it is not in the cache";
            return Ok(repo(cached.context(reason)?, cache, None));
        }

        let client = HubClient::new(id)?;
        let copy = cached.as_ref().map(|commit| rate_cached_copy(&cache.snapshot(commit)));
        let retry_time = match copy {
            Some(CachedCopy::Sufficient) => Duration::ZERO,
            None if is_in_local_folder(id) => client.retry_time.min(RETRY_TIME_FOR_TYPOS),
            _ => client.retry_time,
        };
        match (retry(retry_time, || current_commit(&client, revision, probe_files)), cached) {
            (Ok(commit), cached) => {
                let repo = repo(commit, cache, Some(client));
                let folder = repo.folder();
                fs::create_dir_all(&folder)
                    .with_context(|| format!("cannot write {}", folder.display()))?;
                // An existing ref may lead to a whole model, so it moves only once the new commit
                // is whole too.
                if cached.is_none() {
                    repo.make_current()?;
                }
                Ok(repo)
            }
            (Err(error), Some(commit)) if !matches!(copy, Some(CachedCopy::Unwanted)) => {
                tracing::warn!("using the cached {id}: {error}");
                Ok(repo(commit, cache, None))
            }
            (Err(error), Some(_)) => Err(with_token_advice(error)),
            (Err(error), None) => Err(explain_unknown_model(id, error)),
        }
    }

    pub(super) fn folder(&self) -> PathBuf {
        self.cache.snapshot(&self.commit)
    }

    /// The snapshot that the revision stands for offline.
    pub(super) fn current_folder(&self) -> Option<PathBuf> {
        self.cache.commit_of(&self.revision).map(|commit| self.cache.snapshot(&commit))
    }

    /// Makes this commit the one that the revision stands for offline.
    pub(super) fn make_current(&self) -> Result<()> {
        // Offline, the commit came from the ref, which another process may have moved on since.
        if self.client.is_none() {
            return Ok(());
        }
        self.cache.set_ref(&self.revision, &self.commit)
    }

    /// Downloads a file unless it is cached. Returns false if the commit has no such file.
    pub(super) fn fetch(&self, name: &str) -> Result<bool> {
        if self.folder().join(name).exists() {
            return Ok(true);
        }
        let Some(file) = self.describe(name)? else { return Ok(false) };
        self.download_all(&[file])?;
        Ok(true)
    }

    /// Fetches files that the commit must have. No download starts unless all of them exist
    /// and fit on the disk.
    pub(super) fn require_all(&self, names: &[impl AsRef<str>]) -> Result<()> {
        let mut missing = Vec::new();
        for name in names.iter().map(AsRef::as_ref) {
            if !self.folder().join(name).exists() {
                missing.push(self.describe(name)?.ok_or_else(|| self.missing_file_error(&[name]))?);
            }
        }
        self.download_all(&missing)
    }

    /// The error for a commit that has none of these files.
    pub(super) fn missing_file_error(&self, names: &[impl AsRef<str>]) -> anyhow::Error {
        let names: Vec<_> = names.iter().map(AsRef::as_ref).collect();
        let problem = format!("{}: there is no {}", self.id, names.join(" or "));
        if self.client.is_some() {
            return anyhow!("{problem} on the hub");
        }
        // Other tools move a ref as soon as they fetch any file of a newer commit.
        let has_it = |commit: &String| {
            names.iter().any(|name| self.cache.snapshot(commit).join(name).exists())
        };
        let hint = (self.cache.commits().find(has_it))
            .map(|commit| format!("; another commit has it, so try --revision {commit}"));
        anyhow!("{problem} in the cache, and gyre is offline{}", hint.unwrap_or_default())
    }

    /// Asks the hub about a file. Returns `None` if the commit has no such file, or gyre is
    /// offline.
    fn describe(&self, name: &str) -> Result<Option<RemoteFile>> {
        let Some(client) = &self.client else { return Ok(None) };
        if self.cache.is_absent(&self.commit, name) {
            return Ok(None);
        }
        let lookup = retry(client.retry_time, || client.describe(&self.commit, name));
        match lookup.map_err(|error| self.about_file(name, error))? {
            FileLookup::Found(file) => return Ok(Some(file)),
            FileLookup::Absent => self.cache.mark_absent(&self.commit, name),
            FileLookup::BareNotFound => {}
        }
        Ok(None)
    }

    fn download_all(&self, files: &[RemoteFile]) -> Result<()> {
        let Self { cache, commit, client: Some(client), .. } = self else { return Ok(()) };
        // Files with the same content share a blob.
        let missing: BTreeMap<_, _> =
            files.iter().map(|file| (&file.blob, cache.missing_bytes(file))).collect();
        let needed = missing.into_values().fold(0, u64::saturating_add);
        cache.check_free_space(needed).with_context(|| self.id.clone())?;
        for file in files {
            cache
                .store(commit, file, |partial| download(client, cache, file, partial))
                .map_err(|error| self.about_file(&file.name, error))?;
        }
        Ok(())
    }

    fn about_file(&self, name: &str, error: anyhow::Error) -> anyhow::Error {
        with_token_advice(error).context(format!("{}: {name}", self.id))
    }
}

/// The commit that `revision` stands for, which the hub gives with the description of any file.
fn current_commit(client: &HubClient, revision: &str, probe_files: &[&str]) -> Result<String> {
    for name in probe_files {
        if let FileLookup::Found(file) = client.describe(revision, name)? {
            return Ok(file.commit);
        }
    }
    Err(anyhow!("the hub has no such model with a {} at {revision}", probe_files[0]))
}

/// Whether the `OWNER` of `OWNER/NAME` is a folder in the working directory.
fn is_in_local_folder(id: &str) -> bool {
    id.split_once('/').is_some_and(|(owner, _)| Path::new(owner).is_dir())
}

/// The error for a name that is not a folder, is not in the cache, and cannot be fetched from the
/// hub. The hub answers alike for a private model and for none, so this may be a mistyped folder.
fn explain_unknown_model(id: &str, error: anyhow::Error) -> anyhow::Error {
    let Some(HubRefusal { status, code, answer }) = error.downcast_ref() else {
        return anyhow!("no such folder, and {error:#}");
    };
    if ["GatedRepo", "RevisionNotFound"].contains(&code.as_str()) {
        return with_token_advice(error);
    }
    // The hub answers 401 for a model that it does not show, and mirrors 403 or 404.
    if ![StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN, StatusCode::NOT_FOUND].contains(status) {
        return anyhow!("no such folder, and {error}");
    }
    // A private model always has an owner.
    let may_be_private = id.contains('/') && !is_in_local_folder(id);
    let advice = if may_be_private { "; if it is private, check HF_TOKEN" } else { "" };
    anyhow!("no such folder, and the hub offers no such model: it answered {answer}{advice}")
}

/// Adds advice to a refusal that a token could lift.
fn with_token_advice(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(HubRefusal { code, .. }) if code == "GatedRepo" => anyhow!(
            "{error}; the model is gated: ask for access on its page, and set HF_TOKEN to a token \
             of that account"
        ),
        Some(HubRefusal { status: StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, .. }) => {
            anyhow!("{error}; check that HF_TOKEN is a token that may read the model")
        }
        _ => error,
    }
}
