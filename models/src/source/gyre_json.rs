//! `gyre.json`: what a model's own files do not say about it, and the defaults of its requests.

use std::path::Path;

use super::config::JsonConfig;
use super::files::{parse_json, read_input};
use super::{ModelSource, SourceFile};
use crate::error::Result;

/// The objects that `gyre.json` may hold.
const SECTIONS: [&str; 4] = ["depth", "diffusion", "latent", "solver"];

/// The contents of a model's `gyre.json`, or of the file that `--model-config` puts in its place.
#[derive(Clone, Debug)]
pub struct GyreJson {
    root: JsonConfig,
    is_override: bool,
}

impl GyreJson {
    /// The file's name in a model's folder.
    pub const NAME: &str = "gyre.json";

    /// Reads the file that the operator has named in place of a model's own. It may be a pipe.
    pub fn read_override(path: &Path) -> Result<Self> {
        let entries = parse_json(path, &read_input(path)?)?;
        Ok(Self { root: JsonConfig::new(&SourceFile::on_disk(path), entries), is_override: true })
    }

    /// Reads a model's own `gyre.json`. A model without one gets an empty object.
    pub(super) fn read_own(source: &ModelSource) -> Result<Self> {
        Ok(Self { root: JsonConfig::read_optional(&source.file(Self::NAME))?, is_override: false })
    }

    /// `solver.checkpoint`, which picks one file of weights among several. A value of the wrong
    /// type gives `None` here, and an error when the checkpoint is opened.
    pub fn solver_checkpoint(&self) -> Option<String> {
        self.section("solver").ok()?.optional("checkpoint").ok()?
    }

    /// One of the top-level objects, which is empty if the file lacks it.
    pub(crate) fn section(&self, name: &str) -> Result<JsonConfig> {
        self.root.object(name)
    }

    pub(crate) fn refuse_unknown_sections(&self) -> Result<()> {
        self.root.allow_only(&SECTIONS)
    }

    /// The file's path, if the operator has named it with `--model-config`.
    pub(super) fn override_path(&self) -> Option<&Path> {
        self.is_override.then(|| self.root.path())
    }
}
