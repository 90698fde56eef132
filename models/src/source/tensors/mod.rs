//! The tensors in a checkpoint's files: where each lies, and reading it.
//!
//! Tensors are read, not mapped. The kernels repack them anyway, mapped pages would count against
//! our memory a second time, and a file that shrinks under a mapping kills the process.

mod fine_tune;
mod pickle;
mod reader;
mod safetensors;
mod state_dict;
#[cfg(test)]
mod tests;
mod torch;
mod training_run;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Seek};
use std::path::PathBuf;

use gyre_kernels::ElementType;

pub(crate) use self::reader::TensorReader;
use super::config::JsonConfig;
use super::files::{LFS_ADVICE, LFS_POINTER};
use super::model_source::FileReader;
use super::{ModelSource, SourceFile};
use crate::error::{LoadError, Result};

/// Where one tensor lies. The code that makes an entry has checked that it lies within its file.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TensorEntry {
    pub(crate) file: SourceFile,
    /// The position of the tensor's first value in the file, in bytes.
    pub(crate) offset: u64,
    /// The type of the tensor's values, or the name of a type that we cannot compute with.
    pub(crate) element: Result<ElementType, String>,
    pub(crate) shape: Vec<usize>,
    /// Each dimension's stride, in values. `None` for a contiguous, row-major tensor.
    strides: Option<Vec<usize>>,
}

/// A tensor in memory, row-major.
#[derive(PartialEq)]
pub(crate) struct Tensor {
    pub(crate) element: ElementType,
    pub(crate) bytes: Vec<u8>,
}

impl Tensor {
    /// Whether no value is infinite or NaN, which is when every bit of its exponent is set.
    pub(crate) fn is_finite(&self) -> bool {
        let size = self.element.size();
        // The exponent is in a value's top 16 bits, where f32 and bf16 have the same layout.
        let exponent_mask = if self.element == ElementType::F16 { 0x7c00 } else { 0x7f80 };
        let top_bits = |value: &[u8]| u16::from_le_bytes([value[size - 2], value[size - 1]]);
        self.bytes.chunks_exact(size).all(|value| top_bits(value) & exponent_mask != exponent_mask)
    }
}

/// Lists the tensors in an open file of one format.
type ListTensors = fn(&SourceFile, FileReader) -> Result<Vec<(String, TensorEntry)>>;

/// The usual names of a model's weights, best first, each with the reader of its format.
const FORMATS: [(&str, ListTensors); 2] =
    [("model.safetensors", safetensors::list), ("pytorch_model.bin", torch::list)];

/// An index of a checkpoint's tensors, by name. The values stay in the files until they are read.
#[derive(Debug, Default)]
pub(crate) struct Tensors(BTreeMap<String, TensorEntry>);

impl Tensors {
    /// Reads the headers of a model's weights. The index is empty until all their files are there,
    /// so that a model can be described in the middle of its download.
    pub(crate) fn open(source: &ModelSource) -> Result<Self> {
        let Some((files, list)) = weight_files(source)? else { return Ok(Self::default()) };
        if !files.iter().all(SourceFile::exists) {
            return Ok(Self::default());
        }
        let mut tensors = BTreeMap::new();
        for file in files {
            for (name, entry) in list(&file, open_weights(&file)?)? {
                if let Some(earlier) = tensors.insert(name.clone(), entry) {
                    let other_file = earlier.file.path().display();
                    return Err(file.error(format_args!("tensor `{name}` is also in {other_file}")));
                }
            }
        }
        Ok(Self(tensors))
    }

    /// Fails with the name of the first shard that the model's index lists and its folder lacks.
    pub(crate) fn require_shards(source: &ModelSource) -> Result<()> {
        let files = weight_files(source)?.map(|(files, _)| files).unwrap_or_default();
        let absent: Vec<_> = files.iter().filter(|file| !file.exists()).collect();
        let Some(first_absent) = absent.first() else { return Ok(()) };
        let listed = files.len();
        let present = listed - absent.len();
        Err(first_absent.error(format_args!(
            "no such file; the folder has {present} of the {listed} shards that its index lists"
        )))
    }

    /// The error for a model whose weights are absent or incomplete.
    pub(crate) fn missing(source: &ModelSource) -> LoadError {
        if let Err(missing_shard) = Self::require_shards(source) {
            return missing_shard;
        }
        let hint = if holds_gguf(source) { "; GGUF files are not supported" } else { "" };
        let names = FORMATS.map(|(name, _)| name).join(" or ");
        source.error(format_args!("no weights: expected {names}, or an index of shards{hint}"))
    }

