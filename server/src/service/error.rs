//! Why a request gets no reply.

use std::fmt::Display;

use gyre_engine::Refusal;

/// Messages quote the request, which may be megabytes long.
const MAX_MESSAGE_BYTES: usize = 1000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ServiceError {
    #[error("{field}: {reason}")]
    Invalid { field: String, reason: String },
    #[error("{reason}")]
    TooLong { field: &'static str, reason: String },
    #[error(
        "the request may take {asked} core passes, and this server allows {most}: ask for fewer \
         tokens, samples, loops or steps"
    )]
    TooCostly { asked: u64, most: u64 },
    #[error("the queue is full; try again shortly")]
    Busy,
    #[error("the API key is missing or wrong")]
    Unauthorized,
    /// There is no such model.
    #[error("{0}")]
    NotFound(String),
    /// Another server, or this one later, may answer.
    #[error("{0}")]
    Unavailable(&'static str),
    /// Not the request's fault.
    #[error("{0}")]
    Failed(String),
}

impl ServiceError {
    pub(crate) fn invalid(field: impl Into<String>, reason: impl Display) -> Self {
        Self::Invalid { field: field.into(), reason: reason.to_string() }
    }

    /// The message for a client. A failure of ours is logged too.
    pub(crate) fn client_message(&self) -> String {
        let mut message = self.to_string();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        if let Self::Failed(_) = self {
            tracing::error!("a request failed: {message}");
        }
        message
    }

    /// `prompt` and `known` are what the request calls its prompt, and the text after that.
    pub(super) fn refused(refusal: Refusal, prompt: &'static str, known: &'static str) -> Self {
        match refusal {
            Refusal::Invalid { field: "prompt", reason, .. } => Self::invalid(prompt, reason),
            Refusal::Invalid { field: "known", reason, .. } => Self::invalid(known, reason),
            Refusal::Invalid { field: "forced", reason, .. } => Self::invalid("completion", reason),
            Refusal::Invalid { field, reason, .. } => Self::invalid(field, reason),
            Refusal::TooLong { reason, .. } => Self::TooLong { field: prompt, reason },
            other => Self::invalid(prompt, other),
        }
    }
}
