//! One model's place in the cache that Hugging Face's tools share.
//!
//! `refs/REVISION` names a commit, `snapshots/COMMIT/FILE` links to `blobs/ETAG`, and
//! `.no_exist/COMMIT/FILE` records that the hub has no such file.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::{io, process};

use anyhow::{Context, Result, ensure};
use indicatif::HumanBytes;

use super::client::RemoteFile;
use super::{environment, is_plain_name};

/// What gyre writes in a `.no_exist` marker; other tools only look whether the marker exists.
/// An empty marker is not trusted, because gyre 0.1.0 left one after any 404, even a stray one.
const CONFIRMED_ABSENT: &str = "EntryNotFound\n";

/// One repository's files in the cache.
pub(super) struct RepoCache {
    /// `ROOT/models--OWNER--NAME`
    folder: PathBuf,
    /// `ROOT/.locks/models--OWNER--NAME`
    locks: PathBuf,
}

impl RepoCache {
    pub(super) fn of(id: &str) -> Result<Self> {
        let root = environment::cache_root()?;
        let name = format!("models--{}", id.replace('/', "--"));
        Ok(Self { folder: root.join(&name), locks: root.join(".locks").join(name) })
    }

    pub(super) fn snapshot(&self, commit: &str) -> PathBuf {
        self.folder.join("snapshots").join(commit)
    }

    /// The commits of which the cache has any file.
    pub(super) fn commits(&self) -> impl Iterator<Item = String> {
        let entries = fs::read_dir(self.folder.join("snapshots")).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok())
    }

    /// The commit that a branch, a tag or a commit stands for when the hub is not asked.
    pub(super) fn commit_of(&self, revision: &str) -> Option<String> {
        let named = fs::read_to_string(self.folder.join("refs").join(revision));
        let commit = named.as_deref().unwrap_or(revision).trim();
        (is_plain_name(commit) && self.snapshot(commit).is_dir()).then(|| commit.to_owned())
    }

    /// Records that `revision` stands for `commit` when the hub is not asked.
    pub(super) fn set_ref(&self, revision: &str, commit: &str) -> Result<()> {
        if revision == commit || self.commit_of(revision).as_deref() == Some(commit) {
            return Ok(());
        }
        // The ref is replaced by a rename, so that a reader never finds it empty, even if the disk
        // is full.
        let path = self.folder.join("refs").join(revision);
        let temporary = self.folder.join(format!("ref.{}.tmp", process::id()));
        write_at(&path, || {
            fs::write(&temporary, commit).and_then(|()| fs::rename(&temporary, &path))
        })
    }

    pub(super) fn is_absent(&self, commit: &str, name: &str) -> bool {
        fs::read_to_string(self.marker(commit, name)).is_ok_and(|text| text == CONFIRMED_ABSENT)
    }

    /// Records that the commit has no such file. The marker only saves a request, so a failure to
    /// write it, as in a read-only cache, is ignored.
    pub(super) fn mark_absent(&self, commit: &str, name: &str) {
        let path = self.marker(commit, name);
        write_at(&path, || fs::write(&path, CONFIRMED_ABSENT)).ok();
    }

    fn marker(&self, commit: &str, name: &str) -> PathBuf {
        self.folder.join(".no_exist").join(commit).join(name)
    }

    /// How much of a file has yet to be downloaded, as far as its size is known.
    pub(super) fn missing_bytes(&self, file: &RemoteFile) -> u64 {
        let stored = fs::metadata(self.blob(file)).or_else(|_| fs::metadata(self.partial(file)));
        file.size.unwrap_or(0).saturating_sub(stored.map_or(0, |stored| stored.len()))
    }

    pub(super) fn check_free_space(&self, needed: u64) -> Result<()> {
        let Some(free) = free_space(&self.folder) else { return Ok(()) };
        ensure!(
            needed <= free,
            "not enough disk space: the download needs {}, and {} has {} free; make room, or set \
             HF_HUB_CACHE to a folder on another disk",
            HumanBytes(needed),
            self.folder.display(),
            HumanBytes(free),
        );
        Ok(())
    }

    /// Adds a file to a snapshot. Unless the content is already cached, `complete` is given the
    /// partial download that earlier attempts left, and must finish it. The file appears in the
    /// snapshot only once that has succeeded.
    pub(super) fn store(
        &self,
        commit: &str,
        file: &RemoteFile,
        complete: impl FnOnce(&mut File) -> Result<()>,
    ) -> Result<()> {
        let _lock = self.lock(file)?;
        let blob = self.blob(file);
        let is_cached = fs::metadata(&blob)
            .is_ok_and(|stored| file.size.is_none_or(|size| size == stored.len()));
        if !is_cached {
            let path = self.partial(file);
            let mut partial = write_at(&path, || open_or_create(&path))?;
            complete(&mut partial)?;
            write_at(&blob, || partial.sync_all().and_then(|()| fs::rename(&path, &blob)))?;
        }

        // A stale `.no_exist` marker would go on hiding the file from `transformers`.
        fs::remove_file(self.marker(commit, &file.name)).ok();
        let entry = self.snapshot(commit).join(&file.name);
        if entry.exists() {
            return Ok(());
        }
        // The snapshot may hold a dangling link, to a blob that has been deleted.
        fs::remove_file(&entry).ok();
        // The link climbs out of the file's subfolders, `COMMIT` and `snapshots`.
        let to_repo_folder = "../".repeat(1 + file.name.split('/').count());
        write_at(&entry, || link(&format!("{to_repo_folder}blobs/{}", file.blob), &entry))
    }

    /// Takes the lock that `huggingface_hub` also holds while it fetches this content.
    fn lock(&self, file: &RemoteFile) -> Result<File> {
        let path = self.locks.join(format!("{}.lock", file.blob));
        write_at(&path, || {
            let lock = open_or_create(&path)?;
            match lock.try_lock() {
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => {
                    tracing::info!("waiting for another process that is downloading {}", file.name);
                    lock.lock()?;
                }
                Err(TryLockError::Error(error)) => return Err(error),
            }
            Ok(lock)
        })
    }

    fn blob(&self, file: &RemoteFile) -> PathBuf {
        self.folder.join("blobs").join(&file.blob)
    }

    fn partial(&self, file: &RemoteFile) -> PathBuf {
        self.blob(file).with_added_extension("incomplete")
    }
}

/// Makes the folder of `path`, and then runs `write`. An error names `path`.
fn write_at<T>(path: &Path, write: impl FnOnce() -> io::Result<T>) -> Result<T> {
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| write())
        .with_context(|| format!("cannot write {}", path.display()))
}

fn open_or_create(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).open(path)
}

/// The bytes that an ordinary user may still write in a folder, if that is known. Some network file
/// systems report no blocks at all.
#[cfg(unix)]
fn free_space(folder: &Path) -> Option<u64> {
    use std::os::unix::ffi::OsStrExt;

    let disk = rustix::fs::statvfs(folder.as_os_str().as_bytes()).ok()?;
    (disk.f_blocks > 0).then(|| disk.f_bavail.saturating_mul(disk.f_frsize))
}

#[cfg(not(unix))]
fn free_space(_folder: &Path) -> Option<u64> {
    None
}

#[cfg(unix)]
fn link(blob: &str, entry: &Path) -> io::Result<()> {
    std::os::unix::fs::symlink(blob, entry)
}

/// Makes a hard link, because symbolic links need a privilege on Windows.
#[cfg(not(unix))]
fn link(blob: &str, entry: &Path) -> io::Result<()> {
    fs::hard_link(entry.with_file_name(blob), entry)
}
