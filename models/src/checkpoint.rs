//! A model's folder.

use std::fmt;
use std::path::{Path, PathBuf};

use gyre_kernels::{Backend, Dtype, Element, Quantization};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::config::Config;
use crate::error::Result;
use crate::families::{self, Files};
use crate::files::{exists, is_folder};
use crate::forward::{Model, solver};
use crate::latent::{Description, Draft};
use crate::manifest::Manifest;
use crate::network::Network;
use crate::tensors::{Tensors, holds_gguf};
use crate::vocabulary::Vocabulary;
use crate::weights::Sources;
use crate::{Executor, ModelInfo, Structure, order, puzzle, run};

/// A model on disk, understood but not yet loaded.
pub struct Checkpoint {
    folder: PathBuf,
    info: ModelInfo,
    network: Network,
    manifest: Manifest,
    tensors: Tensors,
    /// What is left of `gyre.json`'s `depth` once the family has taken its keys.
    depth: Config,
    /// Likewise.
    diffusion: Config,
    solver: Config,
}

impl Checkpoint {
    /// Reads a folder's configuration and the headers of its weights, and checks that they agree.
    /// The weights may be absent. `model_config` takes the place of the folder's `gyre.json`.
    ///
    /// A recursive solver may also be named by its file of weights.
    pub fn open(path: &Path, model_config: Option<&Path>) -> Result<Self> {
        let file =
            Some(path).filter(|path| run::is_weights(path) && exists(path) && !is_folder(path));
        let folder = match file.and_then(Path::parent) {
            Some(parent) if parent.as_os_str().is_empty() => Path::new("."),
            parent => parent.unwrap_or(path),
        };
        Self::read(&Description::read(folder, model_config, None)?, file)
    }

    pub(crate) fn read(description: &Description, file: Option<&Path>) -> Result<Self> {
        let (Description { folder, sidecar, .. }, backbone) =
            (description, description.backbone()?);
        let generation = Config::read_optional(&backbone.join("generation_config.json"))?;
        sidecar.allow_only(&["depth", "diffusion", "latent", "solver"])?;
        let (mut depth, mut diffusion) = (sidecar.object("depth")?, sidecar.object("diffusion")?);
        let mut solver = sidecar.object("solver")?;
        let (mut config, mut tensors) = match run::open(backbone, file, &mut solver)? {
            Some(run) => run,
            None if !exists(&backbone.join("config.json")) && holds_gguf(backbone) => {
                return Err(Tensors::missing(backbone));
            }
            None => (Config::read(&backbone.join("config.json"))?, description.tensors()?),
        };
        let draft = Draft::read(description, &mut config, &mut tensors)?;

        let mut manifest = Manifest::default();
        let files = Files {
            config: &config,
            depth: &mut depth,
            diffusion: &mut diffusion,
            solver: &mut solver,
            tensors: &tensors,
        };
        let (family, mut network) = families::build(files, &mut manifest)?;
        order::attach(&mut diffusion, &mut network, &mut manifest, &mut tensors)?;
        if let Some(draft) = draft {
            draft.attach(&config, &mut network, &mut manifest, &mut tensors)?;
        }
        puzzle::attach(&mut solver, &mut network)?;

        let bf16 = if tensors.is_empty() {
            config.optional::<String>("dtype|torch_dtype")?.is_some_and(|name| name == "bfloat16")
        } else {
            Sources::find(&manifest, &tensors, folder)?.entry(network.embedding).element
                == Ok(Element::Bf16)
        };
        // f16 has three more bits than bf16, so only f32 holds it exactly.
        let dtype = if bf16 { Dtype::Bf16 } else { Dtype::F32 };
        let solver_dtype = network.recursion.as_ref().and_then(|recursion| recursion.dtype);
        let dtype = network.defaults.dtype.or(solver_dtype).unwrap_or(dtype);
        let mut eos = [end_tokens(&config)?, end_tokens(&generation)?].concat();
        if !network.defaults.end_tokens.is_empty() {
            let vocabulary = Vocabulary::beside(&config)?;
            eos.extend(network.defaults.end_tokens.iter().filter_map(|text| vocabulary.id(text)));
        }
        eos.retain(|&token| (token as usize) < network.shape.vocab);
        eos.sort_unstable();
        eos.dedup();
        let info = ModelInfo::new(family, &network, &manifest, dtype, eos);
        Ok(Self {
            folder: folder.into(),
            info,
            network,
            manifest,
            tensors,
            depth,
            diffusion,
            solver,
        })
    }

