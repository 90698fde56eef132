//! Opening a checkpoint's files, which are on disk or compiled into the program.

use std::fs;
use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::OnceLock;

use crate::source::confine;

/// Each file's path and contents.
type Table = &'static [(&'static str, &'static [u8])];

static TABLE: OnceLock<Table> = OnceLock::new();

/// Makes these files readable at their paths, ahead of any on disk. Only the first call counts.
pub fn embed(table: Table) {
    TABLE.get_or_init(|| table);
}

fn embedded() -> impl Iterator<Item = (&'static Path, &'static [u8])> {
    TABLE.get().copied().unwrap_or_default().iter().map(|&(path, bytes)| (Path::new(path), bytes))
}

/// As [`Path::exists`], counting embedded files.
pub fn exists(path: &Path) -> bool {
    embedded().any(|(file, _)| file == path) || path.exists()
}

/// As [`Path::is_dir`], counting the folders of embedded files.
pub fn is_folder(path: &Path) -> bool {
    embedded().any(|(file, _)| file.parent() == Some(path)) || path.is_dir()
}

pub(crate) enum File {
    Disk(fs::File),
    Embedded(Cursor<&'static [u8]>),
}

impl File {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        match embedded().find(|&(file, _)| file == path) {
            Some((_, bytes)) => Ok(Self::Embedded(Cursor::new(bytes))),
            None => confine::open(path).map(Self::Disk),
        }
    }

    pub(crate) fn size(&self) -> io::Result<u64> {
        match self {
            Self::Disk(file) => Ok(file.metadata()?.len()),
            Self::Embedded(bytes) => Ok(bytes.get_ref().len() as u64),
        }
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Disk(file) => file.read(buffer),
            Self::Embedded(bytes) => bytes.read(buffer),
        }
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        match self {
            Self::Disk(file) => file.seek(to),
            Self::Embedded(bytes) => bytes.seek(to),
        }
    }
}
