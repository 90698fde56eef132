//! Opening a model, which gives a [`Checkpoint`], and moving its weights to a device.

use std::fmt;
use std::path::Path;

use gyre_kernels::{Backend, Dtype, ElementType, KvLayout, Quantization};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::architecture::files::ModelFiles;
use crate::architecture::info::{ModelInfo, ModelStructure};
use crate::architecture::latent::LatentBuilder;
use crate::architecture::network::Network;
use crate::architecture::{order, puzzle};
use crate::error::Result;
use crate::executor;
use crate::executor::weights::{TensorSources, precision};
use crate::families;
use crate::layers::manifest::{Manifest, MatrixId, Slice};
use crate::op::Executor;
use crate::source::config::JsonConfig;
use crate::source::tensors::{Tensors, holds_gguf};
use crate::source::vocabulary::Vocabulary;
use crate::source::{ModelParts, ModelSource, training_run};

/// Quantised weights share a bf16 scale in groups of 32, which adds half a bit to each.
const SCALE_BITS_PER_WEIGHT: f64 = 0.5;

/// The cap on an estimate of the weights' size. No machine has this much memory, yet callers can
/// add up several models without overflow.
const MAX_WEIGHT_BYTES: u64 = 1 << 56;

/// A model on disk, understood but not yet loaded.
pub struct Checkpoint {
    source: ModelSource,
    info: ModelInfo,
    network: Network,
    manifest: Manifest,
    tensors: Tensors,
    /// The element type of the embedding, which is assumed for any tensor that is not on disk yet.
    stored_as: ElementType,
    /// What the family has had to infer, in sentences that are logged when the model loads.
    notes: Vec<String>,
    request_defaults: RequestDefaults,
}

/// The sections of `gyre.json`, without the keys that describe the model. The keys that remain are
/// defaults, which a request's own fields override.
struct RequestDefaults {
    depth: JsonConfig,
    diffusion: JsonConfig,
    solver: JsonConfig,
}

impl Checkpoint {
    /// Reads a folder's configuration and the headers of its weights, and checks that they agree.
    /// The weights, or some of their shards, may be absent. `model_config` takes the place of the
    /// folder's `gyre.json`.
    ///
    /// A recursive solver may also be named by its file of weights.
    pub fn open(path: &Path, model_config: Option<&Path>) -> Result<Self> {
        Self::from_parts(&ModelParts::on_disk(path, model_config)?)
    }

    fn from_parts(parts: &ModelParts) -> Result<Self> {
        let backbone = parts.backbone()?;
        let generation = JsonConfig::read_optional(&backbone.file("generation_config.json"))?;
        let gyre_json = parts.gyre_json();
        gyre_json.refuse_unknown_sections()?;
        let mut depth = gyre_json.section("depth")?;
        let mut diffusion = gyre_json.section("diffusion")?;
        let mut solver = gyre_json.section("solver")?;

        let run = training_run::open(backbone, parts.source().weights_file(), &mut solver)?;
        let (mut config, mut tensors) = match run {
            Some(config_and_tensors) => config_and_tensors,
            None if !backbone.has("config.json") && holds_gguf(backbone) => {
                return Err(Tensors::missing(backbone));
            }
            None => (JsonConfig::read(&backbone.file("config.json"))?, parts.tensors()?),
        };
        let latent_builder = LatentBuilder::read(parts, &mut config, &mut tensors)?;

        let mut manifest = Manifest::default();
        let mut notes = Vec::new();
        let files = ModelFiles {
            config: &config,
            depth: &mut depth,
            diffusion: &mut diffusion,
            solver: &mut solver,
            tensors: &tensors,
            notes: &mut notes,
        };
        let (family, mut network) = families::build(files, &mut manifest)?;
        order::attach(&mut diffusion, &mut network, &mut manifest, &mut tensors)?;
        if let Some(latent_builder) = latent_builder {
            latent_builder.attach(&config, &mut network, &mut manifest, &mut tensors)?;
        }
        puzzle::attach(&mut solver, &mut network)?;
        if let Network::Diffusion(denoiser) = &mut network {
            let max_new_tokens = generation.optional("max_new_tokens")?;
            denoiser.config.max_new_tokens = max_new_tokens.filter(|&tokens| tokens > 0);
        }

        let stored_as = if tensors.is_empty() {
            declared_element(&config)?.unwrap_or(network.defaults().stored_as)
        } else {
            let sources = TensorSources::find(&manifest, &tensors, parts.source().path())?;
            sources.entry(network.embedding()).element("the embedding")?
        };
        // f16 has three more mantissa bits than bf16, so f16 weights run in f32 by default.
        let lossless_dtype = if stored_as == ElementType::Bf16 { Dtype::Bf16 } else { Dtype::F32 };
        let dtype = network.defaults().dtype.unwrap_or(lossless_dtype);
        let eos = end_tokens(&config, &generation, &network)?;
        let info = ModelInfo::new(family, &network, &manifest, dtype, eos);
        Ok(Self {
            source: parts.source().clone(),
            info,
            network,
            manifest,
            tensors,
            stored_as,
            notes,
            request_defaults: RequestDefaults { depth, diffusion, solver },
        })
    }

