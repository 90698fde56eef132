//! What is known of a model without reading its weights.

use gyre_kernels::{Dtype, Heads, KvFormat, KvLayout};

use crate::architecture::denoiser::{Denoiser, DenoiserConfig, DiffusionInfo};
use crate::architecture::latent::{LatentConfig, LatentInfo, LatentMethod};
use crate::architecture::network::Network;
use crate::architecture::puzzle::Puzzle;
use crate::architecture::solver::{SolverConfig, SolverInfo};
use crate::architecture::transformer::{TrainedExit, TrainedKvSharing, Transformer};
use crate::layers::Block;
use crate::layers::manifest::{Manifest, Section};

/// A model's shape and defaults, from its configuration files alone.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ModelInfo {
    /// The family's name: `ouro`, `llama`.
    pub family: &'static str,
    /// Prelude, core, coda and head, in that order.
    pub stages: Vec<StageInfo>,
    /// Distinct parameters; a tied head counts once.
    pub parameters: u64,
    /// The loops that the model was trained with; 1 for a plain transformer.
    pub loops: u32,
    /// The width of the hidden state.
    pub width: usize,
    /// Token ids are below this.
    pub vocab_size: usize,
    /// Positions that the model can address.
    pub context: usize,
    /// The precision that the family's authors compute in, or else the one that suits the weights.
    pub dtype: Dtype,
    /// Tokens that end a sequence, from `config.json` and `generation_config.json`, and those
    /// that the family's authors also stop on.
    pub eos_token_ids: Vec<u32>,
    /// The temperature that the family's authors sample at, if their files do not state it. A
    /// checkpoint's `generation_config.json` takes precedence.
    pub default_temperature: Option<f32>,
    /// Variables of the chat template, with the values that the family was trained with. They are
    /// defaults, which an operator or a request may override.
    pub template_variables: &'static [(&'static str, bool)],
    /// Whether the `fast` preset has settings for this model.
    pub has_fast_preset: bool,
    /// Present on a masked-diffusion model.
    pub diffusion: Option<DiffusionInfo>,
    /// Present on a recursive solver, whose `loops` are its segments.
    pub solver: Option<SolverInfo>,
    /// The puzzle that the model solves, if it is a recursive solver or a diffusion model that was
    /// trained on one.
    pub puzzle: Option<Puzzle>,
    /// Present on a model that reasons in vectors.
    pub latent: Option<LatentInfo>,
    kv_values_per_token: u64,
}

impl ModelInfo {
    pub(crate) fn new(
        family: &'static str,
        network: &Network,
        manifest: &Manifest,
        dtype: Dtype,
        eos_token_ids: Vec<u32>,
    ) -> Self {
        let structure = ModelStructure::of(network);
        let loops = structure.trained_loops;
        let stages = [
            ("prelude", Section::Prelude, structure.num_prelude_layers, 1),
            ("core", Section::Core, structure.num_core_layers, loops),
            ("coda", Section::Coda, structure.num_coda_layers, 1),
            ("head", Section::Head, 0, 1),
        ]
        .map(|(name, section, layers, runs)| StageInfo {
            name,
            layers,
            parameters: manifest.parameters(section),
            runs,
        });
        let (latent, denoiser, solver) = match network {
            Network::Causal { latent, .. } => {
                (latent.as_ref().map(|latent| &latent.info), None, None)
            }
            Network::Diffusion(denoiser) => (None, Some(denoiser), None),
            Network::Solver(solver) => (None, None, Some(solver)),
        };
        let denoiser_puzzle = denoiser.and_then(|denoiser| denoiser.puzzle.as_ref());

        // A plane is one KV cache of the core's layers.
        let planes = match (structure.kv_sharing, latent) {
            // PonderLM-2 caches each token and each of the thoughts that follow it.
            (_, Some(LatentInfo { method: LatentMethod::PonderLm2, steps, .. })) => {
                *steps as usize + 1
            }
            (TrainedKvSharing::Gated { .. } | TrainedKvSharing::Recursive, _) => 1,
            _ => loops as usize,
        };
        let cached_layers = structure.num_prelude_layers
            + planes * structure.num_core_layers
            + structure.num_coda_layers;
        let keys_and_values = 2 * structure.heads.num_kv_heads;
        let values_per_layer = keys_and_values * structure.kv_layout(dtype).entry_len();

        let shape = network.shape();
        Self {
            family,
            parameters: stages.iter().map(|stage| stage.parameters).fold(0, u64::saturating_add),
            stages: stages.into(),
            loops,
            width: shape.hidden_size,
            vocab_size: shape.vocab_size,
            context: shape.context,
            dtype,
            eos_token_ids,
            default_temperature: network.defaults().temperature,
            template_variables: network.defaults().template_variables,
            has_fast_preset: denoiser.is_some_and(|denoiser| denoiser.config.fast_preset.is_some()),
            diffusion: denoiser.map(|denoiser| denoiser.config.tokens),
            solver: solver.map(|solver| solver.config.info),
            puzzle: solver.map(|solver| &solver.puzzle).or(denoiser_puzzle).cloned(),
            latent: latent.cloned(),
            kv_values_per_token: cached_layers as u64 * values_per_layer as u64,
        }
    }

