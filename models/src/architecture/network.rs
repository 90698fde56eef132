//! A whole model as plain data, whose weights are handles into a `Manifest`.

use gyre_kernels::Heads;

use crate::architecture::defaults::FamilyDefaults;
use crate::architecture::denoiser::Denoiser;
use crate::architecture::latent::LatentReasoning;
use crate::architecture::solver::SolverNetwork;
use crate::architecture::transformer::Transformer;
use crate::error::{LoadError, Result};
use crate::layers::manifest::MatrixId;
use crate::layers::{AttentionConfig, Block};
use crate::source::config::JsonConfig;

/// What a family builds. Its public summary, without the layers, is
/// [`Architecture`](super::info::Architecture).
pub(crate) enum Network {
    /// Predicts the next token. With `latent`, it also takes its own outputs as inputs.
    Causal { transformer: Transformer, latent: Option<Box<LatentReasoning>> },
    /// Fills in masks.
    Diffusion(Denoiser),
    /// Refines a whole grid.
    Solver(SolverNetwork),
}

/// The sizes that hold throughout a network.
#[derive(Clone, Copy)]
pub(crate) struct NetworkShape {
    pub(crate) hidden_size: usize,
    pub(crate) vocab_size: usize,
    /// The number of positions that the network can address.
    pub(crate) context: usize,
}

impl Network {
    /// An ordinary language model, with or without loops.
    pub(crate) fn causal(transformer: Transformer) -> Self {
        Self::Causal { transformer, latent: None }
    }

    /// The transformer of any network but a solver.
    pub(crate) fn transformer(&self) -> Option<&Transformer> {
        match self {
            Self::Causal { transformer, .. } | Self::Diffusion(Denoiser { transformer, .. }) => {
                Some(transformer)
            }
            Self::Solver(_) => None,
        }
    }

    /// The layers of a transformer's core. A solver has none.
    pub(crate) fn core(&self) -> &[Block] {
        self.transformer().map_or(&[], |transformer| &transformer.core)
    }

    pub(crate) fn shape(&self) -> NetworkShape {
        match self {
            Self::Causal { transformer, .. } => transformer.shape,
            Self::Diffusion(denoiser) => denoiser.transformer.shape,
            Self::Solver(solver) => solver.shape,
        }
    }

    pub(crate) fn embedding(&self) -> MatrixId {
        match self {
            Self::Causal { transformer, .. } => transformer.embedding,
            Self::Diffusion(denoiser) => denoiser.transformer.embedding,
            Self::Solver(solver) => solver.embedding,
        }
    }

    pub(crate) fn position_table(&self) -> Option<MatrixId> {
        match self {
            Self::Causal { transformer, .. } => transformer.position_table,
            Self::Diffusion(denoiser) => denoiser.transformer.position_table,
            Self::Solver(solver) => solver.position_table,
        }
    }

    pub(crate) fn head(&self) -> MatrixId {
        match self {
            Self::Causal { transformer, .. } => transformer.head,
            Self::Diffusion(denoiser) => denoiser.transformer.head,
            Self::Solver(solver) => solver.head,
        }
    }

    pub(crate) fn defaults(&self) -> &FamilyDefaults {
        match self {
            Self::Causal { transformer, .. } => &transformer.defaults,
            Self::Diffusion(denoiser) => &denoiser.transformer.defaults,
            Self::Solver(solver) => &solver.defaults,
        }
    }

    /// Every layer with attention that uses the main KV cache. An order network has its own cache.
    fn attention_layers(&self) -> Vec<&Block> {
        match self {
            Self::Causal { transformer, .. } | Self::Diffusion(Denoiser { transformer, .. }) => {
                let Transformer { prelude, core, coda, .. } = transformer;
                prelude.iter().chain(core).chain(coda).collect()
            }
            Self::Solver(solver) => solver.attention_layers().collect(),
        }
    }

    /// The heads of the KV cache, which [`Self::check_attention`] has found in every layer.
    pub(crate) fn heads(&self) -> Heads {
        if let Some(block) = self.attention_layers().first() {
            return block.attention_config().heads;
        }
        // A solver of mixer layers has no heads. Its states are charged to the KV pool, whose pages
        // are measured in heads, so it gets as many as cover a hidden state.
        let head_size = 64;
        let num_heads = self.shape().hidden_size.div_ceil(head_size);
        Heads { num_heads, num_kv_heads: num_heads, head_size }
    }

    /// Refuses layers that the attention kernels cannot serve. The kernels take the heads from the
    /// cache, whose pages all have one shape, and they cannot hide a query's earliest keys.
    pub(crate) fn check_attention(&self, config: &JsonConfig) -> Result<()> {
        let context = self.shape().context;
        let first_heads = self.heads();
        let describe = |Heads { num_heads, num_kv_heads, head_size }| {
            format!("{num_heads} query and {num_kv_heads} KV heads of size {head_size}")
        };
        for (index, block) in self.attention_layers().into_iter().enumerate() {
            let AttentionConfig { heads, window, .. } = *block.attention_config();
            // A window as long as the context hides nothing.
            if let Some(window) = window.filter(|&window| window < context) {
                let problem = format_args!(
                    "layer {index} has a sliding window of {window} tokens, which is shorter than \
                     the context of {context}; `sliding_window` is not supported"
                );
                return Err(LoadError::in_file(config.path(), problem));
            }
            if heads != first_heads {
                let problem = format!(
                    "layer {index} has {}, but layer 0 has {}; layers whose heads differ are not \
                     supported",
                    describe(heads),
                    describe(first_heads),
                );
                return Err(LoadError::in_file(config.path(), problem));
            }
        }
        Ok(())
    }
}
