//! The transfer of one file, over as many connections as it takes.

use std::fs::File;
use std::io::{Read, Seek, Write};

use anyhow::{Context, Result, bail, ensure};
use indicatif::HumanBytes;
use reqwest::StatusCode;
use reqwest::blocking::Response;
use ring::digest::{Context as Hasher, SHA256};

use super::cache::RepoCache;
use super::checksum::{Checksum, hash_so_far, read_all};
use super::client::{HubClient, RemoteFile, content_length, header};
use super::retry::{Backoff, HubUnreachable};
use crate::progress::Progress;

/// A file of this size may take a while, so the log tells of its start and of each setback.
const LARGE_FILE_BYTES: u64 = 16 << 20;
const CANNOT_READ: &str = "cannot read from the cache";
const CANNOT_WRITE: &str = "cannot write to the cache";

/// Completes `partial`, which holds what earlier runs received, and checks its hash.
pub(super) fn download(
    client: &HubClient,
    cache: &RepoCache,
    file: &RemoteFile,
    partial: &mut File,
) -> Result<()> {
    let hasher = Hasher::new(&SHA256);
    let mut transfer =
        FileTransfer { client, cache, file, partial, hasher, received: 0, size: file.size };
    transfer.resume_earlier_run()?;
    transfer.complete()?;
    if transfer.is_intact()? {
        return Ok(());
    }

    // The network, or a crash during an earlier run, may have corrupted the bytes.
    let first_hash = hash_so_far(&transfer.hasher);
    if transfer.is_large() {
        tracing::warn!("{} does not match its hash; downloading it again", file.name);
    }
    transfer.discard()?;
    transfer.size = file.size;
    transfer.complete()?;
    if transfer.is_intact()? {
        return Ok(());
    }

    let hash = hash_so_far(&transfer.hasher);
    let mismatch = match &file.checksum {
        Checksum::Sha256(expected) => format!("its SHA-256 is {hash}, but should be {expected}"),
        // An ETag of 40 hex digits need not be a Git hash. If two downloads agree, we assume that
        // this ETag is something else.
        _ if hash == first_hash => {
            let name = &file.name;
            tracing::warn!("{name} is unchecked: two copies agree, but its ETag is not their hash");
            return Ok(());
        }
        _ => "its Git hash is not the one that the hub names".into(),
    };
    transfer.discard()?;
    bail!("it arrived corrupt twice, and was discarded: {mismatch}")
}

/// A download in progress.
struct FileTransfer<'a> {
    client: &'a HubClient,
    cache: &'a RepoCache,
    file: &'a RemoteFile,
    /// The bytes received so far, in a file whose cursor is always at its end.
    partial: &'a mut File,
    /// The SHA-256 of `partial`. Hashing bytes as they arrive saves reading a large file again.
    hasher: Hasher,
    /// The length of `partial`.
    received: u64,
    /// The whole file's size, once a reply has named it.
    size: Option<u64>,
}

