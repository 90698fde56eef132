//! The tensors in a checkpoint's files: where each lies, and reading it.
//!
//! Tensors are read, not mapped. The kernels repack them anyway, mapped pages would count against
//! our memory a second time, and a file that shrinks under a mapping kills the process.

mod pickle;
mod run;
mod safetensors;
mod state_dict;
#[cfg(test)]
mod tests;
mod torch;
mod tuned;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use gyre_kernels::ElementType;

use crate::error::{LoadError, Result};
use crate::source::config::Config;
use crate::source::confine;
use crate::source::embedded::File;
use crate::source::files::{LFS_ADVICE, LFS_POINTER, exists};

/// Where one tensor lies. Whoever makes an entry has checked that it lies within its file.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) file: PathBuf,
    /// Bytes before its first value.
    pub(crate) offset: u64,
    /// Its format, or the name of one that we cannot compute with.
    pub(crate) element: Result<ElementType, String>,
    pub(crate) shape: Vec<usize>,
    /// Values from one index to the next in each dimension, unless it is stored row-major.
    strides: Option<Vec<usize>>,
}

/// A tensor in memory, row-major.
#[derive(PartialEq)]
pub(crate) struct Tensor {
    pub(crate) element: ElementType,
    pub(crate) bytes: Vec<u8>,
}

impl Tensor {
    /// Whether no value has every bit of its exponent set.
    pub(crate) fn is_finite(&self) -> bool {
        let size = self.element.size();
        let exponent = if self.element == ElementType::F16 { 0x7c00 } else { 0x7f80 };
        let high = |value: &[u8]| u16::from_le_bytes([value[size - 2], value[size - 1]]);
        self.bytes.chunks_exact(size).all(|value| high(value) & exponent != exponent)
    }
}

/// Lists the tensors of one file.
type Format = fn(&Path, File) -> Result<Vec<(String, Entry)>>;

const FORMATS: [(&str, Format); 2] =
    [("model.safetensors", safetensors::list), ("pytorch_model.bin", torch::list)];

/// The tensors of a checkpoint, by name.
#[derive(Debug, Default)]
pub(crate) struct Tensors(BTreeMap<String, Entry>);

impl Tensors {
    /// Reads the headers of a folder's weights. A folder has no tensors until all their files are
    /// there, so a model can be described in the middle of its download.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let Some((files, list)) = weight_files(folder)? else { return Ok(Self::default()) };
        if !files.iter().all(|path| exists(path)) {
            return Ok(Self::default());
        }
        let mut tensors = BTreeMap::new();
        for path in files {
            for (name, entry) in list(&path, open(&path)?)? {
                if let Some(Entry { file, .. }) = tensors.insert(name.clone(), entry) {
                    let problem = format_args!("tensor `{name}` is also in {}", file.display());
                    return Err(LoadError::in_file(&path, problem));
                }
            }
        }
        Ok(Self(tensors))
    }

    /// Fails with the name of the first shard that the folder's index lists and the folder lacks.
    pub(crate) fn require_shards(folder: &Path) -> Result<()> {
        let files = weight_files(folder)?.map(|(files, _)| files).unwrap_or_default();
        let absent: Vec<_> = files.iter().filter(|path| !exists(path)).collect();
        let Some(first) = absent.first() else { return Ok(()) };
        let (present, listed) = (files.len() - absent.len(), files.len());
        let problem = format_args!(
            "no such file; the folder has {present} of the {listed} shards that its index lists"
        );
        Err(LoadError::in_file(first, problem))
    }

    /// The error for a folder that has no tensors.
    pub(crate) fn missing(folder: &Path) -> LoadError {
        if let Err(missing_shard) = Self::require_shards(folder) {
            return missing_shard;
        }
        let hint = if holds_gguf(folder) { "; GGUF files are not supported" } else { "" };
        let names = FORMATS.map(|(name, _)| name).join(" or ");
        LoadError::in_file(
            folder,
            format_args!("no weights: expected {names}, or an index of shards{hint}"),
        )
    }

    /// Takes in the tensors of another checkpoint, under a prefix.
    pub(crate) fn adopt(&mut self, prefix: &str, other: Self) {
        self.0.extend(other.0.into_iter().map(|(name, entry)| (format!("{prefix}.{name}"), entry)));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// A tensor and its name in the file. A backbone saved on its own lacks the first prefix.
    pub(crate) fn find(&self, name: &str) -> Option<(&str, &Entry)> {
        let bare = || self.0.get_key_value(name.split_once('.')?.1);
        self.0.get_key_value(name).or_else(bare).map(|(name, entry)| (name.as_str(), entry))
    }
}

