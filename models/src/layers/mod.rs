//! The layers that all families share, as plain data.

pub(crate) mod manifest;
pub(crate) mod patch;
pub(crate) mod rope;
