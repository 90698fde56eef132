//! Access to a model's files by name, whether they are on disk or compiled into the binary.

use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use serde::de::DeserializeOwned;

use super::confine;
use super::files::{decode_text, parse_json};
use crate::error::{LoadError, Result};

/// The files that can hold a vocabulary. A model with none of them has no tokenizer of its own.
pub(super) const VOCABULARY_FILES: [&str; 3] = ["tokenizer.json", "vocab.json", "vocab.txt"];

/// A model whose files are compiled into the binary.
pub struct BuiltInModel {
    /// The name by which users ask for the model.
    pub name: &'static str,
    /// Each file's path within the model, and its contents.
    pub files: &'static [(&'static str, &'static [u8])],
}

impl BuiltInModel {
    /// What error messages call the model's folder.
    fn label(&self) -> PathBuf {
        Path::new("<built-in>").join(self.name)
    }

    fn contents(&self, path: &Path) -> Option<&'static [u8]> {
        let label = self.label();
        self.files.iter().find(|(name, _)| label.join(name) == path).map(|&(_, bytes)| bytes)
    }

    fn has_folder(&self, path: &Path) -> bool {
        let label = self.label();
        self.files.iter().any(|(name, _)| label.join(name).parent() == Some(path))
    }
}

impl fmt::Debug for BuiltInModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BuiltInModel").field("name", &self.name).finish_non_exhaustive()
    }
}

impl PartialEq for BuiltInModel {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

/// What holds the bytes of a model's files.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Backing {
    Disk,
    BuiltIn(&'static BuiltInModel),
}

/// The files of one model: its config, tensors, tokenizer and chat template. Every reader of those
/// asks for them here, by the names that they have on the Hugging Face hub.
#[derive(Clone, Debug)]
pub struct ModelSource {
    backing: Backing,
    folder: PathBuf,
    /// Set if the model was named by one file of weights in `folder`, as a solver may be.
    weights_file: Option<PathBuf>,
}

impl ModelSource {
    /// A folder on disk. Nothing is read yet, so a download may still be filling it.
    pub fn folder(folder: impl Into<PathBuf>) -> Self {
        Self { backing: Backing::Disk, folder: folder.into(), weights_file: None }
    }

    /// One file of weights on disk. The model's other files, if it has any, are beside it.
    pub fn single_file(path: &Path) -> Self {
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        Self { weights_file: Some(path.into()), ..Self::folder(parent.unwrap_or(Path::new("."))) }
    }

    /// A model that is compiled into the binary.
    pub fn built_in(model: &'static BuiltInModel) -> Self {
        Self { backing: Backing::BuiltIn(model), folder: model.label(), weights_file: None }
    }

    /// The folder's path, as error messages give it. A built-in model's is only a label.
    pub fn path(&self) -> &Path {
        &self.folder
    }

    /// Whether the files are compiled into the binary.
    pub fn is_built_in(&self) -> bool {
        self.backing != Backing::Disk
    }

    /// The file of weights that the model was named by, if it was not named by its folder.
    pub fn weights_file(&self) -> Option<SourceFile> {
        self.weights_file.as_ref().map(SourceFile::on_disk)
    }

    /// The file of this name, which need not exist. A name that comes from a checkpoint goes
    /// through `confined_file` instead.
    pub fn file(&self, name: impl AsRef<Path>) -> SourceFile {
        SourceFile { backing: self.backing, path: self.folder.join(name) }
    }

    /// Whether the model has a file of this name.
    pub fn has(&self, name: &str) -> bool {
        self.file(name).exists()
    }

    /// Whether the model has a tokenizer of its own.
    pub fn has_tokenizer(&self) -> bool {
        VOCABULARY_FILES.iter().any(|name| self.has(name))
    }

    /// A file or subfolder that a checkpoint names, or `None` if the name leads out of the folder.
    pub(crate) fn confined_file(&self, name: &Path) -> Option<SourceFile> {
        let is_confined = match self.backing {
            Backing::Disk => confine::stays_within(&self.folder, name),
            Backing::BuiltIn(_) => confine::only_descends(name),
        };
        is_confined.then(|| self.file(name))
    }

    /// What the folder holds, in no particular order. A folder that cannot be read holds nothing.
    pub(crate) fn list(&self) -> Vec<SourceFile> {
        match self.backing {
            Backing::Disk => {
                let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
                entries.map(|entry| SourceFile::on_disk(entry.path())).collect()
            }
            Backing::BuiltIn(model) => {
                let paths = model.files.iter().map(|(name, _)| model.label().join(name));
                paths
                    .filter(|path| path.parent() == Some(&self.folder))
                    .map(|path| SourceFile { backing: self.backing, path })
                    .collect()
            }
        }
    }

    /// Fails unless the folder exists.
    pub(crate) fn require_folder(&self) -> Result<()> {
        if (SourceFile { backing: self.backing, path: self.folder.clone() }).is_folder() {
            return Ok(());
        }
        let is_gguf = self.folder.extension().is_some_and(|extension| extension == "gguf");
        let hint = if is_gguf { "; GGUF files are not supported" } else { "" };
        Err(self.error(format_args!("not a model's folder{hint}")))
    }

    /// An error that names the folder.
    pub(crate) fn error(&self, problem: impl fmt::Display) -> LoadError {
        LoadError::in_file(&self.folder, problem)
    }
}

/// A file or subfolder of a [`ModelSource`], which may or may not exist.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceFile {
    backing: Backing,
    path: PathBuf,
}

impl SourceFile {
    /// A model's file on disk. Reading it fails if it is a link that leads out of its folder.
    pub fn on_disk(path: impl Into<PathBuf>) -> Self {
        Self { backing: Backing::Disk, path: path.into() }
    }