impl Entry {
    pub(crate) fn element(&self, name: &str) -> Result<ElementType> {
        self.element.clone().map_err(|format| {
            let problem =
                format_args!("tensor `{name}` is {format}; only f32, f16 and bf16 are supported");
            LoadError::in_file(&self.file, problem)
        })
    }

    pub(crate) fn read(&self, name: &str) -> Result<Tensor> {
        let element = self.element(name)?;
        let values = self.shape.iter().product();
        let stored = self.strides.as_ref().map_or(values, |strides| span(&self.shape, strides));
        let mut bytes = vec![0; stored * element.size()];
        let mut read = || -> io::Result<()> {
            let mut file = File::open(&self.file)?;
            file.seek(SeekFrom::Start(self.offset))?;
            file.read_exact(&mut bytes)
        };
        read().map_err(|error| {
            LoadError::in_file(&self.file, format_args!("tensor `{name}`: {error}"))
        })?;
        if let Some(strides) = &self.strides {
            let mut packed = Vec::with_capacity(values * element.size());
            gather(&bytes, element.size(), &self.shape, strides, &mut packed);
            bytes = packed;
        }
        Ok(Tensor { element, bytes })
    }
}

/// Values from a strided tensor's first to its last.
fn span(shape: &[usize], strides: &[usize]) -> usize {
    let steps = shape.iter().zip(strides);
    steps
        .map(|(len, &stride)| len.saturating_sub(1).saturating_mul(stride))
        .fold(1, usize::saturating_add)
}

/// Appends a strided tensor's values, of `size` bytes each, in row-major order.
fn gather(stored: &[u8], size: usize, shape: &[usize], strides: &[usize], out: &mut Vec<u8>) {
    let Some((&len, rest)) = shape.split_first() else {
        return out.extend_from_slice(&stored[..size]);
    };
    for index in 0..len {
        gather(&stored[index * strides[0] * size..], size, rest, &strides[1..], out);
    }
}

pub(crate) fn holds_gguf(folder: &Path) -> bool {
    let mut files = fs::read_dir(folder).into_iter().flatten().flatten();
    files.any(|file| file.path().extension().is_some_and(|extension| extension == "gguf"))
}

/// The files that should hold a folder's weights, and their format.
fn weight_files(folder: &Path) -> Result<Option<(Vec<PathBuf>, Format)>> {
    for (name, format) in FORMATS {
        let (single, index) = (folder.join(name), folder.join(format!("{name}.index.json")));
        if exists(&single) {
            return Ok(Some((vec![single], format)));
        }
        if exists(&index) {
            return Ok(Some((shards(folder, &index)?, format)));
        }
    }
    Ok(None)
}

fn shards(folder: &Path, index: &Path) -> Result<Vec<PathBuf>> {
    let map: BTreeMap<String, PathBuf> = Config::read(index)?.get("weight_map", None)?;
    let within = |name: PathBuf| {
        confine::join(folder, &name).ok_or_else(|| {
            LoadError::in_file(
                index,
                format_args!("shard {name:?} lies outside the model's folder"),
            )
        })
    };
    map.into_values().collect::<BTreeSet<_>>().into_iter().map(within).collect()
}

/// Opens a weight file, and recognises what people mistake for one.
fn open(path: &Path) -> Result<File> {
    let mut start = Vec::new();
    let mut open = || -> io::Result<File> {
        let mut file = File::open(path)?;
        (&mut file).take(LFS_POINTER.len() as u64).read_to_end(&mut start)?;
        file.rewind().map(|()| file)
    };
    match open() {
        Err(error) => Err(LoadError::in_file(path, error)),
        Ok(_) if start == LFS_POINTER.as_bytes() => Err(LoadError::in_file(path, LFS_ADVICE)),
        Ok(_) if start.starts_with(b"GGUF") => {
            Err(LoadError::in_file(path, "GGUF files are not supported"))
        }
        Ok(file) => Ok(file),
    }
}
