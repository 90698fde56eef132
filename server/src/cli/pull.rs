//! `gyre pull`: fetches what serving a model needs, without loading it.

use std::io::{self, Write};

use anyhow::Result;

use super::model_args::ModelArgs;
use crate::demos;
use crate::hub::Purpose;

#[derive(clap::Args)]
pub(crate) struct Pull {
    #[command(flatten)]
    model: ModelArgs,

    /// The chat template that will be served, if gyre cannot read the checkpoint's own
    #[arg(long, env = "GYRE_CHAT_TEMPLATE", value_name = "FILE")]
    chat_template: Option<String>,
}

impl Pull {
    pub(super) fn run(self) -> Result<()> {
        let source = self.model.find_for(Purpose::Update)?;
        self.model.fetch_from(&source, self.chat_template.as_deref())?;
        // A built-in model has no folder on disk, and goes by its name.
        let name = &self.model.model;
        let is_built_in = demos::folder(name).is_some_and(|folder| folder == source.path());
        let place = if is_built_in { name.as_ref() } else { source.path() };
        Ok(writeln!(io::stdout(), "{}", place.display())?)
    }
}
