//! Constrained decoding: a grammar, or any other limit on which tokens may come next.

use std::fmt::Debug;

/// The sequences that a request may generate.
///
/// Only the draw is constrained: log-probabilities and exits are those of the model's own
/// distribution. The sequence ends as soon as nothing may follow.
pub trait Constraint: Debug + Send + Sync {
    /// What may follow `output`, the tokens generated so far.
    ///
    /// The answer must depend on `output` alone. That usually grows by one token from call to call,
    /// but drafts are rolled back, and a preempted request may start again. This runs on one of
    /// the engine's worker threads, while the model computes, and calls may overlap. The request
    /// waits for the answer, so its time must be bounded. A panic fails that request alone.
    fn allowed(&self, output: &[u32]) -> Allowed;
}

/// What may follow an output. The default is nothing: a
/// [dead end](crate::FinishReason::DeadEnd).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Allowed {
    /// Token `t` may follow if bit `t % 32` of word `t / 32` is set. Missing words are 0.
    pub tokens: Vec<u32>,
    /// The output may end here, so the request's stop tokens may follow too.
    pub complete: bool,
}
