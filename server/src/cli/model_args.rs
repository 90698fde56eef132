//! The flags that name a model, and the fetching of its files.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use gyre_engine::Checkpoint;

use crate::hub::{Purpose, Source, Tuned, published, tokenizer_lender};
use crate::service::Frontend;

#[derive(clap::Args)]
pub(super) struct ModelArgs {
    /// A checkpoint's folder, or its id on the Hugging Face hub
    #[arg(env = "GYRE_MODEL")]
    pub(super) model: String,

    /// The branch, tag or commit of a hub model [default: main]
    #[arg(long, env = "GYRE_REVISION")]
    pub(super) revision: Option<String>,

    /// A file to read in place of the checkpoint's gyre.json
    #[arg(long, env = "GYRE_MODEL_CONFIG", value_name = "FILE")]
    pub(super) model_config: Option<PathBuf>,
}

impl ModelArgs {
    /// Finds the model, and fetches its configuration files.
    pub(super) fn find(&self) -> Result<Source> {
        self.find_for(Purpose::Describe)
    }

    pub(super) fn find_for(&self, purpose: Purpose) -> Result<Source> {
        let model = published::choose(&self.model, self.model_config.as_deref())?;
        Source::find_for(purpose, &model, self.revision.as_deref())
    }

    pub(super) fn open(&self, source: &Source) -> Result<Checkpoint> {
        if let Some(mut tuned) = Tuned::find(source, self.model_config.as_deref())? {
            return tuned.outline();
        }
        Ok(Checkpoint::open(source.path(), self.model_config.as_deref())?)
    }

    /// Finds the model, and fetches all of it. A model that only solves puzzles has no text side.
    pub(super) fn fetch(
        &self,
        chat_template: Option<&str>,
    ) -> Result<(Checkpoint, Option<Frontend>)> {
        self.fetch_from(&self.find_for(Purpose::Load)?, chat_template)
    }

    /// The weights come last, so that every cheaper mistake shows before their download.
    pub(super) fn fetch_from(
        &self,
        source: &Source,
        chat_template: Option<&str>,
    ) -> Result<(Checkpoint, Option<Frontend>)> {
        if let Some(mut tuned) = Tuned::find(source, self.model_config.as_deref())? {
            tuned.outline()?;
            let frontend = Frontend::read(tuned.fetch_tokenizer()?, chat_template)?;
            return Ok((tuned.fetch_weights()?, Some(frontend)));
        }
        let outline = self.open(source)?;
        let info = outline.info();
        if info.solver.is_none() {
            source.fetch_tokenizer()?;
        }
        let only_solves = info.solver.is_some() || info.puzzle.is_some() && !source.has_tokenizer();
        let frontend = if only_solves {
            ensure!(chat_template.is_none(), "--chat-template: {} only solves puzzles", self.model);
            None
        } else {
            let lender = tokenizer_lender(source, outline)?;
            let frontend =
                Frontend::read(lender.as_ref().unwrap_or(source).folder(), chat_template)?;
            lender.iter().try_for_each(Source::make_current_as_lender)?;
            Some(frontend)
        };
        source.fetch_weights()?;
        let checkpoint = self.open(source)?;
        source.make_current()?;
        Ok((checkpoint, frontend))
    }
}
