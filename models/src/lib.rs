//! Checkpoints, the layers that all families share, and one short file for each family.
//!
//! A family turns its `config.json` into a `Network`, which is plain data, and lists the tensors
//! that it wants in a `Manifest`. [`Checkpoint::load`] moves those to a device, and the result runs
//! batches of [`Op`](op::Op)s.
//!
//! This crate is a part of `gyre-engine`, which pins its exact version. Apart from what that crate
//! re-exports, it offers no interface to other programs.

mod checkpoint;
mod config;
mod confine;
pub mod convert;
mod defaults;
mod denoiser;
mod embedded;
mod error;
mod families;
pub mod files;
mod forward;
mod info;
mod latent;
mod manifest;
mod name;
mod network;
pub mod op;
mod order;
mod puzzle;
mod recursion;
mod rope;
pub mod run;
mod tensors;
mod vocabulary;
mod weights;

pub use checkpoint::{Checkpoint, Loader};
pub use denoiser::{
    BannedTokens, DenoiserConfig, DiffusionDefaults, DiffusionInfo, OrderFeatures, Visibility,
};
pub use error::LoadError;
pub use families::tokenizer_class;
pub use info::{Architecture, ModelInfo, ModelStructure, StageInfo, TrainedExit, TrainedKvSharing};
pub use latent::{Description, LatentConfig, LatentInfo, LatentMethod, Preset};
pub use puzzle::{Puzzle, PuzzleError, Task, Verdict};
pub use recursion::{SolverCanvas, SolverConfig, SolverInfo};
pub use vocabulary::has_tokenizer;
