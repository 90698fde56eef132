//! `gyre pull`: fetches what serving a model needs, without loading it.

use std::io::{self, Write};

use anyhow::Result;

use super::model_args::ModelArgs;
use crate::hub::Purpose;
use crate::loader::FoundModel;
use crate::text::TemplateArgument;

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
        let spec = self.model.read()?;
        let chat_template =
            self.chat_template.as_deref().map(TemplateArgument::read).transpose()?;
        let model = FoundModel::find(&spec, Purpose::Update)?;
        model.fetch(chat_template.as_ref())?;

        let source = model.source();
        let place = match source.weights_file() {
            Some(file) => file.path().to_owned(),
            // A built-in model has no folder on disk, and goes by its name.
            None if source.is_built_in() => spec.name.into(),
            None => source.path().to_owned(),
        };
        Ok(writeln!(io::stdout(), "{}", place.display())?)
    }
}
