//! The transfer of one file, over as many connections as it takes.

use std::fs::File;
use std::io::{Read, Seek, Write};

use anyhow::{Context, Result, bail, ensure};
use indicatif::HumanBytes;
use reqwest::StatusCode;
use reqwest::blocking::Response;
use ring::digest::{Context as Hasher, SHA256};

use super::cache::Cache;
use super::checksum::{Checksum, hash_so_far, read_all};
use super::client::{Client, RemoteFile, content_length, header};
use super::retry::{Backoff, Unreachable};
use crate::progress::Progress;

/// A file of this size may take a while, so the log tells of its start and of each setback.
const LARGE: u64 = 16 << 20;
const CANNOT_READ: &str = "cannot read from the cache";
const CANNOT_WRITE: &str = "cannot write to the cache";

/// Completes `partial`, which holds what earlier runs received, and checks its hash.
pub(super) fn download(
    client: &Client,
    cache: &Cache,
    file: &RemoteFile,
    partial: &mut File,
) -> Result<()> {
    let hasher = Hasher::new(&SHA256);
    let mut transfer =
        Transfer { client, cache, file, partial, hasher, received: 0, size: file.size };
    transfer.take_over_earlier_bytes()?;
    transfer.complete()?;
    if transfer.is_intact()? {
        return Ok(());
    }

    // The line, or a crash during an earlier run, may have spoilt the bytes.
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
        // Many tags have 40 digits. If two copies agree, this one is taken to be no Git id.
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

struct Transfer<'a> {
    client: &'a Client,
    cache: &'a Cache,
    file: &'a RemoteFile,
    /// Its cursor is at its end.
    partial: &'a mut File,
    /// Has seen all of `partial`. Hashing bytes as they arrive saves reading a shard again.
    hasher: Hasher,
    /// The length of `partial`.
    received: u64,
    /// The whole file's size, once a reply has named it.
    size: Option<u64>,
}

impl Transfer<'_> {
    fn take_over_earlier_bytes(&mut self) -> Result<()> {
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

    /// Connects again and again until the file is whole. It gives up only when attempts have
    /// stopped getting further.
    fn complete(&mut self) -> Result<()> {
        if self.is_large() {
            let (name, size) = (&self.file.name, HumanBytes(self.size.unwrap_or_default()));
            match self.received {
                0 => tracing::info!("downloading {name} ({size})"),
                done => tracing::info!("resuming {name} at {} of {size}", HumanBytes(done)),
            }
        }
        let mut backoff = Backoff::new(self.client.retry_time);
        // A server that ignores ranges starts over each time, so bytes alone are no progress.
        let mut furthest = self.received;
        while self.size != Some(self.received) {
            let Err(error) = self.receive() else { continue };
            if self.is_large() && error.is::<Unreachable>() {
                tracing::warn!("{} at {}: {error}", self.file.name, HumanBytes(self.received));
            }
            if self.received > furthest && error.is::<Unreachable>() {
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
                // There is nothing after what we have.
                self.size = Some(self.received);
                return Ok(());
            }
            self.discard()?;
            bail!(Unreachable::new("it refuses to resume"));
        }
        self.line_up_with(&response)?;

        let progress = Progress::bytes(&self.file.name, self.received, self.size);
        let mut buffer = vec![0; 1 << 18];
        loop {
            let count = response.read(&mut buffer).map_err(Unreachable::caused_by)?;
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
        // Chunks have an end of their own, and a reply that lacks it has failed above.
        let is_chunked = header(&response, "transfer-encoding").is_some();
        if self.size.is_none() && (is_chunked || self.is_intact()?) {
            self.size = Some(self.received);
        }
        let short = format!("the download ended after {} bytes", self.received);
        ensure!(self.size == Some(self.received), Unreachable::new(short));
        Ok(())
    }

    /// Checks that the reply's body is of this file and continues `partial`, or else restarts it.
    fn line_up_with(&mut self, response: &Response) -> Result<()> {
        let (start, size) = match response.status() {
            StatusCode::PARTIAL_CONTENT => content_range(response).unwrap_or((self.received, None)),
            _ => (0, content_length(response)),
        };
        match (self.size, size) {
            // Perhaps a proxy's own page. It must not replace what has been received.
            (Some(named), Some(offered)) if named != offered => {
                bail!(Unreachable::new(format!("it offers {offered} bytes, but named {named}")));
            }
            (None, Some(size)) => {
                self.cache.check_free_space(size.saturating_sub(self.received))?;
                self.size = Some(size);
            }
            _ => {}
        }
        if start != self.received {
            self.discard()?;
            ensure!(start == 0, Unreachable::new("it sent another range than was asked for"));
        }
        Ok(())
    }

    fn is_intact(&mut self) -> Result<bool> {
        self.file.checksum.matches(self.partial, &hash_so_far(&self.hasher)).context(CANNOT_READ)
    }

    fn is_large(&self) -> bool {
        self.size.is_some_and(|size| size >= LARGE)
    }

    fn discard(&mut self) -> Result<()> {
        self.partial.set_len(0).and_then(|()| self.partial.rewind()).context(CANNOT_WRITE)?;
        (self.hasher, self.received) = (Hasher::new(&SHA256), 0);
        Ok(())
    }
}

/// The first byte and the whole size in `Content-Range: bytes FIRST-LAST/SIZE`.
fn content_range(response: &Response) -> Option<(u64, Option<u64>)> {
    let range = header(response, "content-range")?.strip_prefix("bytes ")?;
    let (first, rest) = range.split_once('-')?;
    Some((first.parse().ok()?, rest.split_once('/')?.1.parse().ok()))
}
