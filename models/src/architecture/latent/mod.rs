//! Models that reason in vectors: a plain backbone, whose output a feedback function turns into
//! its next input. `docs/latent.md` describes the methods and their files.

mod feedback;
mod info;
mod method;

use self::feedback::Head;
pub(crate) use self::feedback::{Feedback, Projection};
pub use self::info::{LatentConfig, LatentInfo, LatentMethod};
use crate::architecture::network::Network;
use crate::error::Result;
use crate::layers::manifest::Manifest;
use crate::source::config::Config;
use crate::source::description::Description;
use crate::source::tensors::Tensors;
use crate::source::tuning;
pub(crate) use crate::source::tuning::Patch;

/// What a latent model has besides its backbone.
pub(crate) struct Latent {
    pub(crate) info: LatentInfo,
    pub(crate) thinker: LatentConfig,
    pub(crate) feedback: Feedback,
}

/// A latent model whose backbone is yet to be built.
pub(crate) struct Draft<'a> {
    description: &'a Description,
    info: LatentInfo,
    thinker: LatentConfig,
}

impl<'a> Draft<'a> {
    /// If the model is latent, makes `config` that of its backbone, and gives its tensors the
    /// backbone's names.
    pub(crate) fn read(
        description: &'a Description,
        config: &mut Config,
        tensors: &mut Tensors,
    ) -> Result<Option<Self>> {
        let (latent, kind) = (&description.latent, config.get("model_type", String::new())?);
        kind.strip_prefix("pccot-").into_iter().for_each(|kind| config.set("model_type", kind));
        description.preset.iter().for_each(|preset| preset.complete(config));
        let Some(method) = method::recognise(latent, config)? else { return Ok(None) };
        let (info, thinker) = method::read(method, latent, config)?;

        *tensors = std::mem::take(tensors).renamed(tuning::plain_name);
        if tensors.is_empty() && description.wants_weights() && method != LatentMethod::PonderLm2 {
            Tensors::require_shards(&description.folder)?;
            let problem =
                "is missing, and the folder has no model.safetensors or pytorch_model.bin";
            return Err(latent.error("checkpoint", problem));
        }
        // The config is the base model's, but fine-tuning has added rows for the markers.
        let mut added = tuning::trained_tokens(description)?;
        if tensors.is_empty() {
            added.extend(method::markers(&thinker).map(|(_, token)| token));
        }
        let grown = added.iter().max().map(|&id| id as usize + 1);
        // Resizing a padded table to the tokenizer's length may also have shrunk it.
        let rows = tuning::table_rows(tensors).or(grown.max(config.optional("vocab_size")?));
        rows.into_iter().for_each(|rows| config.set("vocab_size", rows));
        Ok(Some(Self { description, info, thinker }))
    }

    /// Adds the feedback function to the backbone, and the base model's tensors to `tensors`.
    pub(crate) fn attach(
        self,
        config: &Config,
        network: &mut Network,
        manifest: &mut Manifest,
        tensors: &mut Tensors,
    ) -> Result<()> {
        let Self { description, info, thinker } = self;
        let (latent, vocab) = (&description.latent, network.shape.vocab);
        if let Some((key, token)) = method::markers(&thinker).find(|m| m.1 as usize >= vocab) {
            let problem = format_args!(
                "is {token}, but the marker's row is missing: the embedding has {vocab} rows"
            );
            return Err(latent.error(key, problem));
        }
        if !tensors.is_empty() {
            if description.checkpoint().or(description.base_model()).is_some() {
                tuning::complete(description, network, manifest, tensors)?;
            }
            tuning::patch(description, network, manifest, tensors)?;
        }
        let feedback = Head { manifest, tensors }.build(info.method, latent, config, network)?;
        network.latent = Some(Latent { info, thinker, feedback });
        Ok(())
    }
}
