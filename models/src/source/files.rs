//! Text files, as editors save them.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;

use crate::error::{LoadError, Result};
use crate::source::embedded::File;
pub use crate::source::embedded::{embed, exists, is_folder};

/// How the stand-in begins that Git leaves for a large file it did not fetch.
pub(crate) const LFS_POINTER: &str = "version https://git-lfs";
pub(crate) const LFS_ADVICE: &str =
    "this is a Git LFS pointer, not the file itself; run `git lfs pull`";

/// Reads one of a checkpoint's files, which may not be a link out of its folder.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|mut file| file.read_to_end(&mut bytes));
    read.map_err(|error| LoadError::in_file(path, error))?;
    Ok(bytes)
}

/// The text in one of a checkpoint's files.
pub fn read_text(path: &Path) -> Result<String> {
    decode_text(path, &read(path)?)
}

/// The text in a file that the operator has named, which may be any link, or a pipe.
pub fn read_input(path: &Path) -> Result<String> {
    // A pipe gives its bytes once, and loading reads a description at several stages.
    static PIPED: Mutex<BTreeMap<PathBuf, String>> = Mutex::new(BTreeMap::new());
    let mut piped = PIPED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(text) = piped.get(path) {
        return Ok(text.clone());
    }
    let text =
        decode_text(path, &fs::read(path).map_err(|error| LoadError::in_file(path, error))?)?;
    if !path.is_file() {
        piped.insert(path.into(), text.clone());
    }
    Ok(text)
}

/// Whether a character could end a line, steer a terminal or spoil XML.
pub fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}' | '\u{2029}' | '\u{fffe}' | '\u{ffff}')
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns CRLF into LF.
pub fn decode_text(path: &Path, bytes: &[u8]) -> Result<String> {
    if let [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] = bytes {
        return Err(LoadError::in_file(path, "UTF-32 is not supported; save it as UTF-8"));
    }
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

/// The JSON in one of a checkpoint's files.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_json(path, &read_text(path)?)
}

/// Parses text that came from `path`. An error names the key at fault.
pub fn parse_json<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut parser)
        .map_err(|error| LoadError::in_file(path, error))?;
    parser.end().map_err(|error| LoadError::in_file(path, error))?;
    Ok(value)
}
