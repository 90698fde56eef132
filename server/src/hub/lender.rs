//! Tokenizers for the models that are published without one.

use anyhow::Result;
use gyre_engine::Checkpoint;

use super::Source;

/// MDLM and BD3-LM are published without their tokenizer, which is GPT-2's.
pub(crate) fn tokenizer_lender(
    source: &Source,
    checkpoint: Option<Checkpoint>,
) -> Result<Option<Source>> {
    let borrows = checkpoint.is_some_and(|checkpoint| {
        matches!(
            (checkpoint.info().family, checkpoint.info().vocab_size),
            ("mdlm" | "bd3lm", 50258)
        )
    });
    if !borrows || source.has_tokenizer() {
        return Ok(None);
    }
    let lender = Source::find("openai-community/gpt2", None)?;
    lender.fetch_tokenizer()?;
    Ok(Some(lender))
}