    /// The file's path, as error messages give it. A built-in file's is only a label.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether there is a file or a folder here.
    pub fn exists(&self) -> bool {
        match self.backing {
            Backing::Disk => self.path.exists(),
            Backing::BuiltIn(_) => self.is_file() || self.is_folder(),
        }
    }

    pub(crate) fn is_file(&self) -> bool {
        match self.backing {
            Backing::Disk => self.path.is_file(),
            Backing::BuiltIn(model) => model.contents(&self.path).is_some(),
        }
    }

    pub(crate) fn is_folder(&self) -> bool {
        match self.backing {
            Backing::Disk => self.path.is_dir(),
            Backing::BuiltIn(model) => model.has_folder(&self.path),
        }
    }

    /// This subfolder as a model of its own, such as a fine-tune's base model.
    pub(crate) fn into_source(self) -> ModelSource {
        ModelSource { backing: self.backing, folder: self.path, weights_file: None }
    }

    /// The folder that holds this file.
    pub(crate) fn folder(&self) -> ModelSource {
        Self { backing: self.backing, path: self.path.with_file_name("") }.into_source()
    }

    /// The file's text, in any encoding that [`decode_text`] knows.
    pub fn read_text(&self) -> Result<String> {
        decode_text(&self.path, &self.read_bytes()?)
    }

    /// The file's JSON. An error names the key at fault.
    pub fn read_json<T: DeserializeOwned>(&self) -> Result<T> {
        parse_json(&self.path, &self.read_text()?)
    }

    /// The file's JSON, or the type's default if there is no such file.
    pub fn read_json_or_default<T: DeserializeOwned + Default>(&self) -> Result<T> {
        if self.exists() { self.read_json() } else { Ok(T::default()) }
    }

    pub(crate) fn read_bytes(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let outcome = self.open().and_then(|mut reader| reader.read_to_end(&mut bytes));
        outcome.map_err(|error| self.error(error))?;
        Ok(bytes)
    }

    /// The file's length in bytes.
    pub(crate) fn size(&self) -> Result<u64> {
        self.open().and_then(|reader| reader.size()).map_err(|error| self.error(error))
    }

    pub(super) fn open(&self) -> io::Result<FileReader> {
        match self.backing {
            Backing::Disk => confine::open(&self.path).map(FileReader::Disk),
            Backing::BuiltIn(model) => match model.contents(&self.path) {
                Some(bytes) => Ok(FileReader::BuiltIn(Cursor::new(bytes))),
                None => Err(io::Error::new(io::ErrorKind::NotFound, "no such file")),
            },
        }
    }

    /// An error that names the file.
    pub(crate) fn error(&self, problem: impl fmt::Display) -> LoadError {
        LoadError::in_file(&self.path, problem)
    }
}

/// A [`SourceFile`] that is open for reading.
#[derive(Debug)]
pub(super) enum FileReader {
    Disk(fs::File),
    BuiltIn(Cursor<&'static [u8]>),
}

impl FileReader {
    pub(super) fn size(&self) -> io::Result<u64> {
        match self {
            Self::Disk(file) => Ok(file.metadata()?.len()),
            Self::BuiltIn(bytes) => Ok(bytes.get_ref().len() as u64),
        }
    }

    /// Fills `buffer` with the bytes from `offset` on. Several threads may do this at once.
    pub(super) fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        fn seek_and_read(mut from: impl Read + Seek, out: &mut [u8], at: u64) -> io::Result<()> {
            from.seek(SeekFrom::Start(at))?;
            from.read_exact(out)
        }
        match self {
            #[cfg(unix)]
            Self::Disk(file) => std::os::unix::fs::FileExt::read_exact_at(file, buffer, offset),
            #[cfg(not(unix))]
            Self::Disk(file) => {
                // The threads share the file's position, so they take turns.
                static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
                let _turn = TURN.lock();
                seek_and_read(file, buffer, offset)
            }
            Self::BuiltIn(bytes) => seek_and_read(bytes.clone(), buffer, offset),
        }
    }
}

impl Read for FileReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Disk(file) => file.read(buffer),
            Self::BuiltIn(bytes) => bytes.read(buffer),
        }
    }
}

impl Seek for FileReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        match self {
            Self::Disk(file) => file.seek(to),
            Self::BuiltIn(bytes) => bytes.seek(to),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    static MODEL: BuiltInModel = BuiltInModel {
        name: "tiny",
        files: &[("config.json", b"[1]"), ("order/config.json", b"[2]")],
    };

    #[test]
    fn a_built_in_model_is_read_like_a_folder() {
        let source = ModelSource::built_in(&MODEL);
        source.require_folder().unwrap();
        assert_eq!(source.list(), [source.file("config.json")]);
        assert_eq!(source.file("config.json").read_json::<[u8; 1]>().unwrap(), [1]);

        let subfolder = source.confined_file(Path::new("./order/")).unwrap();
        assert!(subfolder.is_folder());
        let nested = subfolder.into_source().file("config.json");
        assert_eq!(nested.read_json::<[u8; 1]>().unwrap(), [2]);
        assert!(nested.folder().has("config.json"));
        assert_eq!(source.confined_file(Path::new("../other")), None);

        let error = source.file("gyre.json").read_text().unwrap_err();
        assert_eq!(error.to_string(), "<built-in>/tiny/gyre.json: no such file");
    }

    #[test]
    fn the_label_of_a_built_in_model_opens_nothing() {
        let label = ModelSource::built_in(&MODEL).path().to_owned();
        assert!(!ModelSource::folder(label).has("config.json"));
    }
}
