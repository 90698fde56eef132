//! What a family reads to build its network.

use crate::source::config::JsonConfig;
use crate::source::tensors::Tensors;

/// A checkpoint's configuration, and the headers of its weights.
///
/// `depth`, `diffusion` and `solver` are the objects of those names in `gyre.json`. A family takes
/// out the keys that describe the model, and the engine reads what is left as request defaults.
pub(crate) struct ModelFiles<'a> {
    /// `config.json`.
    pub(crate) config: &'a JsonConfig,
    pub(crate) depth: &'a mut JsonConfig,
    pub(crate) diffusion: &'a mut JsonConfig,
    pub(crate) solver: &'a mut JsonConfig,
    /// The names and shapes of the stored tensors. Empty if the weights are not on disk yet.
    pub(crate) tensors: &'a Tensors,
    /// What the family has had to infer, in sentences that are logged when the model loads.
    pub(crate) notes: &'a mut Vec<String>,
}
