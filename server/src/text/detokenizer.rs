//! Tokens to text, one token at a time.

use super::Tokenizer;

/// Holds back the bytes of a character that a later token may complete.
pub(crate) struct Detokenizer {
    incomplete: Vec<u8>,
    at_start: bool,
}

impl Detokenizer {
    /// `at_start` says that the tokens begin a text, and do not continue one. Some tokenizers drop
    /// the leading space of a text's first token.
    pub(crate) fn new(at_start: bool) -> Self {
        Self { incomplete: Vec::new(), at_start }
    }

    /// The characters that this token completes. Invalid UTF-8 becomes U+FFFD.
    pub(crate) fn push(&mut self, tokenizer: &Tokenizer, id: u32) -> String {
        let first = std::mem::take(&mut self.at_start);
        let mut bytes = std::mem::take(&mut self.incomplete);
        bytes.extend(if first {
            tokenizer.first_token_bytes(id)
        } else {
            tokenizer.token_bytes(id)
        });

        let tail = bytes.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
        // An error without a length means that the bytes are valid so far, but end too early.
        let may_be_completed = str::from_utf8(tail).is_err_and(|error| error.error_len().is_none());
        if may_be_completed {
            self.incomplete = bytes.split_off(bytes.len() - tail.len());
        }
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Returns U+FFFD if the tokens ended in the middle of a character, and otherwise nothing.
    pub(crate) fn finish(&mut self) -> String {
        String::from_utf8_lossy(&std::mem::take(&mut self.incomplete)).into_owned()
    }

    /// The whole text of `ids`, in a string that has room for `capacity` bytes from the start.
    pub(crate) fn decode_text(tokenizer: &Tokenizer, ids: &[u32], capacity: usize) -> String {
        let mut detokenizer = Self::new(true);
        let mut text = String::with_capacity(capacity);
        text.extend(ids.iter().map(|&id| detokenizer.push(tokenizer, id)));
        text + &detokenizer.finish()
    }

    /// The whole text of `ids`, and the character at which each of them starts.
    pub(crate) fn decode(tokenizer: &Tokenizer, ids: &[u32]) -> (String, Vec<usize>) {
        let mut detokenizer = Self::new(true);
        let mut text = String::new();
        let mut offsets = Vec::new();
        let mut chars = 0;
        for &id in ids {
            offsets.push(chars);
            let piece = detokenizer.push(tokenizer, id);
            chars += piece.chars().count();
            text += &piece;
        }
        (text + &detokenizer.finish(), offsets)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::text::testing::seeded;
    use crate::text::tokenizer::tests::{byte_level, library_decode, sentencepiece};

    #[test]
    fn a_character_spread_over_tokens_comes_out_whole() {
        let tokenizer = sentencepiece();
        let mut detokenizer = Detokenizer::new(false);
        let pieces = [0xf0, 0x9f, 0x98, 0x80].map(|id| detokenizer.push(&tokenizer, id));
        assert_eq!(pieces, ["", "", "", "😀"]);
    }

    #[test]
    fn invalid_bytes_do_not_stall_the_text() {
        let tokenizer = sentencepiece();
        let mut detokenizer = Detokenizer::new(false);
        let pieces = [0x80, 0xf0, 257, 0xe2].map(|id| detokenizer.push(&tokenizer, id));
        assert_eq!(pieces, ["\u{fffd}", "", "\u{fffd}a", ""]);
        assert_eq!(detokenizer.finish(), "\u{fffd}");
    }

    #[test]
    fn any_byte_level_ids_decode_as_the_library_decodes_them() {
        let tokenizer = byte_level();
        proptest!(seeded(), |(ids in vec(0..262u32, 0..24))| {
            let (text, _) = Detokenizer::decode(&tokenizer, &ids);
            prop_assert_eq!(text, library_decode(&tokenizer, &ids));
        });
    }

    #[test]
    fn any_text_survives_a_round_trip() {
        let tokenizers = [byte_level(), sentencepiece()];
        proptest!(seeded(), |(text in "[ab \n\u{ad}é語😀]{0,16}")| {
            for tokenizer in &tokenizers {
                let ids = tokenizer.encode(&text, false).unwrap();
                prop_assert_eq!(&Detokenizer::decode(tokenizer, &ids).0, &text);
            }
        });
    }
}
