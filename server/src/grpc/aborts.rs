//! Lets `vllm.Control/Abort` find the calls in progress by their request id.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use tokio::sync::oneshot;

use crate::service::ServiceError;

const MAX_ID_BYTES: usize = 1024;

/// The request id of each call in progress, with a sender that aborts the call. This is a list and
/// not a map, because clients choose the ids, and several calls may have the same one.
#[derive(Default)]
pub(super) struct AbortRegistry(Mutex<Vec<(String, oneshot::Sender<()>)>>);

impl AbortRegistry {
    /// Returns a receiver that resolves when `id` is aborted. Dropping it unregisters the call.
    pub(super) fn register(&self, id: &str) -> Result<oneshot::Receiver<()>, ServiceError> {
        if id.len() > MAX_ID_BYTES {
            let reason = format!("has at most {MAX_ID_BYTES} bytes");
            return Err(ServiceError::invalid("request_id", reason));
        }
        let (sender, receiver) = oneshot::channel();
        let mut calls = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        calls.retain(|(_, sender)| !sender.is_closed());
        calls.push((id.to_owned(), sender));
        Ok(receiver)
    }

    /// Aborts every call that has one of `ids`. A call with an empty id cannot be aborted.
    pub(super) fn abort(&self, ids: &[String]) {
        let ids: HashSet<_> = ids.iter().filter(|id| !id.is_empty()).collect();
        let mut calls = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for (_, sender) in calls.extract_if(.., |(id, _)| ids.contains(&*id)) {
            sender.send(()).ok();
        }
    }
}
