//! Where a model's files come from, and how they are read.
//!
//! A [`ModelSource`] hands out the files of one folder, on disk or compiled into the binary.
//! [`ModelParts`] adds what says how those files make a model: `gyre.json` and, for a latent
//! fine-tune, its preset, its adapter and its base model. The other modules read one format each.
//! Nothing here knows of layers or families.

pub(crate) mod config;
mod confine;
pub mod files;
mod gyre_json;
pub(crate) mod latent;
mod model_source;
pub(crate) mod name;
mod parts;
pub(crate) mod tensors;
pub mod training_run;
pub(crate) mod vocabulary;

pub use self::gyre_json::GyreJson;
pub use self::latent::{LatentDescription, LatentPreset};
pub use self::model_source::{BuiltInModel, ModelSource, SourceFile};
pub use self::parts::ModelParts;