    /// The model's shape and defaults.
    pub fn info(&self) -> &ModelInfo {
        &self.info
    }
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checkpoint").field("folder", &self.source.path()).finish_non_exhaustive()
    }
}

/// The methods of a [`Checkpoint`] that only the engine and the server need. They are on a wrapper
/// because `gyre-engine` re-exports `Checkpoint`, whose methods are therefore public interface.
pub struct CheckpointLoader(pub Checkpoint);

impl CheckpointLoader {
    /// As [`Checkpoint::open`], for a model that may be built in, or split over several folders.
    pub fn open(parts: &ModelParts) -> Result<Checkpoint> {
        Checkpoint::from_parts(parts)
    }

    /// What decoders need to know of the model.
    pub fn structure(&self) -> ModelStructure {
        ModelStructure::of(&self.0.network)
    }

    /// The request defaults in the `depth` section of `gyre.json`, and the path of that file.
    pub fn depth_defaults<T: DeserializeOwned>(&self) -> Result<(T, &Path)> {
        let depth = &self.0.request_defaults.depth;
        Ok((depth.parse()?, depth.path()))
    }

    /// The request defaults in the `diffusion` section of `gyre.json`.
    pub fn diffusion_defaults<T: DeserializeOwned>(&self) -> Result<T> {
        self.0.request_defaults.diffusion.parse()
    }

    /// The request defaults in the `solver` section of `gyre.json`.
    pub fn solver_defaults<T: DeserializeOwned>(&self) -> Result<T> {
        self.0.request_defaults.solver.parse()
    }

    /// The hub id of the tokenizer that the model was trained with, if its authors publish none.
    pub fn tokenizer_repo(&self) -> Option<&'static str> {
        self.0.network.defaults().tokenizer.map(|tokenizer| tokenizer.repo)
    }

    /// Fails with the name of what is missing, unless all the weights are on disk.
    pub fn require_weights(&self) -> Result<()> {
        if self.0.tensors.is_empty() {
            return Err(Tensors::missing(&self.0.source));
        }
        Ok(())
    }

    /// The bytes that the weights will take on a CPU, whether or not they are on disk yet. A
    /// processor with AVX-512 BF16 may pack bf16 weights into three quarters of this.
    pub fn weight_bytes(&self, dtype: Dtype, quantization: Option<Quantization>) -> u64 {
        let Checkpoint { manifest, network, .. } = &self.0;
        // The sum is in floats, because a corrupt config's sizes could overflow any integer.
        let values = |slice: &Slice| slice.shape[0] as f64 * slice.shape[1] as f64;
        let mut bits: f64 = manifest.vectors.iter().map(|vector| 32.0 * values(vector)).sum();
        for (index, recipe) in manifest.matrices.iter().enumerate() {
            if recipe.tied_to.is_some() {
                continue;
            }
            let precision = precision(MatrixId(index), recipe, network, dtype, quantization);
            for part in &recipe.parts {
                let bits_per_weight = match precision {
                    (_, Some(integers)) => integers.bits() as f64 + SCALE_BITS_PER_WEIGHT,
                    // In f32, 16-bit weights stay as they are stored: the kernels widen them exactly.
                    (Dtype::F32, None) => 8.0 * self.element_type(part).size() as f64,
                    (dtype, None) => 8.0 * dtype.size() as f64,
                };
                bits += bits_per_weight * values(part);
            }
        }
        ((bits / 8.0) as u64).min(MAX_WEIGHT_BYTES)
    }

    /// The element type in which a slice's values reach the device.
    fn element_type(&self, slice: &Slice) -> ElementType {
        let Checkpoint { manifest, tensors, stored_as, .. } = &self.0;
        let name = &slice.tensor;
        if manifest.derived.contains_key(name) || manifest.patches.contains_key(name) {
            return ElementType::F32;
        }
        tensors.find(name).and_then(|(_, entry)| entry.element.clone().ok()).unwrap_or(*stored_as)
    }

    /// Moves the weights to a device, and allocates `pages` KV pages of this `layout` there.
    /// `progress` is told how many of the parameters are done.
    pub fn load<B: Backend>(
        self,
        mut backend: B,
        dtype: Dtype,
        quantization: Option<Quantization>,
        layout: KvLayout,
        pages: usize,
        progress: &mut dyn FnMut(u64),
    ) -> Result<Box<dyn Executor>> {
        self.require_weights()?;
        let Checkpoint { source, info, network, manifest, tensors, notes, .. } = self.0;
        for note in notes {
            tracing::info!("{note}");
        }
        let mut done = 0;
        let weights = TensorSources::find(&manifest, &tensors, source.path())?.load(
            &mut backend,
            dtype,
            quantization,
            &network,
            &mut |values| {
                done += values;
                progress(done.min(info.parameters));
            },
        )?;
        progress(info.parameters);
        Ok(executor::create(backend, network, weights, layout, pages)?)
    }
}

