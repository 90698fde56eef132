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
mod mixture;
mod quantize;
mod random;
mod tensor;
pub mod twins;

pub use attention::{Attention, Heads, KvLayer, KvLayout, Ragged, Rope, Segment, Slot};
pub use backend::{Backend, BackendEconomics, DeviceError};
pub use cpu::{Cpu, Isa};
pub use cuda::Cuda;
pub use layer::{Activation, Change, Norm, Product, Weights};
pub use logits::{Adjustment, Divergence, Draw, Query, Reading, Survey};
pub use mixture::{Mixture, Routing};
pub use random::{Stream, Tails};
pub use tensor::{Dtype, Element, Quantization, View};
