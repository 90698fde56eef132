//! What a checkpoint is called, for the few published models that differ in nothing but name.

use std::path::Path;

/// The names of the model in `folder`: the last component of the path as it was given, and then
/// that of the folder which it leads to, as `.` or a link does. A snapshot in the hub's cache has
/// the name of its repository. The folders above it say nothing about the model.
pub(crate) fn model_names(folder: &Path) -> Vec<String> {
    let target = Path::new(".").join(folder).canonicalize().ok();
    [Some(folder), target.as_deref()].into_iter().flatten().filter_map(folder_name).collect()
}

fn folder_name(folder: &Path) -> Option<String> {
    let own_name = folder.file_name()?.to_string_lossy().into_owned();
    // The hub's cache keeps `OWNER/NAME` in `models--OWNER--NAME/snapshots/COMMIT`.
    let mut ancestors = folder.iter().rev().skip(1).map(|component| component.to_string_lossy());
    let in_snapshots = ancestors.next().is_some_and(|parent| parent == "snapshots");
    match ancestors.next() {
        Some(repo) if in_snapshots && repo.starts_with("models--") => {
            repo.rsplit("--").next().map(str::to_owned)
        }
        _ => Some(own_name),
    }
}
