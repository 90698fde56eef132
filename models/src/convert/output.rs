//! A checkpoint's folder while it is being written. `config.json` gets its name last, so an
//! interrupted folder is never taken for a model.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use gyre_kernels::ElementType;
use half::{bf16, f16};
use safetensors::tensor::{Dtype, TensorInfo};
use serde_json::{Value, json};

use crate::error::{LoadError, Result};
use crate::source::ModelSource;

const UNFINISHED: &str = "config.json.partial";
const WEIGHTS: &str = "model.safetensors";
/// The source's files that folding does not change.
const COPIED_FILES: [&str; 9] = [
    "generation_config.json",
    "tokenizer.json",
    "tokenizer.model",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab.json",
    "merges.txt",
    "chat_template.jinja",
];

/// Fails unless `folder` is empty or does not exist.
pub(super) fn check_vacant(folder: &Path) -> Result<()> {
    let problem = match fs::read_dir(folder).map(|mut files| files.next()) {
        Ok(None) => return Ok(()),
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(LoadError::in_file(folder, error)),
        Ok(_) if folder.join(UNFINISHED).exists() => {
            "holds an unfinished conversion; delete it, or name another folder"
        }
        Ok(_) => "is not empty; name a new folder",
    };
    Err(LoadError::in_file(folder, problem))
}

/// The folder of a folded model. If it is dropped before `finish`, it removes the files it wrote.
pub(super) struct OutputFolder<'a> {
    folder: &'a Path,
}

impl<'a> OutputFolder<'a> {
    pub(super) fn begin(folder: &'a Path, config: &Value) -> Result<Self> {
        check_vacant(folder)?;
        let fault = |error| LoadError::in_file(folder, error);
        fs::create_dir_all(folder).map_err(fault)?;
        // Of two conversions into one folder, the second fails here.
        let mut file = File::create_new(folder.join(UNFINISHED)).map_err(fault)?;
        let output = Self { folder };
        writeln!(file, "{config:#}").and_then(|()| file.sync_all()).map_err(fault)?;
        Ok(output)
    }

    /// The path of `config.json` under its temporary name.
    pub(super) fn partial_config(&self) -> PathBuf {
        self.folder.join(UNFINISHED)
    }

    /// Writes the header of a safetensors file, whose tensors may then come in any order.
    pub(super) fn begin_weights<'s>(
        &self,
        tensors: impl Iterator<Item = &'s OutputTensor>,
    ) -> Result<WeightsWriter> {
        let mut tensors: Vec<_> = tensors.collect();
        // Writing the widest element types first keeps every tensor aligned.
        tensors.sort_by_key(|tensor| (std::cmp::Reverse(tensor.element.size()), &tensor.name));
        let mut header = json!({"__metadata__": {"format": "pt"}});
        let mut offsets = HashMap::new();
        let mut end = 0;
        for tensor in tensors {
            let dtype = match tensor.element {
                ElementType::F32 => Dtype::F32,
                ElementType::F16 => Dtype::F16,
                ElementType::Bf16 => Dtype::BF16,
            };
            let data_offsets = (end as usize, (end + tensor.bytes()) as usize);
            header[&tensor.name] =
                json!(TensorInfo { dtype, shape: tensor.shape.clone(), data_offsets });
            offsets.insert(tensor.name.clone(), end);
            end += tensor.bytes();
        }
        let mut header = header.to_string().into_bytes();
        header.resize(header.len().next_multiple_of(8), b' ');
        let prefix = [&(header.len() as u64).to_le_bytes()[..], &header].concat();

        let path = self.folder.join(WEIGHTS);
        let file =
            File::create_new(&path).and_then(|mut file| file.write_all(&prefix).map(|()| file));
        let file = Mutex::new(file.map_err(|error| LoadError::in_file(&path, error))?);
        Ok(WeightsWriter { file, path, data_start: prefix.len() as u64, offsets })
    }

    /// Adds the source's tokenizer and generation settings, and makes the folder a model.
    pub(super) fn finish(self, weights: WeightsWriter, source: &ModelSource) -> Result<()> {
        weights.with_file(|file| file.sync_all())?;
        for name in COPIED_FILES.into_iter().filter(|name| source.has(name)) {
            let to = self.folder.join(name);
            // `fs::copy` would give the new file the permissions of a read-only cache.
            let bytes = source.file(name).read_bytes()?;
            let write = |mut file: File| file.write_all(&bytes).and_then(|()| file.sync_all());
            File::create(&to).and_then(write).map_err(|error| LoadError::in_file(&to, error))?;
        }
        fs::rename(self.partial_config(), self.folder.join("config.json"))
            .map_err(|error| LoadError::in_file(self.folder, error))
    }
}

impl Drop for OutputFolder<'_> {
    fn drop(&mut self) {
        if self.partial_config().exists() {
            for name in COPIED_FILES.into_iter().chain([WEIGHTS, UNFINISHED]) {
                fs::remove_file(self.folder.join(name)).ok();
            }
        }
    }
}

/// The header entry of a tensor that is yet to be written.
pub(super) struct OutputTensor {
    pub(super) name: String,
    pub(super) element: ElementType,
    pub(super) shape: Vec<usize>,
}

impl OutputTensor {
    pub(super) fn bytes(&self) -> u64 {
        (self.shape.iter().product::<usize>() * self.element.size()) as u64
    }
}

/// A safetensors file whose header is written, and whose tensors several threads fill in.
pub(super) struct WeightsWriter {
    file: Mutex<File>,
    path: PathBuf,
    /// The position in the file at which the header ends.
    data_start: u64,
    /// Each tensor's position after `data_start`, by its name.
    offsets: HashMap<String, u64>,
}

impl WeightsWriter {
    pub(super) fn write(&self, tensor: &OutputTensor, bytes: &[u8]) -> Result<()> {
        assert_eq!(bytes.len() as u64, tensor.bytes(), "{}", tensor.name);
        self.with_file(|file| {
            file.seek(SeekFrom::Start(self.data_start + self.offsets[&tensor.name]))?;
            file.write_all(bytes)
        })
    }

    fn with_file(&self, action: impl FnOnce(&mut File) -> io::Result<()>) -> Result<()> {
        action(&mut self.file.lock().unwrap_or_else(PoisonError::into_inner))
            .map_err(|error| LoadError::in_file(&self.path, error))
    }
}

/// Rounds values to an element type, as little-endian bytes.
pub(super) fn encode(values: Vec<f32>, element: ElementType) -> Vec<u8> {
    let values = values.into_iter();
    match element {
        ElementType::F32 => values.flat_map(f32::to_le_bytes).collect(),
        ElementType::F16 => values.flat_map(|value| f16::from_f32(value).to_le_bytes()).collect(),
        ElementType::Bf16 => values.flat_map(|value| bf16::from_f32(value).to_le_bytes()).collect(),
    }
}
