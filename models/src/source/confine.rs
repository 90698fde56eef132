//! Checks that keep a checkpoint from leading us out of its folder, by a name or by a link.

use std::fs;
use std::io;
use std::path::{Component, Path};

/// Opens a plain file. A link may only lead within its own folder, or to the hub cache's blobs.
pub(super) fn open(path: &Path) -> io::Result<fs::File> {
    let target = path.canonicalize()?;
    let folder = path.with_file_name(".").canonicalize()?;
    if !target.starts_with(&folder) && !is_cache_blob(&target, &folder) {
        return Err(io::Error::other(format!(
            "it links to {}, outside its folder; use a copy or a hard link",
            target.display()
        )));
    }
    // A pipe could keep us waiting for ever, and a device could fill the memory.
    if !target.is_file() {
        return Err(io::Error::other("not a plain file"));
    }
    fs::File::open(target)
}

/// Whether `folder` is in a hub cache's `models--NAME/snapshots`, and `file` is among the `blobs`
/// of that model or of the whole cache.
fn is_cache_blob(file: &Path, folder: &Path) -> bool {
    let is_model = |model: &&Path| {
        model.file_name().is_some_and(|name| name.to_string_lossy().starts_with("models--"))
            && folder.starts_with(model.join("snapshots"))
    };
    folder.ancestors().find(is_model).is_some_and(|model| {
        file.starts_with(model.join("blobs")) || file.starts_with(model.with_file_name("blobs"))
    })
}

/// Whether `name` is a relative path without `..`.
pub(super) fn only_descends(name: &Path) -> bool {
    name.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
}

/// Whether the folders on the way from `folder` to `name` are all within `folder`, once links are
/// followed. If `name` is itself a link to a file, [`open`] checks it later.
pub(super) fn stays_within(folder: &Path, name: &Path) -> bool {
    let path = folder.join(name);
    let last_folder = if path.is_dir() { path } else { path.with_file_name(".") };
    let links_stay = match (last_folder.canonicalize(), folder.join(".").canonicalize()) {
        (Ok(last_folder), Ok(folder)) => last_folder.starts_with(folder),
        // A path that does not exist has nothing to read.
        _ => true,
    };
    only_descends(name) && links_stay
}
