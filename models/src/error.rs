//! Why a model cannot be loaded.

use std::fmt::Display;
use std::path::Path;

use gyre_kernels::DeviceError;

pub(crate) type Result<T, E = LoadError> = std::result::Result<T, E>;

/// Why a model cannot be loaded, as one line that names the file, key or tensor, and the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(String);

impl LoadError {
    /// An error with this message. Control characters, which a file could supply, are escaped.
    #[doc(hidden)]
    pub fn new(message: impl Display) -> Self {
        let mut line = String::new();
        for character in message.to_string().chars() {
            if is_unprintable(character) {
                line.extend(character.escape_default());
            } else {
                line.push(character);
            }
        }
        Self(line)
    }

    /// An error in the file at `path`.
    #[doc(hidden)]
    pub fn in_file(path: &Path, cause: impl Display) -> Self {
        Self::new(format_args!("{}: {cause}", path.display()))
    }
}

/// Whether a character could end a line, steer a terminal or make XML invalid.
pub fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}' | '\u{2029}' | '\u{fffe}' | '\u{ffff}')
}

impl From<DeviceError> for LoadError {
    fn from(error: DeviceError) -> Self {
        Self::new(error)
    }
}
