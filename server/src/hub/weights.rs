//! The files that hold a model's weights: one file, or an index and the shards that it names.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, ensure};
use gyre_models::SourceFile;
use serde::Deserialize;

use super::is_plain_name;
use super::repo::RepoSnapshot;

/// The usual names of a model's weights, or of the index of their shards, best first.
pub(super) const USUAL_NAMES: [&str; 4] = [
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
];

/// Fetches the weights under the best of the usual names that the repository has. `prefix` is
/// their subfolder with a trailing `/`, or is empty.
pub(super) fn fetch(repo: &RepoSnapshot, prefix: &str) -> Result<()> {
    for usual_name in USUAL_NAMES {
        let name = format!("{prefix}{usual_name}");
        if repo.fetch(&name)? {
            let shards = shards_of(&repo.folder().join(name))?;
            let names: Vec<_> = shards.iter().map(|shard| format!("{prefix}{shard}")).collect();
            return repo.require_all(&names);
        }
    }
    Err(repo.missing_file_error(&USUAL_NAMES.map(|usual_name| format!("{prefix}{usual_name}"))))
}

/// Whether a folder has weights, with no shard missing.
pub(super) fn are_whole(folder: &Path) -> bool {
    let best =
        USUAL_NAMES.iter().map(|usual_name| folder.join(usual_name)).find(|path| path.exists());
    let shards = best.and_then(|path| shards_of(&path).ok());
    shards.is_some_and(|shards| shards.iter().all(|shard| folder.join(shard).exists()))
}

/// The shards that an index file lists. A file of weights lists none.
fn shards_of(path: &Path) -> Result<BTreeSet<String>> {
    #[derive(Deserialize)]
    struct ShardIndex {
        weight_map: BTreeMap<String, String>,
    }

    if path.extension().is_none_or(|extension| extension != "json") {
        return Ok(BTreeSet::new());
    }
    let index: ShardIndex = SourceFile::on_disk(path).read_json()?;
    let shards: BTreeSet<_> = index.weight_map.into_values().collect();
    for shard in &shards {
        ensure!(is_plain_name(shard), "{} names a shard {shard:?}", path.display());
    }
    Ok(shards)
}
