//! Where a model's files come from, and how they are read: configs, tensors and descriptions.

pub(crate) mod config;
pub(crate) mod confine;
pub(crate) mod description;
pub(crate) mod embedded;
pub mod files;
pub(crate) mod latent_presets;
pub(crate) mod name;
pub mod run;
pub(crate) mod tensors;
pub(crate) mod tuning;
pub(crate) mod vocabulary;
