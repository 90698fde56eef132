//! How a vocabulary writes bytes in its tokens.

use tokenizers::DecoderWrapper;

/// The variants are ordered by precedence: of a decoder's several steps, the greatest decides.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ByteSpelling {
    /// Every token is text.
    Text,
    /// As SentencePiece does: `<0xE2>` is a byte, and other tokens are text.
    ByteFallback,
    /// As GPT-2 does: one printable character for each byte.
    ByteLevel,
}

impl ByteSpelling {
    pub(super) fn of(decoder: &DecoderWrapper) -> Self {
        match decoder {
            DecoderWrapper::ByteLevel(_) => Self::ByteLevel,
            DecoderWrapper::ByteFallback(_) => Self::ByteFallback,
            DecoderWrapper::Sequence(steps) => {
                steps.get_decoders().iter().map(Self::of).max().unwrap_or(Self::Text)
            }
            _ => Self::Text,
        }
    }
}

/// The byte that a character of a byte-level vocabulary stands for. A printable byte is written as
/// itself. The other bytes (0 to 0x20, 0x7f to 0xa0, and 0xad) are numbered in order from U+0100.
pub(super) fn byte_of_char(char: char) -> Option<u8> {
    let byte = match u32::from(char) {
        code @ (0x21..=0x7e | 0xa1..=0xac | 0xae..=0xff) => code,
        code @ 0x100..=0x120 => code - 0x100,
        code @ 0x121..=0x142 => code - 0x121 + 0x7f,
        0x143 => 0xad,
        _ => return None,
    };
    u8::try_from(byte).ok()
}

/// The byte that a token such as `<0xE2>` stands for.
pub(super) fn fallback_byte(token: &str) -> Option<u8> {
    let hex = token.strip_prefix("<0x")?.strip_suffix('>').filter(|hex| hex.len() == 2)?;
    u8::from_str_radix(hex, 16).ok()
}
