//! The flags that name a model.

use std::path::PathBuf;

use anyhow::Result;
use gyre_models::GyreJson;

use crate::loader::ModelSpec;

#[derive(clap::Args)]
pub(super) struct ModelArgs {
    /// A checkpoint's folder, or its id on the Hugging Face hub
    #[arg(env = "GYRE_MODEL")]
    pub(super) model: String,

    /// The branch, tag or commit of a hub model [default: main]
    #[arg(long, env = "GYRE_REVISION")]
    revision: Option<String>,

    /// A file to read in place of the checkpoint's gyre.json
    #[arg(long, env = "GYRE_MODEL_CONFIG", value_name = "FILE")]
    model_config: Option<PathBuf>,
}

impl ModelArgs {
    /// Reads `--model-config`. That may be a pipe, so a command calls this only once.
    pub(super) fn read(&self) -> Result<ModelSpec> {
        Ok(ModelSpec {
            name: self.model.clone(),
            revision: self.revision.clone(),
            model_config: self.model_config.as_deref().map(GyreJson::read_override).transpose()?,
        })
    }
}
