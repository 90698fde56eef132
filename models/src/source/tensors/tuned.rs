//! Tensors that a fine-tune has saved in a file of any name, under names of its own.

use std::io::{Read, Seek};
use std::path::Path;

use super::{Entry, Tensors, open, safetensors, torch};
use crate::error::{LoadError, Result};
use crate::source::files::is_folder;

impl Tensors {
    /// Reads the header of a file in either format, or those of a folder's weights.
    pub(crate) fn open_file(path: &Path) -> Result<Self> {
        if is_folder(path) {
            return Self::open(path);
        }
        // In a safetensors file, JSON follows the eight bytes of its length.
        let (mut file, mut start) = (open(path)?, [0; 9]);
        let is_safetensors = file.read_exact(&mut start).is_ok() && start[8] == b'{';
        file.rewind().map_err(|error| LoadError::in_file(path, error))?;
        let list = if is_safetensors { safetensors::list } else { torch::list };
        Ok(Self(list(path, file)?.into_iter().collect()))
    }

    /// Those that `rename` has a name for.
    pub(crate) fn renamed(self, rename: impl Fn(&str) -> Option<String>) -> Self {
        Self(self.0.into_iter().filter_map(|(name, entry)| Some((rename(&name)?, entry))).collect())
    }

    pub(crate) fn insert(&mut self, name: &str, entry: Entry) {
        self.0.insert(name.into(), entry);
    }

    /// A tensor's first dimension, unless it is empty.
    pub(crate) fn rows(&self, name: &str) -> Option<usize> {
        let shape = &self.find(name)?.1.shape;
        shape.first().copied().filter(|_| !shape.contains(&0))
    }
}
