//! Tensors that a fine-tune has saved in a file of any name, under names of its own.

use std::io::{Read, Seek};

use super::{TensorEntry, Tensors, open_weights, safetensors, torch};
use crate::error::Result;
use crate::source::SourceFile;

impl Tensors {
    /// Reads the header of a safetensors or PyTorch file, whatever its name. If `file` is a folder,
    /// reads the headers of the weights in it.
    pub(crate) fn open_fine_tune(file: SourceFile) -> Result<Self> {
        if file.is_folder() {
            return Self::open(&file.into_source());
        }
        let mut reader = open_weights(&file)?;
        // In a safetensors file, JSON follows the eight bytes of the header's length.
        let mut start = [0; 9];
        let is_safetensors = reader.read_exact(&mut start).is_ok() && start[8] == b'{';
        reader.rewind().map_err(|error| file.error(error))?;
        let list = if is_safetensors { safetensors::list } else { torch::list };
        Ok(Self(list(&file, reader)?.into_iter().collect()))
    }

    /// Renames every tensor, and drops those for which `rename` returns `None`.
    pub(crate) fn renamed(self, rename: impl Fn(&str) -> Option<String>) -> Self {
        Self(self.0.into_iter().filter_map(|(name, entry)| Some((rename(&name)?, entry))).collect())
    }

    pub(crate) fn insert(&mut self, name: &str, entry: TensorEntry) {
        self.0.insert(name.into(), entry);
    }

    /// A tensor's first dimension, or `None` if the tensor is absent or has no values.
    pub(crate) fn rows(&self, name: &str) -> Option<usize> {
        let shape = &self.find(name)?.1.shape;
        shape.first().copied().filter(|_| !shape.contains(&0))
    }
}
