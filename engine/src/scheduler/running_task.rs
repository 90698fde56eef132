//! A request while it runs: its decoder's future, and how far it has come since its admission.

use std::pin::Pin;
use std::task::Waker;

use super::time_sharing::ServiceClass;
use super::{DecoderContext, Outcome};
use crate::activations::ActivationRows;

/// One admission of a request.
pub(super) struct RunningTask {
    pub(super) id: u64,
    pub(super) context: DecoderContext,
    pub(super) future: Pin<Box<dyn Future<Output = Outcome>>>,
    pub(super) waker: Waker,
    /// The prompt tokens that the prefix cache had at the admission.
    pub(super) num_reused_tokens: usize,
    /// The tokens that the request had committed before this admission.
    pub(super) num_earlier_tokens: usize,
}

impl RunningTask {
    /// Whether the request has committed a token since its admission, and so is past its prompt and
    /// any replay.
    pub(super) fn is_in_reply(&self) -> bool {
        self.context.request().num_committed_tokens() > self.num_earlier_tokens
    }

    /// The tier of the work that the request has left.
    pub(super) fn cost_tier(&self) -> u32 {
        let request = self.context.request();
        let workload = &request.workload;
        let num_done =
            if self.is_in_reply() { workload.prompt_len } else { self.num_reused_tokens };
        workload.cost_tier(num_done, request.num_committed_tokens())
    }

    pub(super) fn service_class(&self) -> ServiceClass {
        match self.cost_tier() {
            0 if self.is_in_reply() => ServiceClass::Streams,
            tier => ServiceClass::Tier(tier),
        }
    }

    pub(super) fn activation_rows(&self) -> ActivationRows {
        let workload = &self.context.request().workload;
        if self.is_in_reply() { workload.rows_in_reply } else { workload.rows_at_start }
    }
}
