//! One model's place in the cache that Hugging Face's tools share.
//!
//! `refs/REVISION` names a commit, `snapshots/COMMIT/FILE` links to `blobs/ETAG`, and
//! `.no_exist/COMMIT/FILE` records that the hub has no such file.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{home, is_plain_name, variable};

pub(super) struct Cache {
    folder: PathBuf,
    locks: PathBuf,
}

impl Cache {
    pub(super) fn of(id: &str) -> Result<Self> {
        let root = (variable("HF_HUB_CACHE").map(PathBuf::from))
            .or_else(|| Some(home()?.join("hub")))
            .context("there is no home folder to cache models in; set HF_HOME")?;
        let name = format!("models--{}", id.replace('/', "--"));
        Ok(Self { folder: root.join(&name), locks: root.join(".locks").join(name) })
    }

    pub(super) fn snapshot(&self, commit: &str) -> PathBuf {
        self.folder.join("snapshots").join(commit)
    }

    /// The commit that a branch, a tag or a commit stood for when it was last fetched.
    pub(super) fn commit_of(&self, revision: &str) -> Option<String> {
        let named = fs::read_to_string(self.folder.join("refs").join(revision));
        let commit = named.as_deref().unwrap_or(revision).trim();
        (is_plain_name(commit) && self.snapshot(commit).is_dir()).then(|| commit.to_owned())
    }

    pub(super) fn pin(&self, revision: &str, commit: &str) -> Result<()> {
        if revision == commit || self.commit_of(revision).as_deref() == Some(commit) {
            return Ok(());
        }
        let path = self.folder.join("refs").join(revision);
        at(&path, || fs::write(&path, commit))
    }

    pub(super) fn is_absent(&self, commit: &str, name: &str) -> bool {
        self.absence(commit, name).exists()
    }

    /// The note only saves a request, so a read-only cache can do without it.
    pub(super) fn note_absent(&self, commit: &str, name: &str) {
        let path = self.absence(commit, name);
        at(&path, || File::create(&path)).ok();
    }

    fn absence(&self, commit: &str, name: &str) -> PathBuf {
        self.folder.join(".no_exist").join(commit).join(name)
    }

    /// Adds a file to a snapshot. Unless its content is cached, `complete` gets what an earlier
    /// attempt left, to append to; the file appears only once that has succeeded.
    pub(super) fn store(
        &self,
        commit: &str,
        name: &str,
        etag: &str,
        complete: impl FnOnce(&mut File) -> Result<()>,
    ) -> Result<()> {
        // Another process may be fetching the same content.
        let lock = self.locks.join(format!("{etag}.lock"));
        let _held = at(&lock, || File::create(&lock).and_then(|file| file.lock().map(|()| file)))?;

        let blob = self.folder.join("blobs").join(etag);
        if !blob.exists() {
            let path = blob.with_added_extension("incomplete");
            let mut part = at(&path, || File::options().append(true).create(true).open(&path))?;
            complete(&mut part)?;
            at(&blob, || part.sync_all().and_then(|()| fs::rename(&path, &blob)))?;
        }
        let entry = self.snapshot(commit).join(name);
        let blob = format!("{}blobs/{etag}", "../".repeat(1 + name.split('/').count()));
        at(&entry, || if entry.exists() { Ok(()) } else { link(&blob, &entry) })
    }
}

/// Writes at `path`, making its folder first and naming it in any error.
fn at<T>(path: &Path, write: impl FnOnce() -> io::Result<T>) -> Result<T> {
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| write())
        .with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(unix)]
fn link(blob: &str, entry: &Path) -> io::Result<()> {
    std::os::unix::fs::symlink(blob, entry)
}

/// Symbolic links need a privilege on Windows.
#[cfg(not(unix))]
fn link(blob: &str, entry: &Path) -> io::Result<()> {
    fs::hard_link(entry.with_file_name(blob), entry)
}
