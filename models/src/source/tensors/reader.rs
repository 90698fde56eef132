//! Reading a matrix from its file a few rows at a time, as a back end packs them.

use std::ops::Range;

use gyre_kernels::{DeviceError, ElementType, MatrixSource, MatrixView};

use super::TensorEntry;
use crate::error::Result;
use crate::source::model_source::FileReader;

/// A contiguous tensor whose file is open.
#[derive(Debug)]
pub(crate) struct TensorReader<'a> {
    name: &'a str,
    entry: &'a TensorEntry,
    element: ElementType,
    file: FileReader,
}

impl<'a> TensorReader<'a> {
    /// Opens the file of a contiguous tensor. `name` is for error messages.
    pub(crate) fn open(name: &'a str, entry: &'a TensorEntry) -> Result<Self> {
        assert!(entry.is_contiguous());
        let element = entry.element(name)?;
        let file = entry.file.open().map_err(|error| entry.read_error(name, &error))?;
        Ok(Self { name, entry, element, file })
    }

    /// The row-major matrix of this shape that starts `offset` values into the tensor.
    pub(crate) fn matrix(&self, offset: usize, shape: [usize; 2]) -> impl MatrixSource {
        assert!(offset + shape[0] * shape[1] <= self.entry.shape.iter().product());
        FileMatrix { tensor: self, offset, shape }
    }
}

#[derive(Debug)]
struct FileMatrix<'a> {
    tensor: &'a TensorReader<'a>,
    offset: usize,
    shape: [usize; 2],
}

impl MatrixSource for FileMatrix<'_> {
    fn shape(&self) -> [usize; 2] {
        self.shape
    }

    fn element(&self) -> ElementType {
        self.tensor.element
    }

    fn rows<'a>(
        &'a self,
        rows: Range<usize>,
        buffer: &'a mut Vec<u8>,
    ) -> Result<MatrixView<'a>, DeviceError> {
        let &TensorReader { name, entry, element, ref file } = self.tensor;
        let width = self.shape[1];
        let len = rows.len() * width * element.size();
        if buffer.len() < len {
            *buffer = vec![0; len];
        }
        let bytes = &mut buffer[..len];
        let start = (self.offset + rows.start * width) * element.size();
        file.read_exact_at(bytes, entry.offset + start as u64)
            .map_err(|error| DeviceError::Failed(entry.read_error(name, &error).to_string()))?;
        Ok(MatrixView { bytes, element, shape: [rows.len(), width], strides: [width, 1] })
    }
}
