//! What a file's ETag says of its content, and the hashing that checks it.

use std::fs::File;
use std::io::{self, Read, Seek};

use ring::digest::{Context as Hasher, SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};

/// The hash that a download is checked against.
pub(super) enum Checksum {
    /// The hub's ETag for a large file, in hexadecimal.
    Sha256(String),
    /// The hub's ETag for a small file: its id as a Git blob, in hexadecimal.
    GitBlob(String),
    /// An ETag that is no known hash. A mirror may make its ETags in any way.
    Unknown,
}

impl Checksum {
    pub(super) fn from_etag(etag: &str) -> Self {
        let is_hex = etag.bytes().all(|byte| byte.is_ascii_hexdigit());
        match etag.len() {
            64 if is_hex => Self::Sha256(etag.to_ascii_lowercase()),
            40 if is_hex => Self::GitBlob(etag.to_ascii_lowercase()),
            _ => Self::Unknown,
        }
    }

    /// The name under which the cache keeps the content.
    pub(super) fn blob_name(&self, file_name: &str, etag: &str) -> String {
        match self {
            Self::Sha256(hash) | Self::GitBlob(hash) => hash.clone(),
            // Any other ETag is unique only among versions of one file: a web server that makes it
            // from the time and the size gives two shards the same one. So the name is hashed in.
            Self::Unknown => {
                let hash = digest(&SHA256, format!("{file_name}\0{etag}").as_bytes());
                hex(&hash.as_ref()[..16])
            }
        }
    }

    /// Whether `file`, whose SHA-256 is `sha256`, has this checksum. Any file matches `Unknown`.
    pub(super) fn matches(&self, file: &mut File, sha256: &str) -> io::Result<bool> {
        match self {
            Self::Sha256(expected) => Ok(sha256 == expected),
            Self::GitBlob(expected) => {
                // Git hashes the length before the content, so the file has to be read again.
                let mut as_blob = Hasher::new(&SHA1_FOR_LEGACY_USE_ONLY);
                as_blob.update(format!("blob {}\0", file.metadata()?.len()).as_bytes());
                // Some mirrors give the SHA-1 of the content alone.
                let mut plain = Hasher::new(&SHA1_FOR_LEGACY_USE_ONLY);
                read_all(file, |bytes| {
                    as_blob.update(bytes);
                    plain.update(bytes);
                })?;
                Ok([as_blob, plain].iter().any(|hasher| hash_so_far(hasher) == *expected))
            }
            Self::Unknown => Ok(true),
        }
    }
}

/// Reads a file from its start, and leaves its cursor at the end.
pub(super) fn read_all(file: &mut File, mut consume: impl FnMut(&[u8])) -> io::Result<()> {
    file.rewind()?;
    let mut buffer = vec![0; 1 << 18];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(()),
            count => consume(&buffer[..count]),
        }
    }
}

/// The hash of the bytes that `hasher` has seen, in hexadecimal.
pub(super) fn hash_so_far(hasher: &Hasher) -> String {
    hex(hasher.clone().finish().as_ref())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
