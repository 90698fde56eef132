//! What a checkpoint is called, for the few published models that differ in nothing but name.

use std::path::Path;

/// The names of the model in `folder`: the last component of the path as it was given, and then
/// that of the folder which it leads to, as `.` or a link does. A snapshot in the hub's cache has
/// the name of its repository. The folders above it say nothing about the model.
pub(crate) fn model_names(folder: &Path) -> Vec<String> {
    let real = Path::new(".").join(folder).canonicalize().ok();
    [Some(folder), real.as_deref()].into_iter().flatten().filter_map(last_name).collect()
}

fn last_name(folder: &Path) -> Option<String> {
    let mut components = folder.iter().rev().map(|component| component.to_string_lossy());
    let own = folder.file_name().and(components.next())?;
    // The cache keeps `OWNER/NAME` in `models--OWNER--NAME/snapshots/COMMIT`.
    let in_snapshots = components.next().is_some_and(|parent| parent == "snapshots");
    let cached = components.next().filter(|repo| in_snapshots && repo.starts_with("models--"));
    Some(cached.as_deref().and_then(|repo| repo.rsplit("--").next()).unwrap_or(&own).to_owned())
}
