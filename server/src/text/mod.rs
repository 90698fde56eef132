//! Everything between text and token ids.
//!
//! On the way in, a [`ChatTemplate`] renders messages and a [`Tokenizer`] encodes them. On the way
//! out, tokens pass through a [`Detokenizer`], a [`StopScanner`], a [`ReasoningSplitter`] and a
//! [`ToolCallParser`], each of which gives the same text however its input is cut into pieces.

mod bpe;
mod calls;
mod config;
mod contain;
mod detokenizer;
mod jinja;
mod reasoning;
mod sandbox;
mod stop;
mod template;
mod tojson;
mod tokenizer;

pub(crate) use calls::{
    ANNOTATIONS, CALL_TAGS, ParsedCall, Text, ToolCallFormat, ToolCallParser, ToolFunction, ToolSet,
};
pub(crate) use detokenizer::Detokenizer;
pub(crate) use reasoning::{ReasoningSplitter, THINK_TAGS, closes_thinking, opens_thinking};
pub(crate) use sandbox::{RENDERER_ARGUMENT, run_renderer_process};
pub(crate) use stop::{StopScanner, StopStrings};
pub(crate) use template::{ChatTemplate, TemplateArgument};
pub(crate) use tokenizer::Tokenizer;

#[cfg(test)]
pub(crate) mod testing {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    pub(crate) use super::tokenizer::tests::{byte_level, sentencepiece};

    pub(crate) fn seeded() -> ProptestConfig {
        ProptestConfig {
            cases: 2000,
            rng_seed: RngSeed::Fixed(0),
            failure_persistence: None,
            ..ProptestConfig::default()
        }
    }

    /// Cuts `text` into pieces of the given lengths in characters; the last piece is the rest.
    pub(super) fn cut(text: &str, lengths: &[usize]) -> Vec<String> {
        let mut chars = text.chars();
        let mut pieces: Vec<String> =
            lengths.iter().map(|&length| chars.by_ref().take(length).collect()).collect();
        pieces.push(chars.collect());
        pieces
    }
}
