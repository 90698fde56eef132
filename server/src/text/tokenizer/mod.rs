//! A checkpoint's tokenizer: from text to ids, and from an id to its bytes.

mod bpe;
mod catch_panic;
mod class;
mod config;
mod encoder;
#[cfg(test)]
mod encoder_tests;
mod load;
mod spelling;
#[cfg(test)]
pub(super) mod tests;
mod wordpiece;

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::sync::OnceLock;

use tokenizers::Decoder;

use catch_panic::catch_panic;
use encoder::WindowRules;
pub(crate) use encoder::{EncodeOptions, EncodedText, TextEncoder};
use spelling::{ByteSpelling, byte_of_char, fallback_byte};

/// A vocabulary up to this size is listed in the error for a character that it lacks.
const MAX_LISTED_VOCAB_SIZE: u32 = 64;

pub(crate) struct Tokenizer {
    inner: tokenizers::Tokenizer,
    /// The text of each token that has a role, by that role: `eos_token`, `bos_token` and so on.
    special_tokens: BTreeMap<&'static str, String>,
    /// The ids of all special tokens, with or without a role.
    special_ids: HashSet<u32>,
    spelling: ByteSpelling,
    window_rules: WindowRules,
    /// The result of [`Self::token_text`] for each id, once it has been asked for.
    token_texts: Box<[OnceLock<Box<str>>]>,
}

impl Tokenizer {
    /// Encodes a text all at once, which takes hundreds of times its size in memory. A text from a
    /// request goes through a [`TextEncoder`] instead.
    pub(crate) fn encode(&self, text: &str, add_special: bool) -> tokenizers::Result<Vec<u32>> {
        match catch_panic(|| self.inner.encode_fast(text, add_special)) {
            Ok(encoding) => Ok(encoding.get_ids().to_vec()),
            Err(error) => Err(self.explain_unknown_char(text).unwrap_or(error)),
        }
    }

    /// A better error for a text that cannot be encoded, if the vocabulary is a small alphabet: it
    /// names the first character that the alphabet lacks.
    fn explain_unknown_char(&self, text: &str) -> Option<tokenizers::Error> {
        let size = u32::try_from(self.inner.get_vocab_size(false))
            .ok()
            .filter(|&size| size <= MAX_LISTED_VOCAB_SIZE)?;
        let mut seen = HashSet::new();
        let fails =
            |char: char| catch_panic(|| self.inner.encode_fast(char.to_string(), false)).is_err();
        let char = text.chars().find(|&char| seen.insert(char) && fails(char))?;
        let ordinary = (0..size).filter(|&id| !self.is_special(id));
        let alphabet: Vec<_> = ordinary.filter_map(|id| self.inner.id_to_token(id)).collect();
        Some(
            format!("this model cannot read {char:?}; it only knows {}", alphabet.join(" ")).into(),
        )
    }

    /// The character of `text` at which each of its tokens starts.
    fn offsets(&self, text: &str, add_special: bool) -> tokenizers::Result<Vec<usize>> {
        let encoding = catch_panic(|| self.inner.encode_char_offsets(text, add_special))?;
        let mut covered = 0;
        // A token starts no later than where the tokens before it end, because its span may leave
        // out its leading space. A token that is not in the text, such as a BOS, has the span 0..0.
        let starts = encoding.get_offsets().iter().map(|&(start, end)| {
            let start = if end == 0 { covered } else { start.min(covered) };
            covered = covered.max(end);
            start
        });
        Ok(starts.collect())
    }

    pub(crate) fn token_id(&self, token: &str) -> Option<u32> {
        self.inner.token_to_id(token)
    }

    pub(crate) fn contains(&self, id: u32) -> bool {
        self.inner.id_to_token(id).is_some()
    }

    pub(crate) fn is_special(&self, id: u32) -> bool {
        self.special_ids.contains(&id)
    }

    /// The text of the token that has this role: `eos_token`, `bos_token`, `pad_token`.
    pub(crate) fn special_token(&self, role: &str) -> Option<&str> {
        self.special_tokens.get(role).map(String::as_str)
    }

    pub(crate) fn special_token_id(&self, role: &str) -> Option<u32> {
        self.token_id(self.special_token(role)?)
    }

    /// Each role that has a token, with the text of that token.
    pub(crate) fn special_tokens(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.special_tokens.iter().map(|(&role, text)| (role, text.as_str()))
    }

    /// The bytes that a token adds to a text, which need not be whole characters.
    /// Models often have more ids than their tokenizers, and such an id adds no bytes.
    pub(crate) fn token_bytes(&self, id: u32) -> Vec<u8> {
        let Some(token) = self.inner.id_to_token(id) else { return Vec::new() };
        // Only the decoder knows how tokens join, so see what this token adds after the token "a".
        self.spelled_bytes(&token)
            .unwrap_or_else(|| self.decode_tokens(&["a", &token]).bytes().skip(1).collect())
    }

    /// [`Self::token_bytes`] as text, with U+FFFD for parts of characters.
    pub(crate) fn token_text(&self, id: u32) -> Cow<'_, str> {
        let text = || String::from_utf8_lossy(&self.token_bytes(id)).into_owned();
        match self.token_texts.get(id as usize) {
            Some(cached) => Cow::Borrowed(cached.get_or_init(|| text().into())),
            None => Cow::Owned(text()),
        }
    }

    /// Enough bytes for the text of `ids`.
    pub(crate) fn max_text_bytes(&self, ids: &[u32]) -> usize {
        ids.iter().map(|&id| self.token_text(id).len()).sum()
    }

    /// Like [`Self::token_bytes`], for a text's first token. Some decoders drop its leading space.
    pub(super) fn first_token_bytes(&self, id: u32) -> Vec<u8> {
        let Some(token) = self.inner.id_to_token(id) else { return Vec::new() };
        self.spelled_bytes(&token).unwrap_or_else(|| self.decode_tokens(&[&token]).into_bytes())
    }

    /// The bytes of a token that spells them out, or `None` if only the decoder can tell.
    fn spelled_bytes(&self, token: &str) -> Option<Vec<u8>> {
        match self.spelling {
            ByteSpelling::ByteLevel => {
                let bytes: Option<Vec<u8>> = token.chars().map(byte_of_char).collect();
                // An added token may have characters outside the byte alphabet, and is then plain
                // text.
                Some(bytes.unwrap_or_else(|| token.into()))
            }
            ByteSpelling::ByteFallback => fallback_byte(token).map(|byte| vec![byte]),
            ByteSpelling::Text => None,
        }
    }

    fn decode_tokens(&self, tokens: &[&str]) -> String {
        let owned = tokens.iter().map(|&token| token.to_owned()).collect();
        let decoder = self.inner.get_decoder();
        let decoded = decoder.and_then(|decoder| catch_panic(|| decoder.decode(owned)).ok());
        decoded.unwrap_or_else(|| tokens.join(" "))
    }
}
