//! A checkpoint cannot lead us out of its folder, by a name or by a link.

use std::fs;
use std::io;
use std::path::{Component, Path, PathBuf};

/// Opens a plain file. A link may only lead within its own folder, or to the hub cache's contents.
pub(crate) fn open(path: &Path) -> io::Result<fs::File> {
    let (real, folder) = (path.canonicalize()?, path.with_file_name(".").canonicalize()?);
    if !real.starts_with(&folder) && !is_blob_of(&real, &folder) {
        return Err(io::Error::other(format!(
            "it links to {}, outside its folder; use a copy or a hard link",
            real.display()
        )));
    }
    // A pipe could keep us waiting for ever, and a device could fill the memory.
    if !real.is_file() {
        return Err(io::Error::other("not a plain file"));
    }
    fs::File::open(real)
}

/// Whether `folder` is in a cache's `models--NAME/snapshots`, and `file` among the `blobs` of that
/// model or of the whole cache.
fn is_blob_of(file: &Path, folder: &Path) -> bool {
    let is_model = |model: &&Path| {
        model.file_name().is_some_and(|name| name.to_string_lossy().starts_with("models--"))
            && folder.starts_with(model.join("snapshots"))
    };
    folder.ancestors().find(is_model).is_some_and(|model| {
        file.starts_with(model.join("blobs")) || file.starts_with(model.with_file_name("blobs"))
    })
}

/// The path of a file or folder that a checkpoint names, unless the way there leaves `folder`.
/// If the file itself is a link, [`open`] judges it.
pub(crate) fn join(folder: &Path, name: &Path) -> Option<PathBuf> {
    let descends = name.components().all(|c| matches!(c, Component::Normal(_) | Component::CurDir));
    let path = folder.join(name);
    let reached = if path.is_dir() { path.clone() } else { path.with_file_name(".") };
    let stays = match (reached.canonicalize(), folder.join(".").canonicalize()) {
        (Ok(reached), Ok(folder)) => reached.starts_with(folder),
        // There is nothing on disk to read.
        _ => true,
    };
    (descends && stays).then_some(path)
}
