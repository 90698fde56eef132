//! Everything between text and token ids.
//!
//! On the way in, a [`ChatTemplate`] renders messages and a [`Tokenizer`] encodes them. On the way
//! out, tokens pass through a [`Detokenizer`], a [`StopScanner`], a [`ReasoningParser`] and a
//! [`ToolCallParser`]. Each of those gives the same result however its input is split into pieces,
//! so a streamed reply is the same as a whole one.

mod calls;
mod detokenizer;
mod reasoning;
mod stop;
mod template;
mod tokenizer;

pub(crate) use calls::{
    ANNOTATIONS, CALL_TAGS, ParsedCall, StringParameter, ToolCallFormat, ToolCallParser,
    ToolFunction, ToolSet,
};
pub(crate) use detokenizer::Detokenizer;
pub(crate) use reasoning::{ReasoningParser, THINK_TAGS, closes_thinking, opens_thinking};
pub(crate) use stop::{StopScanner, StopStrings};
pub(crate) use template::{
    ChatTemplate, RENDERER_ARGUMENT, RenderError, TemplateArgument, run_renderer_process,
};
pub(crate) use tokenizer::{EncodeOptions, EncodedText, TextEncoder, Tokenizer};

#[cfg(test)]
pub(crate) mod testing {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    pub(crate) use super::tokenizer::tests::{byte_level, sentencepiece};

    /// Makes a property test try the same cases on every run.
    pub(crate) fn seeded() -> ProptestConfig {
        ProptestConfig {
            cases: 2000,
            rng_seed: RngSeed::Fixed(0),
            failure_persistence: None,
            ..ProptestConfig::default()
        }
    }

    /// Splits `text` into pieces of the given lengths in characters; the last piece is the rest.
    pub(super) fn split_into_pieces(text: &str, lengths: &[usize]) -> Vec<String> {
        let mut chars = text.chars();
        let mut pieces: Vec<String> =
            lengths.iter().map(|&length| chars.by_ref().take(length).collect()).collect();
        pieces.push(chars.collect());
        pieces
    }
}