/// The element type in which `config.json` says that the weights were saved.
fn declared_element(config: &JsonConfig) -> Result<Option<ElementType>> {
    Ok(match config.optional::<String>("dtype|torch_dtype")?.as_deref() {
        Some("bfloat16") => Some(ElementType::Bf16),
        Some("float16") => Some(ElementType::F16),
        Some("float32") => Some(ElementType::F32),
        _ => None,
    })
}

/// The sorted ids of the tokens that end a sequence: those that `config.json` and
/// `generation_config.json` list, and those that the family names by their text.
fn end_tokens(config: &JsonConfig, generation: &JsonConfig, network: &Network) -> Result<Vec<u32>> {
    let mut tokens = [listed_end_tokens(config)?, listed_end_tokens(generation)?].concat();
    let defaults = network.defaults();
    if !defaults.end_tokens.is_empty() {
        let vocabulary = Vocabulary::beside(config, defaults.tokenizer)?;
        tokens.extend(defaults.end_tokens.iter().filter_map(|text| vocabulary.special(text)));
    }
    tokens.retain(|&token| (token as usize) < network.shape().vocab_size);
    tokens.sort_unstable();
    tokens.dedup();
    Ok(tokens)
}

/// The ids in a file's `eos_token_id`.
fn listed_end_tokens(config: &JsonConfig) -> Result<Vec<u32>> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a token id or a list of them")]
    enum TokenIds {
        One(i64),
        Many(Vec<i64>),
    }
    let tokens = match config.optional("eos_token_id")? {
        Some(TokenIds::One(token)) => vec![token],
        Some(TokenIds::Many(tokens)) => tokens,
        None => Vec::new(),
    };
    // Some exporters write -1 for none.
    Ok(tokens.into_iter().filter_map(|token| token.try_into().ok()).collect())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn weights_are_sized_before_they_are_on_disk() {
        let folder = tempfile::tempdir().unwrap();
        let loader = |stored_as: &str, tied: bool| {
            let config = json!({
                "model_type": "llama", "vocab_size": 1024, "hidden_size": 64,
                "intermediate_size": 128, "num_hidden_layers": 1, "num_attention_heads": 2,
                "torch_dtype": stored_as, "tie_word_embeddings": tied,
            });
            std::fs::write(folder.path().join("config.json"), config.to_string()).unwrap();
            CheckpointLoader(Checkpoint::open(folder.path(), None).unwrap())
        };
        let (table, layer, norm_bytes) = (1024 * 64, 4 * 64 * 64 + 3 * 64 * 128, 3 * 64 * 4);

        let untied = loader("float32", false);
        assert_eq!(untied.weight_bytes(Dtype::F32, None), 4 * (2 * table + layer) + norm_bytes);
        assert_eq!(untied.weight_bytes(Dtype::Bf16, None), 2 * (2 * table + layer) + norm_bytes);
        // A group of 32 takes 34 bytes in int8, and 18 in int4. The tables stay in int8.
        assert_eq!(
            untied.weight_bytes(Dtype::Bf16, Some(Quantization::Int4)),
            (34 * 2 * table + 18 * layer) / 32 + norm_bytes
        );
        let tied = loader("float16", true);
        assert_eq!(tied.weight_bytes(Dtype::F32, None), 2 * (table + layer) + norm_bytes);
    }
}
