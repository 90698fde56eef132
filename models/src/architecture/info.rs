//! What is known of a model without reading its weights.

use gyre_kernels::{Dtype, Heads, KvLayout};

use crate::architecture::network::Network;
use crate::layers::manifest::{Manifest, Section};
use crate::{
    DenoiserConfig, DiffusionInfo, LatentConfig, LatentInfo, LatentMethod, Puzzle, SolverConfig,
    SolverInfo,
};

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
    /// What it solves, if it is a recursive solver or a diffusion model that was trained to.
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
        let (shape, structure) = (&network.shape, ModelStructure::of(network));
        let ModelStructure {
            num_prelude_layers: prelude,
            num_core_layers: core,
            num_coda_layers: coda,
            trained_loops: loops,
            ..
        } = structure;
        let stages = [
            ("prelude", Section::Prelude, prelude, 1),
            ("core", Section::Core, core, loops),
            ("coda", Section::Coda, coda, 1),
            ("head", Section::Head, 0, 1),
        ]
        .map(|(name, section, layers, runs)| StageInfo {
            name,
            layers,
            parameters: manifest.parameters(section),
            runs,
        });
        let latent = network.latent.as_ref().map(|latent| latent.info.clone());
        let planes = match (structure.kv_sharing, &latent) {
            (_, Some(LatentInfo { method: LatentMethod::PonderLm2, steps, .. })) => {
                *steps as usize + 1
            }
            (TrainedKvSharing::Gated { .. } | TrainedKvSharing::Recursive, _) => 1,
            _ => loops as usize,
        };
        let entry = 2 * shape.heads.num_kv_heads * structure.kv_layout(dtype).entry_len();
        Self {
            family,
            parameters: stages.iter().map(|stage| stage.parameters).fold(0, u64::saturating_add),
            stages: stages.into(),
            loops,
            width: shape.width,
            vocab_size: shape.vocab,
            context: shape.context,
            dtype,
            eos_token_ids,
            default_temperature: network.defaults.temperature,
            template_variables: network.defaults.template_variables,
            has_fast_preset: network
                .denoiser
                .is_some_and(|denoiser| denoiser.fast_preset.is_some()),
            diffusion: network.denoiser.map(|denoiser| denoiser.tokens),
            solver: network.recursion.as_ref().map(|recursion| recursion.solver.info),
            puzzle: network.puzzle.clone(),
            latent,
            kv_values_per_token: (prelude + planes * core + coda) as u64 * entry as u64,
        }
    }

    /// Bytes that one token takes in the KV cache when the model runs as trained.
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
    /// Times that a token passes through it when the model runs as trained.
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
    /// The heads of every layer.
    pub heads: Heads,
    /// The loops that it was trained with.
    pub trained_loops: u32,
    /// Whether its weights allow more loops than that.
    pub allows_extra_loops: bool,
    /// The exit signal that its authors use.
    pub exit_signal: TrainedExit,
    /// The checkpoint asks for its readout to follow the gate, at this threshold.
    pub gate_threshold: Option<f32>,
    /// The cache that it was trained with.
    pub kv_sharing: TrainedKvSharing,
    /// Its loops start from noise, rather than from the prelude's output.
    pub starts_from_noise: bool,
    /// Each loop has some weights of its own in the core's layers.
    pub has_per_loop_weights: bool,
    /// What kind of model it is.
    pub architecture: Architecture,
}

/// The kinds of model, each with what its decoder needs to know.
#[derive(Clone, Copy, Debug)]
pub enum Architecture {
    /// Writes from left to right, with or without loops.
    Causal {
        /// Present if it also reasons in vectors.
        latent: Option<LatentConfig>,
    },
    /// Fills in masks.
    Diffusion(DenoiserConfig),
    /// Refines a whole grid.
    Solver(SolverConfig),
}

impl ModelStructure {
    pub(crate) fn of(network: &Network) -> Self {
        let (recurrence, recursion) = (&network.recurrence, network.recursion.as_ref());
        Self {
            num_prelude_layers: network.prelude.len(),
            num_core_layers: recursion
                .map_or(network.core.len(), |own| own.low.len() + own.high.len()),
            num_coda_layers: network.coda.len(),
            heads: network.shape.heads,
            trained_loops: recurrence.loops as u32,
            allows_extra_loops: recurrence.extensible,
            exit_signal: recurrence.signal,
            gate_threshold: recurrence.gate_threshold,
            kv_sharing: recurrence.caching,
            starts_from_noise: recurrence.injection.is_some(),
            architecture: match (recursion, network.denoiser) {
                (Some(recursion), _) => Architecture::Solver(recursion.solver),
                (None, Some(denoiser)) => Architecture::Diffusion(denoiser),
                (None, None) => Architecture::Causal {
                    latent: network.latent.as_ref().map(|latent| latent.thinker),
                },
            },
            has_per_loop_weights: network
                .core
                .iter()
                .any(|block| !block.attention.layer.input.adapters.is_empty()),
        }
    }

    /// The shape of its KV pages.
    pub fn kv_layout(&self, dtype: Dtype) -> KvLayout {
        KvLayout {
            heads: self.heads,
            layers: self.num_prelude_layers.max(self.num_core_layers).max(self.num_coda_layers),
            dtype,
        }
    }
}

/// What tells a model's tokens to leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrainedExit {
    /// Its authors give no rule.
    None,
    /// A learned exit gate.
    Gate,
    /// A learned router, which must always be obeyed.
    Router,
    /// The state converges, relative to its length.
    Convergence,
    /// The prediction's entropy.
    Entropy,
    /// The lead of the likeliest token.
    Margin,
}

/// How a model's loops share their keys and values in training.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrainedKvSharing {
    /// Each loop has its own, for the tokens that ran it.
    PerLoop,
    /// All loops read the first one's.
    Recursive,
    /// The first loop's stand in for those of skipped loops.
    Hybrid,
    /// One entry, blended by a gate.
    Gated {
        /// Prompt tokens in one aligned run of this length see each other's current loop.
        chunk: usize,
    },
}
