//! Tokenizers for the models that are published without one.

use anyhow::{Context, Result};
use gyre_engine::Checkpoint;
use gyre_models::{Loader, has_tokenizer};

use super::Source;

/// Fetches the tokenizer that the checkpoint's family was trained with, if it has none of its own.
pub(crate) fn tokenizer_lender(source: &Source, checkpoint: Checkpoint) -> Result<Option<Source>> {
    let repo = Loader(checkpoint).tokenizer_repo();
    let Some(repo) = repo.filter(|_| !has_tokenizer(source.folder())) else { return Ok(None) };
    let fetch = || -> Result<Source> {
        let lender = Source::find(repo, None)?;
        lender.fetch_tokenizer()?;
        Ok(lender)
    };
    let lender = fetch().context("the checkpoint has no tokenizer, and needs its authors'")?;
    tracing::info!("using the tokenizer of {repo}, because the checkpoint has none");
    Ok(Some(lender))
}
