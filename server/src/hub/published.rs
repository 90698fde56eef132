//! The hub's recursive solvers, which have no `config.json` and may share a repository.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use gyre_models::files::{parse_json, read_input};
use gyre_models::run::PRESETS;
use serde_json::Value;

const ARC: &str = "sapientinc/HRM-checkpoint-ARC-2";

fn all() -> impl Iterator<Item = (&'static str, &'static str)> {
    PRESETS.into_iter().filter_map(|preset| preset.published)
}

/// The repository and the file that `OWNER/NAME` or `OWNER/NAME/FILE` stands for, if it is one of them.
pub(super) fn find(model: &str) -> Result<Option<(&'static str, &'static str)>> {
    ensure!(
        model != ARC,
        "{model}: ARC is not supported; its models learn a vector for each task, so they cannot take a new one"
    );
    let own: Vec<_> = all().filter(|(id, _)| Path::new(model).starts_with(id)).collect();
    match own.iter().find(|(id, file)| model == *id || model == format!("{id}/{file}")) {
        None if !own.is_empty() => {
            let known: Vec<_> = own.iter().map(|(id, file)| format!("{id}/{file}")).collect();
            bail!("{model}: no such model; there is {}", known.join(" and "))
        }
        found => Ok(found.copied()),
    }
}

/// The model, with the file that `--model-config` picks if it is one of these repositories.
pub(crate) fn choose(model: &str, model_config: Option<&Path>) -> Result<String> {
    let published = all().any(|(id, _)| id == model) && !Path::new(model).exists();
    let read = |path: &Path| parse_json::<Value>(path, &read_input(path)?);
    let config = model_config.filter(|_| published).map(read).transpose()?;
    Ok(match config.as_ref().and_then(|config| config["solver"]["checkpoint"].as_str()) {
        Some(file) => format!("{model}/{file}"),
        None => model.into(),
    })
}
