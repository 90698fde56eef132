//! The files that hold a model's weights: one file, or an index and the shards that it names.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, ensure};
use gyre_models::files::read_json;
use serde::Deserialize;

use super::is_plain_name;
use super::repo::Repo;

/// The forms that weights take, best first.
pub(super) const FORMS: [&str; 4] = [
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
];

/// Fetches the best form that the repository has under `prefix`, which is empty or ends in `/`.
pub(super) fn fetch(repo: &Repo, prefix: &str) -> Result<()> {
    for form in FORMS {
        let name = format!("{prefix}{form}");
        if repo.fetch(&name)? {
            let shards = shards_of(&repo.folder().join(name))?;
            let names: Vec<_> = shards.iter().map(|shard| format!("{prefix}{shard}")).collect();
            return repo.require_all(&names);
        }
    }
    Err(repo.lacks(&FORMS.map(|form| format!("{prefix}{form}"))))
}

/// Whether a folder has weights, with no shard missing.
pub(super) fn are_whole(folder: &Path) -> bool {
    let best = FORMS.iter().map(|form| folder.join(form)).find(|path| path.exists());
    let shards = best.and_then(|path| shards_of(&path).ok());
    shards.is_some_and(|shards| shards.iter().all(|shard| folder.join(shard).exists()))
}

/// The shards that a file names; none, unless it is an index.
fn shards_of(path: &Path) -> Result<BTreeSet<String>> {
    #[derive(Deserialize)]
    struct Index {
        weight_map: BTreeMap<String, String>,
    }

    if path.extension().is_none_or(|extension| extension != "json") {
        return Ok(BTreeSet::new());
    }
    let shards: BTreeSet<_> = read_json::<Index>(path)?.weight_map.into_values().collect();
    for shard in &shards {
        ensure!(is_plain_name(shard), "{} names a shard {shard:?}", path.display());
    }
    Ok(shards)
}
