//! Models that reason in vectors: a plain backbone, whose output a feedback function turns into
//! its next input. `docs/latent.md` describes the methods and their files.

mod adapters;
mod feedback;
mod info;
mod method;

use self::feedback::FeedbackBuilder;
pub(crate) use self::feedback::{FeedbackHead, FeedbackProjection};
pub use self::info::{LatentConfig, LatentInfo, LatentMethod};
use crate::architecture::network::Network;
use crate::error::Result;
use crate::layers::manifest::Manifest;
use crate::source::config::JsonConfig;
use crate::source::latent::tensor_names;
use crate::source::tensors::Tensors;
use crate::source::{LatentDescription, ModelParts};

/// What a latent model has besides its backbone.
pub(crate) struct LatentReasoning {
    pub(crate) info: LatentInfo,
    pub(crate) config: LatentConfig,
    pub(crate) feedback: FeedbackHead,
}

/// A latent model whose backbone is yet to be built.
pub(crate) struct LatentBuilder {
    description: LatentDescription,
    info: LatentInfo,
    latent_config: LatentConfig,
}

impl LatentBuilder {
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
        let latent = &description.keys;
        let model_type = config.get("model_type", String::new())?;
        if let Some(backbone_type) = model_type.strip_prefix("pccot-") {
            config.set("model_type", backbone_type);
        }
        if let Some(preset) = &description.preset {
            preset.complete_config(config);
        }
        let Some(method) = method::recognise(latent, config)? else { return Ok(None) };
        let (info, latent_config) = method::read(method, latent, config)?;

        *tensors = std::mem::take(tensors).renamed(tensor_names::backbone_name);
        if tensors.is_empty() && description.requires_weights() && method != LatentMethod::PonderLm2
        {
            Tensors::require_shards(&description.source)?;
            let problem =
                "is missing, and the folder has no model.safetensors or pytorch_model.bin";
            return Err(latent.error("checkpoint", problem));
        }
        // The config is the base model's, but fine-tuning has added rows for the markers.
        let mut added_tokens = description.trained_tokens()?;
        if tensors.is_empty() {
            added_tokens.extend(method::markers(&latent_config).map(|(_, token)| token));
        }
        let grown_vocab_size = added_tokens.iter().max().map(|&id| id as usize + 1);
        // Resizing a padded table to the tokenizer's length may also have shrunk it.
        let rows = tensor_names::stored_vocab_size(tensors)
            .or(grown_vocab_size.max(config.optional("vocab_size")?));
        if let Some(rows) = rows {
            config.set("vocab_size", rows);
        }
        Ok(Some(Self { description, info, latent_config }))
    }

    /// Adds the feedback function to the backbone, and the base model's tensors to `tensors`.
    pub(crate) fn attach(
        self,
        config: &JsonConfig,
        network: &mut Network,
        manifest: &mut Manifest,
        tensors: &mut Tensors,
    ) -> Result<()> {
        let Self { description, info, latent_config } = self;
        let latent = &description.keys;
        let Network::Causal { transformer, latent: reasoning } = network else {
            return Err(latent.error("method", "needs a model that decodes from left to right"));
        };
        // A latent decoder takes each row through the core once, and keeps no other KV entries.
        let has_outer_layers = !transformer.prelude.is_empty() || !transformer.coda.is_empty();
        if transformer.recurrence.loops > 1 || has_outer_layers {
            return Err(latent.error("method", "needs a backbone that does not loop"));
        }
        let vocab_size = transformer.shape.vocab_size;
        if let Some((key, token)) =
            method::markers(&latent_config).find(|&(_, token)| token as usize >= vocab_size)
        {
            let problem = format_args!(
                "is {token}, but the marker's row is missing: the embedding has {vocab_size} rows"
            );
            return Err(latent.error(key, problem));
        }
        if !tensors.is_empty() {
            if description.checkpoint_name().or(description.base_model()).is_some() {
                adapters::add_base_tensors(&description, transformer, manifest, tensors)?;
            }
            adapters::add_patches(&description, transformer, manifest, tensors)?;
        }
        let feedback = FeedbackBuilder { manifest, tensors }.build(
            info.method,
            latent,
            config,
            transformer,
        )?;
        *reasoning = Some(Box::new(LatentReasoning { info, config: latent_config, feedback }));
        Ok(())
    }
}
