//! The header of a safetensors file.

use std::io::Read;

use gyre_kernels::ElementType;
use safetensors::tensor::{Dtype, Metadata};

use super::TensorEntry;
use crate::error::Result;
use crate::source::SourceFile;
use crate::source::model_source::FileReader;

/// The limit that the safetensors format sets on the size of its header.
const MAX_HEADER_BYTES: u64 = 100_000_000;

/// Lists a file's tensors. The file is the header's length in 8 bytes, the header, and the values.
pub(super) fn list(
    file: &SourceFile,
    mut reader: FileReader,
) -> Result<Vec<(String, TensorEntry)>> {
    let malformed = |cause: &dyn std::fmt::Display| {
        file.error(format_args!("not a whole safetensors file: {cause}"))
    };
    let size = reader.size().map_err(|error| file.error(error))?;
    let mut prefix = [0; 8];
    reader
        .read_exact(&mut prefix)
        .map_err(|_| malformed(&format_args!("it has only {size} bytes")))?;
    let header_len = u64::from_le_bytes(prefix);
    if header_len > size.saturating_sub(8).min(MAX_HEADER_BYTES) {
        return Err(malformed(&format_args!(
            "it has {size} bytes, and claims a header of {header_len}"
        )));
    }
    let mut header = vec![0; header_len as usize];
    reader.read_exact(&mut header).map_err(|error| malformed(&error))?;
    // Parsing also checks that the tensors' shapes, formats and extents agree.
    let metadata: Metadata = serde_json::from_slice(&header).map_err(|error| malformed(&error))?;
    let expected = (8 + header_len).saturating_add(metadata.data_len() as u64);
    if size != expected {
        return Err(malformed(&format_args!(
            "it has {size} bytes, and its header says {expected}"
        )));
    }

    let entries = metadata.tensors().into_iter().map(|(name, info)| {
        let element = match info.dtype {
            Dtype::F32 => Ok(ElementType::F32),
            Dtype::F16 => Ok(ElementType::F16),
            Dtype::BF16 => Ok(ElementType::Bf16),
            other => Err(other.to_string()),
        };
        let offset = 8 + header_len + info.data_offsets.0 as u64;
        (
            name,
            TensorEntry {
                file: file.clone(),
                offset,
                element,
                shape: info.shape.clone(),
                strides: None,
            },
        )
    });
    Ok(entries.collect())
}
