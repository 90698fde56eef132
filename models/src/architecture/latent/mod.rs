//! Models that reason in vectors: a plain backbone, whose output a feedback function turns into
//! its next input. `docs/latent.md` describes the methods and their files.

mod adapters;
mod feedback;
mod info;
mod method;

use self::feedback::Head;
pub(crate) use self::feedback::{Feedback, Projection};
pub use self::info::{LatentConfig, LatentInfo, LatentMethod};
use crate::architecture::network::Network;
use crate::error::Result;
use crate::layers::manifest::Manifest;
use crate::source::config::JsonConfig;
use crate::source::latent::tensor_names;
use crate::source::tensors::Tensors;
use crate::source::{LatentDescription, ModelParts};

/// What a latent model has besides its backbone.
pub(crate) struct Latent {
    pub(crate) info: LatentInfo,
    pub(crate) thinker: LatentConfig,
    pub(crate) feedback: Feedback,
}

/// A latent model whose backbone is yet to be built.
pub(crate) struct Draft {
    description: LatentDescription,
    info: LatentInfo,
    thinker: LatentConfig,
}

impl Draft {
    /// If the model is latent, makes `config` that of its backbone, and gives its tensors the
    /// backbone's names.
    pub(crate) fn read(
        parts: &ModelParts,
        config: &mut JsonConfig,
        tensors: &mut Tensors,
    ) -> Result<Option<Self>> {
        let description = match parts.latent() {
            Some(description) => description.clone(),
            None if method::is_ponderlm2(config)? => {
                LatentDescription::from_gyre_json(parts.source(), parts.gyre_json())?
            }
            None => return Ok(None),
        };
        let (latent, kind) = (&description.keys, config.get("model_type", String::new())?);
        kind.strip_prefix("pccot-").into_iter().for_each(|kind| config.set("model_type", kind));
        description.preset.iter().for_each(|preset| preset.complete_config(config));
        let Some(method) = method::recognise(latent, config)? else { return Ok(None) };
        let (info, thinker) = method::read(method, latent, config)?;

        *tensors = std::mem::take(tensors).renamed(tensor_names::backbone_name);
        if tensors.is_empty() && description.requires_weights() && method != LatentMethod::PonderLm2
        {
            Tensors::require_shards(&description.source)?;
            let problem =
                "is missing, and the folder has no model.safetensors or pytorch_model.bin";
            return Err(latent.error("checkpoint", problem));
        }
        // The config is the base model's, but fine-tuning has added rows for the markers.
        let mut added = description.trained_tokens()?;
        if tensors.is_empty() {
            added.extend(method::markers(&thinker).map(|(_, token)| token));
        }
        let grown = added.iter().max().map(|&id| id as usize + 1);
        // Resizing a padded table to the tokenizer's length may also have shrunk it.
        let rows =
            tensor_names::stored_vocab_size(tensors).or(grown.max(config.optional("vocab_size")?));
        rows.into_iter().for_each(|rows| config.set("vocab_size", rows));
        Ok(Some(Self { description, info, thinker }))
    }

    /// Adds the feedback function to the backbone, and the base model's tensors to `tensors`.
    pub(crate) fn attach(
        self,
        config: &JsonConfig,
        network: &mut Network,
        manifest: &mut Manifest,
        tensors: &mut Tensors,
    ) -> Result<()> {
        let Self { description, info, thinker } = self;
        let (latent, vocab) = (&description.keys, network.shape.vocab);
        if let Some((key, token)) = method::markers(&thinker).find(|m| m.1 as usize >= vocab) {
            let problem = format_args!(
                "is {token}, but the marker's row is missing: the embedding has {vocab} rows"
            );
            return Err(latent.error(key, problem));
        }
        if !tensors.is_empty() {
            if description.checkpoint_name().or(description.base_model()).is_some() {
                adapters::add_base_tensors(&description, network, manifest, tensors)?;
            }
            adapters::add_patches(&description, network, manifest, tensors)?;
        }
        let feedback = Head { manifest, tensors }.build(info.method, latent, config, network)?;
        network.latent = Some(Latent { info, thinker, feedback });
        Ok(())
    }
}
