//! The errors of the service, which each front end maps to its own status codes.

use std::fmt::Display;

use gyre_engine::Refusal;

use crate::budget::BudgetError;

/// Error messages are cut to this length, because they may quote a request that is megabytes long.
const MAX_MESSAGE_BYTES: usize = 1000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ServiceError {
    /// A field of the request is out of range, or the model cannot honour it.
    #[error("{field}: {reason}")]
    Invalid { field: String, reason: String },
    /// The prompt and the output do not fit in the context.
    #[error("{reason}")]
    TooLong { field: &'static str, reason: String },
    #[error(
        "the request may take {asked} core passes, and this server allows {most}: ask for fewer \
         tokens, samples, loops or steps"
    )]
    TooCostly { asked: u64, most: u64 },
    /// The request's activations would not fit in the engine's share of the budget, even alone.
    #[error("{0}")]
    TooManyRows(String),
    #[error("the queue is full; try again shortly")]
    Busy,
    /// The memory budget has no room for the request, either now or ever.
    #[error(transparent)]
    Memory(#[from] BudgetError),
    #[error("the API key is missing or wrong")]
    Unauthorized,
    /// The server has no model of the name, or of the kind, that the request needs.
    #[error("{0}")]
    NotFound(String),
    /// The server is loading, shutting down or stalled. A retry, here or elsewhere, may succeed.
    #[error("{0}")]
    Unavailable(&'static str),
    /// An internal error, for which the request is not to blame.
    #[error("{0}")]
    Failed(String),
}

impl ServiceError {
    pub(crate) fn invalid(field: impl Into<String>, reason: impl Display) -> Self {
        Self::Invalid { field: field.into(), reason: reason.to_string() }
    }

    /// The message to send to the client. This also logs the message of an internal error.
    pub(crate) fn client_message(&self) -> String {
        let mut message = self.to_string();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        if let Self::Failed(_) = self {
            tracing::error!("a request failed: {message}");
        }
        message
    }

    /// Translates the engine's refusal, which names fields of the engine's `Request`, into an error
    /// that names the fields which the client sent. `prompt_field` is the client's field for the
    /// prompt, and `infill_field` its field for the text that follows a gap.
    pub(super) fn from_refusal(
        refusal: Refusal,
        prompt_field: &'static str,
        infill_field: &'static str,
    ) -> Self {
        match refusal {
            Refusal::Invalid { field, reason, .. } => {
                let client_field = match field {
                    "prompt" => prompt_field,
                    "known" => infill_field,
                    "forced" => "completion",
                    other => other,
                };
                Self::invalid(client_field, reason)
            }
            Refusal::TooLong { reason, .. } => Self::TooLong { field: prompt_field, reason },
            Refusal::TooManyRows { reason, .. } => Self::TooManyRows(reason),
            other => Self::invalid(prompt_field, other),
        }
    }
}