impl FileTransfer<'_> {
    /// Hashes what an earlier run left in `partial`, or discards it if it is too long for this
    /// file.
    fn resume_earlier_run(&mut self) -> Result<()> {
        let length = self.partial.metadata().context(CANNOT_READ)?.len();
        if length == 0 || self.size.is_some_and(|size| length > size) {
            return self.discard();
        }
        let progress = Progress::bytes(&format!("checking {}", self.file.name), 0, Some(length));
        read_all(self.partial, |bytes| {
            self.hasher.update(bytes);
            self.received += bytes.len() as u64;
            progress.set(self.received, length);
        })
        .context(CANNOT_READ)
    }

    /// Sends requests until the file is whole. The time for retries starts anew whenever an
    /// attempt gets further than any before it.
    fn complete(&mut self) -> Result<()> {
        if self.is_large() {
            let name = &self.file.name;
            let size = HumanBytes(self.size.unwrap_or_default());
            match self.received {
                0 => tracing::info!("downloading {name} ({size})"),
                done => tracing::info!("resuming {name} at {} of {size}", HumanBytes(done)),
            }
        }
        let mut backoff = Backoff::new(self.client.retry_time);
        // A server that ignores ranges starts from byte 0 each time, so only passing the furthest
        // point so far counts as progress.
        let mut furthest = self.received;
        while self.size != Some(self.received) {
            let Err(error) = self.receive() else { continue };
            if self.is_large() && error.is::<HubUnreachable>() {
                tracing::warn!("{} at {}: {error}", self.file.name, HumanBytes(self.received));
            }
            if self.received > furthest && error.is::<HubUnreachable>() {
                furthest = self.received;
                backoff = Backoff::new(self.client.retry_time);
            } else {
                backoff.pause_after(error)?;
            }
        }
        Ok(())
    }

    /// Makes one request for the rest of the file, and succeeds only if that completes it.
    fn receive(&mut self) -> Result<()> {
        let mut response = self.client.get(self.file, self.received)?;
        if response.status() == StatusCode::RANGE_NOT_SATISFIABLE {
            let range = header(&response, "content-range").unwrap_or_default();
            let size = range.strip_prefix("bytes */").and_then(|size| size.parse().ok());
            if self.size.or(size).is_none_or(|size| size == self.received) {
                // The file ends where `partial` does, so the download is complete.
                self.size = Some(self.received);
                return Ok(());
            }
            self.discard()?;
            bail!(HubUnreachable::new("it refuses to resume"));
        }
        self.align_with_reply(&response)?;

        let progress = Progress::bytes(&self.file.name, self.received, self.size);
        let mut buffer = vec![0; 1 << 18];
        loop {
            let count = response.read(&mut buffer).map_err(HubUnreachable::caused_by)?;
            if count == 0 {
                break;
            }
            if let Some(size) = self.size.filter(|&size| self.received + count as u64 > size) {
                self.discard()?;
                bail!("the hub sent more than the {size} bytes that it named");
            }
            self.partial.write_all(&buffer[..count]).context(CANNOT_WRITE)?;
            self.hasher.update(&buffer[..count]);
            self.received += count as u64;
            progress.advance_by(count as u64);
        }

        // Without a size, a dropped connection looks like the end, and only the hash can tell.
        // A chunked reply is the exception: it marks its end, and reading fails without that mark.
        let is_chunked = header(&response, "transfer-encoding").is_some();
        if self.size.is_none() && (is_chunked || self.is_intact()?) {
            self.size = Some(self.received);
        }
        let short = format!("the download ended after {} bytes", self.received);
        ensure!(self.size == Some(self.received), HubUnreachable::new(short));
        Ok(())
    }

    /// Checks that the reply has this file's size. Empties `partial` unless the reply continues it.
    fn align_with_reply(&mut self, response: &Response) -> Result<()> {
        let (start, size) = match response.status() {
            StatusCode::PARTIAL_CONTENT => content_range(response).unwrap_or((self.received, None)),
            _ => (0, content_length(response)),
        };
        match (self.size, size) {
            // A reply of another size may be a proxy's own page, which must not replace `partial`.
            (Some(named), Some(offered)) if named != offered => {
                bail!(HubUnreachable::new(format!("it offers {offered} bytes, but named {named}")));
            }
            (None, Some(size)) => {
                self.cache.check_free_space(size.saturating_sub(self.received))?;
                self.size = Some(size);
            }
            _ => {}
        }
        if start != self.received {
            self.discard()?;
            ensure!(start == 0, HubUnreachable::new("it sent another range than was asked for"));
        }
        Ok(())
    }

    fn is_intact(&mut self) -> Result<bool> {
        self.file.checksum.matches(self.partial, &hash_so_far(&self.hasher)).context(CANNOT_READ)
    }

    fn is_large(&self) -> bool {
        self.size.is_some_and(|size| size >= LARGE_FILE_BYTES)
    }

    fn discard(&mut self) -> Result<()> {
        self.partial.set_len(0).and_then(|()| self.partial.rewind()).context(CANNOT_WRITE)?;
        self.hasher = Hasher::new(&SHA256);
        self.received = 0;
        Ok(())
    }
}

/// The first byte and the whole size in `Content-Range: bytes FIRST-LAST/SIZE`.
fn content_range(response: &Response) -> Option<(u64, Option<u64>)> {
    let range = header(response, "content-range")?.strip_prefix("bytes ")?;
    let (first, rest) = range.split_once('-')?;
    Some((first.parse().ok()?, rest.split_once('/')?.1.parse().ok()))
}