    /// Adds the tensors of another checkpoint, with `prefix` and a dot before each name.
    pub(crate) fn adopt(&mut self, prefix: &str, other: Self) {
        self.0.extend(other.0.into_iter().map(|(name, entry)| (format!("{prefix}.{name}"), entry)));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// Returns a tensor's name in the file, and its entry. `model.norm.weight` is also found as
    /// `norm.weight`, because a backbone that was saved without its head lacks the first prefix.
    pub(crate) fn find(&self, name: &str) -> Option<(&str, &TensorEntry)> {
        let without_prefix = || self.0.get_key_value(name.split_once('.')?.1);
        let (name, entry) = self.0.get_key_value(name).or_else(without_prefix)?;
        Some((name, entry))
    }
}

impl TensorEntry {
    /// The type of the values, or an error about tensor `name` if that type is not supported.
    pub(crate) fn element(&self, name: &str) -> Result<ElementType> {
        self.element.clone().map_err(|format| {
            self.file.error(format_args!(
                "tensor `{name}` is {format}; only f32, f16 and bf16 are supported"
            ))
        })
    }

    /// Reads the values from the file. `name` is for error messages.
    pub(crate) fn read(&self, name: &str) -> Result<Tensor> {
        let element = self.element(name)?;
        let num_values = self.shape.iter().product();
        let stored_values = match &self.strides {
            Some(strides) => strided_span(&self.shape, strides),
            None => num_values,
        };
        let mut bytes = vec![0; stored_values * element.size()];
        let read = self.file.open().and_then(|file| file.read_exact_at(&mut bytes, self.offset));
        read.map_err(|error| self.read_error(name, &error))?;
        if let Some(strides) = &self.strides {
            let mut packed = Vec::with_capacity(num_values * element.size());
            gather(&bytes, element.size(), &self.shape, strides, &mut packed);
            bytes = packed;
        }
        Ok(Tensor { element, bytes })
    }

    /// Whether the values lie in the file in row-major order, with no gaps.
    pub(crate) fn is_contiguous(&self) -> bool {
        self.strides.is_none()
    }

    fn read_error(&self, name: &str, error: &io::Error) -> LoadError {
        self.file.error(format_args!("tensor `{name}`: {error}"))
    }
}

/// The number of stored values from a strided tensor's first value to its last, both included.
fn strided_span(shape: &[usize], strides: &[usize]) -> usize {
    let dimensions = shape.iter().zip(strides);
    dimensions
        .map(|(len, &stride)| len.saturating_sub(1).saturating_mul(stride))
        .fold(1, usize::saturating_add)
}

/// Appends a strided tensor's values, of `size` bytes each, in row-major order.
fn gather(stored: &[u8], size: usize, shape: &[usize], strides: &[usize], out: &mut Vec<u8>) {
    let Some((&len, inner_shape)) = shape.split_first() else {
        return out.extend_from_slice(&stored[..size]);
    };
    for index in 0..len {
        gather(&stored[index * strides[0] * size..], size, inner_shape, &strides[1..], out);
    }
}

pub(crate) fn holds_gguf(source: &ModelSource) -> bool {
    let is_gguf = |file: &SourceFile| file.path().extension().is_some_and(|end| end == "gguf");
    source.list().iter().any(is_gguf)
}

/// The files that should hold a model's weights, and the reader of their format.
fn weight_files(source: &ModelSource) -> Result<Option<(Vec<SourceFile>, ListTensors)>> {
    for (name, list) in FORMATS {
        if source.has(name) {
            return Ok(Some((vec![source.file(name)], list)));
        }
        let index = source.file(format!("{name}.index.json"));
        if index.exists() {
            return Ok(Some((shards(source, &index)?, list)));
        }
    }
    Ok(None)
}

/// The files that an index such as `model.safetensors.index.json` lists, in order of their names.
fn shards(source: &ModelSource, index: &SourceFile) -> Result<Vec<SourceFile>> {
    let weight_map: BTreeMap<String, PathBuf> = JsonConfig::read(index)?.get("weight_map", None)?;
    let names: BTreeSet<_> = weight_map.into_values().collect();
    let shard = |name: PathBuf| {
        source.confined_file(&name).ok_or_else(|| {
            index.error(format_args!("shard {name:?} lies outside the model's folder"))
        })
    };
    names.into_iter().map(shard).collect()
}

/// Opens a file of weights. A Git LFS pointer or a GGUF file gets an error that says what it is.
fn open_weights(file: &SourceFile) -> Result<FileReader> {
    let mut start = Vec::new();
    let mut open = || -> io::Result<FileReader> {
        let mut reader = file.open()?;
        (&mut reader).take(LFS_POINTER.len() as u64).read_to_end(&mut start)?;
        reader.rewind()?;
        Ok(reader)
    };
    match open() {
        Err(error) => Err(file.error(error)),
        Ok(_) if start == LFS_POINTER.as_bytes() => Err(file.error(LFS_ADVICE)),
        Ok(_) if start.starts_with(b"GGUF") => Err(file.error("GGUF files are not supported")),
        Ok(reader) => Ok(reader),
    }
}
