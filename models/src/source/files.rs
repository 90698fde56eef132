//! Decoding text and JSON files, in the encodings that editors save them in.

use std::fs;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;

pub use crate::error::is_unprintable;
use crate::error::{LoadError, Result};

/// The start of the small text file that Git leaves in place of a large file that it did not fetch.
pub(super) const LFS_POINTER: &str = "version https://git-lfs";
pub(super) const LFS_ADVICE: &str =
    "this is a Git LFS pointer, not the file itself; run `git lfs pull`";

/// The text in a file that the operator has named. Unlike a checkpoint's files, it may be any link,
/// or a pipe. A pipe gives its bytes only once, so callers read once and pass the value on.
pub fn read_input(path: &Path) -> Result<String> {
    let bytes = fs::read(path).map_err(|error| LoadError::in_file(path, error))?;
    decode_text(path, &bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns CRLF into LF.
pub fn decode_text(path: &Path, bytes: &[u8]) -> Result<String> {
    if let [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] = bytes {
        return Err(LoadError::in_file(path, "UTF-32 is not supported; save it as UTF-8"));
    }
    // Without a byte-order mark, a zero byte in the first character gives UTF-16 away.
    let (encoding, bom_len) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom_len..]) {
        Some(text) if text.starts_with(LFS_POINTER) => Err(LoadError::in_file(path, LFS_ADVICE)),
        Some(text) => Ok(text.replace("\r\n", "\n")),
        None => Err(LoadError::in_file(
            path,
            format!("not valid {}; save it as UTF-8", encoding.name()),
        )),
    }
}

/// Parses text that came from `path`. An error names the key at fault.
pub(super) fn parse_json<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut parser)
        .map_err(|error| LoadError::in_file(path, error))?;
    parser.end().map_err(|error| LoadError::in_file(path, error))?;
    Ok(value)
}
