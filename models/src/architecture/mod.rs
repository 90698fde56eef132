//! The kinds of model that layers are put together into.

pub(crate) mod defaults;
pub(crate) mod denoiser;
pub(crate) mod info;
pub(crate) mod latent;
pub(crate) mod network;
pub(crate) mod order;
pub(crate) mod puzzle;
pub(crate) mod recursion;
