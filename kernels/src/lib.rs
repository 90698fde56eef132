//! The operations that gyre's models are made of: the [`Backend`] trait, and its back ends.
//!
//! This crate is a part of `gyre-engine`, which pins its exact version. Apart from what that crate
//! re-exports, it offers no interface to other programs.

#![allow(unsafe_code)]

mod attention;
mod backend;
mod cpu;
mod cuda;
mod layer;
mod logits;
mod moe;
mod quantize;
mod random;
pub mod reference;
mod tensor;

pub use attention::{
    AttentionMetadata, AttentionParams, AttentionSegment, Heads, KvFormat, KvLayer, KvLayout,
    KvSlot, Rope,
};
pub use backend::{Backend, BackendEconomics, DeviceError};
pub use cpu::{Cpu, Isa};
pub use cuda::Cuda;
pub use layer::{Activation, LinearWeights, MatmulFusion, NormParams, RowChange};
pub use logits::{
    DistributionStats, KlRequest, LogitBias, LogitsRequest, SamplerOutput, SamplingNoise,
    SamplingParams,
};
pub use moe::{MoeParams, Routing};
pub use random::{NormalTails, RngKey};
pub use tensor::{Dtype, ElementType, MatrixSource, MatrixView, Quantization};
