//! The kinds of model that layers are put together into: causal (looped or latent), diffusion and
//! solver. [`network::Network`] is one of them, and [`info::ModelInfo`] is its public summary.

pub(crate) mod defaults;
pub(crate) mod denoiser;
pub(crate) mod files;
pub(crate) mod info;
pub(crate) mod latent;
pub(crate) mod network;
pub(crate) mod order;
pub(crate) mod puzzle;
pub(crate) mod solver;
pub(crate) mod transformer;
