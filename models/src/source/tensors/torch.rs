//! The two containers that `torch.save` has put around a pickle and its storages.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};

use zip::{CompressionMethod, ZipArchive};

use super::TensorEntry;
use super::pickle::{FormatFault, Pickle};
use super::state_dict::{StateDict, StorageExtents, StorageRef};
use crate::error::Result;
use crate::source::SourceFile;
use crate::source::model_source::FileReader;

/// The number in the first pickle of a file in the legacy format.
const MAGIC: i128 = 0x1950_a86a_20f9_469c_fc6c;
const BIG_ENDIAN: &str = "it is big-endian";

pub(super) fn list(file: &SourceFile, reader: FileReader) -> Result<Vec<(String, TensorEntry)>> {
    read(file, reader, |state_dict| state_dict.entries())
}

/// Parses a file in either format, and returns what `extract` takes from its contents.
pub(super) fn read<T>(
    file: &SourceFile,
    reader: FileReader,
    extract: impl FnOnce(&StateDict) -> Result<T, FormatFault>,
) -> Result<T> {
    let parse = || {
        let file_len = reader.size().map_err(io_fault)?;
        let mut reader = BufReader::new(reader);
        let is_zip = reader.fill_buf().map_err(io_fault)?.starts_with(b"PK");
        let (pickle, extents) =
            if is_zip { read_zip(reader, file_len) } else { read_legacy(reader, file_len) }?;
        extract(&StateDict { pickle: &pickle, extents: &extents, file, file_len })
    };
    parse().map_err(|fault| file.error(format_args!("not a usable PyTorch checkpoint: {fault}")))
}

/// Reads the format that PyTorch has written since 1.6: a zip file with one folder, which holds
/// `data.pkl`, and `data/KEY` for each storage.
fn read_zip(
    mut file: BufReader<FileReader>,
    file_len: u64,
) -> Result<(Pickle, StorageExtents), FormatFault> {
    let damaged = |error| format!("its zip archive is damaged or cut short ({error})");
    let mut archive = ZipArchive::new(&mut file).map_err(damaged)?;
    let mut records = StorageExtents::new();
    for index in 0..archive.len() {
        let record = archive.by_index_raw(index).map_err(damaged)?;
        let name = &*String::from_utf8_lossy(record.name_raw());
        if record.compression() != CompressionMethod::Stored || record.encrypted() {
            return Err(format!("`{name}` is compressed, which `torch.save` never does"));
        }
        let extent = record.data_start().map(|start| start..start.saturating_add(record.size()));
        let extent = extent.filter(|extent| extent.end <= file_len);
        let extent = extent.ok_or_else(|| format!("`{name}` reaches past the end of the file"))?;
        records.insert(name.split_once('/').map_or(name, |parts| parts.1).into(), extent);
    }

    if let Some(order) = records.get("byteorder") {
        file.seek(SeekFrom::Start(order.start)).map_err(io_fault)?;
        if file.fill_buf().map_err(io_fault)?.starts_with(b"big") {
            return Err(BIG_ENDIAN.into());
        }
    }
    let data = records.get("data.pkl").ok_or("its zip archive has no `data.pkl`")?;
    file.seek(SeekFrom::Start(data.start)).map_err(io_fault)?;
    let pickle = Pickle::read(file.take(data.end - data.start))?;
    let storages = records
        .into_iter()
        .filter_map(|(name, extent)| Some((name.strip_prefix("data/")?.into(), extent)));
    Ok((pickle, storages.collect()))
}

/// Reads the format from before PyTorch 1.6. Five pickles come first: a magic number, a version,
/// facts about the machine, the saved object, and the storages' keys. Then each storage follows,
/// after the count of its values.
fn read_legacy(
    mut file: BufReader<FileReader>,
    file_len: u64,
) -> Result<(Pickle, StorageExtents), FormatFault> {
    if !Pickle::read(&mut file).is_ok_and(|magic| magic.int(magic.root) == Some(MAGIC)) {
        return Err("it does not begin as `torch.save` would".into());
    }
    let _version = Pickle::read(&mut file)?;
    let system = Pickle::read(&mut file)?;
    if system.field(system.root, "little_endian").and_then(|flag| system.int(flag)) == Some(0) {
        return Err(BIG_ENDIAN.into());
    }
    let pickle = Pickle::read(&mut file)?;
    let keys = Pickle::read(&mut file)?;

    let storages = pickle.objects().filter_map(|object| StorageRef::of(&pickle, object));
    let mut sizes: HashMap<_, _> =
        storages.map(|storage| (storage.key, storage.element_size)).collect();
    let mut extents = StorageExtents::new();
    for &key in keys.sequence(keys.root).unwrap_or_default() {
        let (key, size) = (keys.text(key).and_then(|key| sizes.remove_entry(key)))
            .ok_or("it lists a storage of unknown format")?;
        let cut_short = || format!("it is cut short in storage `{key}`");
        let mut count = [0; 8];
        file.read_exact(&mut count).map_err(|_| cut_short())?;
        let start = file.stream_position().map_err(io_fault)?;
        let end = start.saturating_add(u64::from_le_bytes(count).saturating_mul(size));
        if end > file_len {
            return Err(cut_short());
        }
        file.seek(SeekFrom::Start(end)).map_err(io_fault)?;
        extents.insert(key.into(), start..end);
    }
    Ok((pickle, extents))
}

fn io_fault(error: std::io::Error) -> FormatFault {
    error.to_string()
}
