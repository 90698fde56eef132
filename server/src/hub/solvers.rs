//! The hub's recursive solvers, which have no `config.json` and may share a repository.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use gyre_models::GyreJson;
use gyre_models::training_run::PublishedSolver;

const ARC_REPO: &str = "sapientinc/HRM-checkpoint-ARC-2";

/// The solver that `OWNER/NAME` or `OWNER/NAME/FILE` stands for, or `None` if that repository is
/// not one of the solvers'.
pub(super) fn find(name: &str) -> Result<Option<PublishedSolver>> {
    ensure!(
        name != ARC_REPO,
        "{name}: ARC is not supported; its models learn a vector for each task, so they cannot \
         take a new one"
    );
    let full_name = |solver: &PublishedSolver| format!("{}/{}", solver.repo, solver.file);
    let in_repo: Vec<_> =
        PublishedSolver::all().filter(|solver| Path::new(name).starts_with(solver.repo)).collect();
    match in_repo.iter().find(|solver| name == solver.repo || name == full_name(solver)) {
        None if !in_repo.is_empty() => {
            let known: Vec<_> = in_repo.iter().map(full_name).collect();
            bail!("{name}: no such model; there is {}", known.join(" and "))
        }
        found => Ok(found.copied()),
    }
}

/// `name`, followed by the file that `solver.checkpoint` in `--model-config` picks, if `name` is
/// one of the solvers' repositories.
pub(crate) fn with_chosen_file(name: &str, model_config: Option<&GyreJson>) -> String {
    let is_solver_repo =
        PublishedSolver::all().any(|solver| solver.repo == name) && !Path::new(name).exists();
    match model_config.and_then(GyreJson::solver_checkpoint) {
        Some(file) if is_solver_repo => format!("{name}/{file}"),
        _ => name.into(),
    }
}
