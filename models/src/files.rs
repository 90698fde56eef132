//! Text files, as editors save them.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;

use crate::embedded::File;
pub use crate::embedded::{embed, exists, is_folder};
use crate::error::{LoadError, Result};

/// How the stand-in begins that Git leaves for a large file it did not fetch.
pub(crate) const LFS_POINTER: &str = "version https://git-lfs";
pub(crate) const LFS_ADVICE: &str =
    "this is a Git LFS pointer, not the file itself; run `git lfs pull`";

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and turns CRLF into LF.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|mut file| file.read_to_end(&mut bytes));
    read.map_err(|error| LoadError::in_file(path, error))?;
    decode_text(path, &bytes)
}

/// Does the same with bytes that came from `path`.
pub fn decode_text(path: &Path, bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        Some(text) if text.starts_with(LFS_POINTER) => Err(LoadError::in_file(path, LFS_ADVICE)),
        Some(text) => Ok(text.replace("\r\n", "\n")),
        None => Err(LoadError::in_file(
            path,
            format!("not valid {}; save it as UTF-8", encoding.name()),
        )),
    }
}

/// Reads a JSON file as [`read_text`] does. An error names the key at fault.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let text = read_text(path)?;
    let mut parser = serde_json::Deserializer::from_str(&text);
    let value = serde_path_to_error::deserialize(&mut parser)
        .map_err(|error| LoadError::in_file(path, error))?;
    parser.end().map_err(|error| LoadError::in_file(path, error))?;
    Ok(value)
}