    /// The model's shape and defaults.
    pub fn info(&self) -> &ModelInfo {
        &self.info
    }
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checkpoint").field("folder", &self.folder).finish_non_exhaustive()
    }
}

/// The engine's side of a [`Checkpoint`], kept off the type that the engine re-exports.
pub struct Loader(pub Checkpoint);

impl Loader {
    /// What decoders need to know of the model.
    pub fn structure(&self) -> Structure {
        Structure::of(&self.0.network)
    }

    /// The operator's `depth` defaults, and the file that they are in.
    pub fn depth_defaults<T: DeserializeOwned>(&self) -> Result<(T, &Path)> {
        Ok((self.0.depth.parse()?, self.0.depth.path()))
    }

    /// The operator's `diffusion` defaults, which are in the same file.
    pub fn diffusion_defaults<T: DeserializeOwned>(&self) -> Result<T> {
        self.0.diffusion.parse()
    }

    /// The operator's `solver` defaults, likewise.
    pub fn solver_defaults<T: DeserializeOwned>(&self) -> Result<T> {
        self.0.solver.parse()
    }

    /// Roughly the bytes that the weights will take on a device.
    pub fn weight_bytes(&self, dtype: Dtype, quantization: Option<Quantization>) -> u64 {
        let Checkpoint { manifest, tensors, .. } = &self.0;
        let bytes =
            manifest.tensors.keys().filter_map(|name| tensors.find(name)).map(|(_, entry)| {
                let size =
                    entry.element.as_ref().map_or(0, |element| element.size()).min(dtype.size());
                let bits = quantization.map_or(8 * size, |quantization| quantization.bits() + 1);
                (entry.shape.iter().product::<usize>() * bits / 8) as u64
            });
        bytes.sum()
    }

    /// Moves the weights to a device, beside a pool of KV pages. `progress` is told how many of
    /// the parameters are done.
    pub fn load<B: Backend>(
        self,
        mut backend: B,
        dtype: Dtype,
        quantization: Option<Quantization>,
        pages: usize,
        progress: &mut dyn FnMut(u64),
    ) -> Result<Box<dyn Executor>> {
        let layout = self.structure().kv_layout(dtype);
        let Checkpoint { folder, info, mut network, manifest, tensors, .. } = self.0;
        if tensors.is_empty() {
            return Err(Tensors::missing(&folder));
        }
        let mut done = 0;
        let weights = Sources::find(&manifest, &tensors, &folder)?.load(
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
        if let Some(recursion) = network.recursion.take() {
            return Ok(Box::new(solver::Model::new(backend, network, recursion, weights, dtype)));
        }
        let cache = backend.cache(layout, pages)?;
        Ok(Box::new(Model::new(backend, network, weights, cache)))
    }
}

fn end_tokens(config: &Config) -> Result<Vec<u32>> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a token id or a list of them")]
    enum Tokens {
        One(i64),
        Many(Vec<i64>),
    }
    let tokens = match config.optional("eos_token_id")? {
        Some(Tokens::One(token)) => vec![token],
        Some(Tokens::Many(tokens)) => tokens,
        None => Vec::new(),
    };
    // Some exporters write -1 for none.
    Ok(tokens.into_iter().filter_map(|token| token.try_into().ok()).collect())
}
