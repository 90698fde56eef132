//! Folders that one case after another reuses. Creating and deleting its files would take a case
//! longer than parsing them.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

/// This thread's folder of the given name. The first call creates it, and lets `fill` fill it.
pub(super) fn folder(name: &str, fill: impl FnOnce(&Path)) -> PathBuf {
    thread_local!(static ROOT: TempDir = tempfile::tempdir().unwrap());
    let folder = ROOT.with(|root| root.path().join(name));
    if !folder.exists() {
        fs::create_dir(&folder).unwrap();
        fill(&folder);
    }
    folder
}

/// Replaces a file's contents. It is not emptied first, which would make ext4 write it to the disk.
pub(super) fn overwrite(path: &Path, contents: &[u8]) {
    let mut file = File::options().write(true).create(true).truncate(false).open(path).unwrap();
    file.write_all(contents).unwrap();
    file.set_len(contents.len() as u64).unwrap();
}