    /// Bytes that one token takes in a KV cache of this precision, when the model runs as trained.
    /// For an engine that may have an int8 cache, see `Capacity::kv_bytes_per_token`.
    pub fn kv_bytes_per_token(&self, dtype: Dtype) -> u64 {
        self.kv_values_per_token * dtype.size() as u64
    }
}

/// A run of layers with its weights.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StageInfo {
    /// `prelude`, `core`, `coda` or `head`.
    pub name: &'static str,
    /// Transformer layers; the prelude also holds the embedding.
    pub layers: usize,
    /// Parameters that no earlier stage has.
    pub parameters: u64,
    /// How often a token passes through the stage when the model runs as trained.
    pub runs: u32,
}

/// What a decoder needs to know of a model, whatever its family.
#[derive(Clone, Copy, Debug)]
pub struct ModelStructure {
    /// Layers before the core.
    pub num_prelude_layers: usize,
    /// Layers in the core.
    pub num_core_layers: usize,
    /// Layers after the core.
    pub num_coda_layers: usize,
    /// The heads of the KV cache. A model whose layers differ in their heads is refused when it is
    /// opened.
    pub heads: Heads,
    /// The format of the KV cache, if an engine keeps it in another than the model's precision.
    pub kv_format: Option<KvFormat>,
    /// The number of loops in training.
    pub trained_loops: u32,
    /// Whether the weights allow more loops than `trained_loops`.
    pub allows_extra_loops: bool,
    /// The exit signal that the model's authors use.
    pub exit_signal: TrainedExit,
    /// Set if the checkpoint asks for tokens to be read out where the gate reaches this threshold.
    pub gate_threshold: Option<f32>,
    /// How the loops shared their KV cache in training.
    pub kv_sharing: TrainedKvSharing,
    /// Whether the loops start from noise, rather than from the prelude's output.
    pub starts_from_noise: bool,
    /// Whether each loop has some weights of its own in the core's layers.
    pub has_per_loop_weights: bool,
    /// The kind of model.
    pub architecture: Architecture,
}

/// The kinds of model, each with what its decoder needs to know.
#[derive(Clone, Copy, Debug)]
pub enum Architecture {
    /// Writes from left to right, with or without loops.
    Causal {
        /// Present if the model also reasons in vectors.
        latent: Option<LatentConfig>,
    },
    /// Fills in masks.
    Diffusion(DenoiserConfig),
    /// Refines a whole grid.
    Solver(SolverConfig),
}

impl ModelStructure {
    pub(crate) fn of(network: &Network) -> Self {
        let heads = network.heads();
        match network {
            Network::Causal { transformer, latent } => {
                let latent = latent.as_ref().map(|latent| latent.config);
                Self::of_transformer(transformer, heads, Architecture::Causal { latent })
            }
            Network::Diffusion(Denoiser { transformer, config, .. }) => {
                Self::of_transformer(transformer, heads, Architecture::Diffusion(*config))
            }
            Network::Solver(solver) => Self {
                num_prelude_layers: 0,
                num_core_layers: solver.low.len() + solver.high.len(),
                num_coda_layers: 0,
                heads,
                kv_format: None,
                trained_loops: solver.segments as u32,
                allows_extra_loops: solver.segments > 1,
                exit_signal: TrainedExit::None,
                gate_threshold: None,
                kv_sharing: TrainedKvSharing::PerLoop,
                starts_from_noise: false,
                has_per_loop_weights: false,
                architecture: Architecture::Solver(solver.config),
            },
        }
    }

    fn of_transformer(transformer: &Transformer, heads: Heads, architecture: Architecture) -> Self {
        let Transformer { prelude, core, coda, recurrence, .. } = transformer;
        let has_adapters = |block: &Block| !block.attention.layer.qkv.adapters.is_empty();
        Self {
            num_prelude_layers: prelude.len(),
            num_core_layers: core.len(),
            num_coda_layers: coda.len(),
            heads,
            kv_format: None,
            trained_loops: recurrence.loops as u32,
            allows_extra_loops: recurrence.allows_extra_loops,
            exit_signal: recurrence.exit_signal,
            gate_threshold: recurrence.gate_threshold,
            kv_sharing: recurrence.kv_sharing,
            starts_from_noise: recurrence.injection.is_some(),
            has_per_loop_weights: core.iter().any(has_adapters),
            architecture,
        }
    }

    /// The shape of the model's KV pages, when it runs in `dtype`.
    pub fn kv_layout(&self, dtype: Dtype) -> KvLayout {
        KvLayout {
            heads: self.heads,
            layers: self.num_prelude_layers.max(self.num_core_layers).max(self.num_coda_layers),
            format: self.kv_format.unwrap_or(dtype.into()),
        }
    }
}
