//! The values of [`Refusal::Invalid::field`](crate::Refusal) that name no field of the engine's
//! own.
//!
//! A refusal names a setting by its path in [`Request`](crate::Request) or
//! [`Solve`](crate::Solve), without a leading `sampling.` or `search.`. The names below have been
//! released, and library users match on them, so they stay although they break that rule.

/// Stands for [`Request::effort`](crate::Request::effort).
pub(crate) const EFFORT: &str = "reasoning_effort";

/// Stands for [`Request::report_steps`](crate::Request::report_steps).
pub(crate) const REPORT_STEPS: &str = "reveals";

/// Stands for the engine's model, when it cannot take this kind of request at all.
pub(crate) const MODEL: &str = "model";
