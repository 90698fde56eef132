//! Reads a request's body, over HTTP or gRPC, once the memory budget has room for it.
//!
//! Until then the body is left unread, so flow control holds back its sender.

use std::sync::Arc;
use std::time::Instant;

use axum::body::{Body, BodyDataStream, Bytes};
use futures_util::StreamExt;

use crate::budget::{BudgetError, MemoryBudget, MemoryUse, Reservation};
use crate::service::{ModelHost, ServiceError, run_blocking};

/// This much of a body is read without a reservation, so that no crowd of stalled uploads can keep
/// an ordinary request waiting. `--max-open-requests` bounds the total.
const UNCHARGED_BYTES: usize = 16 << 10;

/// A body that has been read whole.
pub(crate) struct ReceivedBody {
    bytes: Vec<u8>,
    _memory: Option<Reservation>,
}

pub(crate) enum BodyError {
    /// The body is over the reader's limit.
    TooLong,
    /// The client hung up, stalled, or broke the protocol.
    BrokenOff(axum::Error),
    Refused(ServiceError),
}

impl<E: Into<ServiceError>> From<E> for BodyError {
    fn from(error: E) -> Self {
        Self::Refused(error.into())
    }
}

/// Reads a body of at most `max_len` bytes. `declared_len` is shown the bytes that have come so
/// far, and returns the length of the whole body if the protocol has told it by then.
pub(crate) async fn read_body(
    host: &ModelHost,
    body: Body,
    max_len: usize,
    declared_len: impl Fn(&[u8]) -> Option<usize>,
) -> Result<ReceivedBody, BodyError> {
    let mut reader = BodyReader { frames: body.into_data_stream(), num_read: 0 };
    let outcome = reader.read(host, max_len, declared_len).await;
    // Many clients send all of a body before they read, and would see a reset and not the refusal.
    if let Err(BodyError::TooLong | BodyError::Refused(_)) = outcome {
        while reader.num_read <= max_len && matches!(reader.next().await, Ok(Some(_))) {}
    }
    outcome
}

struct BodyReader {
    frames: BodyDataStream,
    num_read: usize,
}

impl BodyReader {
    async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        let frame = self.frames.next().await.transpose().map_err(BodyError::BrokenOff)?;
        self.num_read += frame.as_ref().map_or(0, Bytes::len);
        Ok(frame)
    }

    async fn read(
        &mut self,
        host: &ModelHost,
        max_len: usize,
        declared_len: impl Fn(&[u8]) -> Option<usize>,
    ) -> Result<ReceivedBody, BodyError> {
        let mut bytes = Vec::new();
        while bytes.len().max(declared_len(&bytes).unwrap_or(0)) <= UNCHARGED_BYTES {
            let Some(frame) = self.next().await? else {
                return Ok(ReceivedBody { bytes, _memory: None });
            };
            bytes.extend_from_slice(&frame);
        }

        // A body of unknown length is charged for the most that it may have. If it grew its
        // reservation as it came, many half-read bodies could each wait for the others' room.
        let budget = host.budget()?;
        let most = max_len.min(budget.largest_reservation(MemoryUse::Bodies));
        let len = declared_len(&bytes).unwrap_or(most).max(bytes.len());
        if len > max_len {
            return Err(BodyError::TooLong);
        }
        let memory = budget.reserve(MemoryUse::Bodies, len).await?;
        bytes.reserve_exact(len - bytes.len());
        let began = Instant::now();
        while let Some(frame) = self.next().await? {
            if self.num_read > max_len {
                return Err(BodyError::TooLong);
            }
            memory.try_grow_to(self.num_read)?;
            // An upload that trickles may keep its room only while nobody else needs it.
            let is_wanted = || budget.usage(MemoryUse::Bodies).num_waiting > 0;
            if began.elapsed() > host.client_timeout && is_wanted() {
                return Err(BudgetError::Full(MemoryUse::Bodies).into());
            }
            bytes.reserve_exact(frame.len());
            bytes.extend_from_slice(&frame);
        }
        bytes.shrink_to_fit();
        memory.shrink_to(bytes.len());
        Ok(ReceivedBody { bytes, _memory: Some(memory) })
    }
}

impl ReceivedBody {
    /// Waits for the memory to parse this body, which `measure` works out from its bytes.
    pub(crate) async fn reserve_for_parsing(
        self,
        budget: &MemoryBudget,
        measure: fn(&[u8]) -> usize,
    ) -> Result<(Self, Arc<Reservation>), ServiceError> {
        let len = self.bytes.len();
        let measure = move || Ok::<_, ServiceError>((measure(&self.bytes), self));
        let (needed, body) =
            if len <= UNCHARGED_BYTES { measure()? } else { run_blocking(len, measure).await? };
        Ok((body, budget.reserve(MemoryUse::Parsing, needed).await?.into()))
    }
}

impl AsRef<[u8]> for ReceivedBody {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
