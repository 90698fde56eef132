//! RMSNorm and LayerNorm.

use crate::layers::manifest::VectorId;

#[derive(Clone)]
pub(crate) struct Norm {
    pub(crate) kind: NormKind,
    pub(crate) eps: f32,
    /// `[gain, bias]`: one pair that all loops share, or a pair for each loop.
    pub(crate) affine: Vec<[Option<VectorId>; 2]>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NormKind {
    /// RMSNorm with a gain.
    Rms,
    /// RMSNorm with no weights.
    BareRms,
    /// LayerNorm with a gain and a bias.
    Layer,
}
