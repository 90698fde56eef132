//! Checkpoints, the layers that all families share, and one short file for each family.
//!
//! A family turns its `config.json` into a `Network`, which is plain data, and lists the tensors
//! that it wants in a `Manifest`. [`CheckpointLoader::load`] moves those to a device, and the
//! result runs batches of [`Op`](op::Op)s.
//!
//! Imports point one way. From the bottom up, the modules are `error`, `source`, `layers`,
//! `architecture`, `families`, `executor`, `checkpoint` and `convert`; `op` depends on none.
//!
//! This crate is a part of `gyre-engine`, which pins its exact version. Apart from what that crate
//! re-exports, it offers no interface to other programs.

mod architecture;
mod checkpoint;
#[cfg(feature = "convert")]
pub mod convert;
mod error;
mod executor;
mod families;
#[cfg(test)]
mod import_order;
mod layers;
pub mod op;
mod source;

pub use architecture::denoiser::{
    BannedTokens, DenoiserConfig, DiffusionDefaults, DiffusionInfo, FastPreset, OrderFeatures,
    Visibility,
};
pub use architecture::info::{Architecture, ModelInfo, ModelStructure, StageInfo};
pub use architecture::latent::{LatentConfig, LatentInfo, LatentMethod};
pub use architecture::puzzle::{Puzzle, PuzzleError, Task, Verdict};
pub use architecture::solver::{SolverCanvas, SolverConfig, SolverInfo};
pub use architecture::transformer::{TrainedExit, TrainedKvSharing};
pub use checkpoint::{Checkpoint, CheckpointLoader};
pub use error::LoadError;
pub use families::{auto_tokenizer_class, tokenizer_class};
pub use source::{
    BuiltInModel, GyreJson, LatentDescription, LatentPreset, ModelParts, ModelSource, SourceFile,
    files, training_run,
};
