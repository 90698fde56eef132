//! The function that turns one step's output into the next step's input.

use half::bf16;

use super::LatentMethod;
use crate::architecture::network::{Linear, Network, Norm, NormKind};
use crate::error::Result;
use crate::layers::manifest::{Manifest, MatrixId, Recipe, Section};
use crate::source::config::JsonConfig;
use crate::source::tensors::Tensors;

pub(crate) enum Feedback {
    Identity,
    Linear(Linear),
    Projection(Projection),
    /// `scale * (mean(u) + noise * exp(log_std(u)) * normal)`, where `u` is the trunk's output.
    Gaussian {
        trunk: Projection,
        mean: Linear,
        log_std: Option<Linear>,
        scale: f32,
    },
    /// The mean embedding of the `top` likeliest next tokens. `table` is the embedding, transposed.
    Interpolation {
        table: MatrixId,
        top: usize,
    },
}

/// `norm(down(gelu(up(x))))`.
pub(crate) struct Projection {
    pub(crate) up: Linear,
    pub(crate) down: Linear,
    pub(crate) norm: Option<Norm>,
}

/// Asks a manifest for a head's tensors. No config gives their sizes, so the tensors do.
pub(super) struct Head<'a> {
    pub(super) manifest: &'a mut Manifest,
    pub(super) tensors: &'a Tensors,
}

impl Head<'_> {
    pub(super) fn build(
        mut self,
        method: LatentMethod,
        latent: &JsonConfig,
        config: &JsonConfig,
        network: &mut Network,
    ) -> Result<Feedback> {
        self.manifest.section = Section::Head;
        let width = network.shape.width;
        Ok(match method {
            LatentMethod::PonderLm2 => self.ponder(latent, config, network)?,
            LatentMethod::Codi => {
                Feedback::Projection(self.projection(["prj.1", "prj.3", "prj.ln"], width, width))
            }
            LatentMethod::Pccot if latent.flag("projection", self.has("prj.0.weight"))? => {
                Feedback::Projection(self.projection(["prj.0", "prj.2", "prj.3"], width, width))
            }
            LatentMethod::Coconut | LatentMethod::Pccot => Feedback::Identity,
            LatentMethod::Colar => self.gaussian(latent.positive("latent_scale", None)?, width),
            LatentMethod::Ltf => self.gaussian(latent.positive("latent_scale", 1.0)?, width),
            LatentMethod::HybridCot => {
                let bias = self.has("latent_proj.bias");
                Feedback::Linear(self.linear("latent_proj", width, width, bias))
            }
        })
    }

    fn ponder(
        &mut self,
        latent: &JsonConfig,
        config: &JsonConfig,
        network: &mut Network,
    ) -> Result<Feedback> {
        let interpolates = config.flag("interpolation", false)?;
        // Training computed the scale in bf16, so that is the one which the weights know.
        let round = |value: f32| bf16::from_f32(value).to_f32();
        let width = round(network.shape.width as f32);
        let scale = match config.flag("scale_embeds", false)? {
            true => round(round(if interpolates { width } else { 2.5 * width }).sqrt()),
            false => 1.0,
        };
        network.embedding_scale = latent.positive("embed_scale", f64::from(scale))? as f32;
        if !interpolates {
            return Ok(Feedback::Identity);
        }
        let top = match config.flag("interpolation_use_topk", false)? {
            true => config.size("interpolation_topk", 100)?.min(network.shape.vocab),
            false => network.shape.vocab,
        };
        let parts = vec![self.manifest.matrices[network.embedding.0].parts[0].transposed()];
        let table = self.manifest.assemble(Recipe { parts, exact: true, ..Recipe::default() });
        Ok(Feedback::Interpolation { table: table.matrix, top })
    }

    fn gaussian(&mut self, scale: f64, width: usize) -> Feedback {
        let modules = ["latent_policy.fc.0", "latent_policy.fc.2", "latent_policy.fc.3"];
        let inner = self.outputs(modules[1], width);
        let trunk = self.projection(modules, width, inner);
        let mean = self.linear("latent_policy.mean", width, inner, true);
        let log_std = self
            .has("latent_policy.log_std.weight")
            .then(|| self.linear("latent_policy.log_std", width, inner, true));
        Feedback::Gaussian { trunk, mean, log_std, scale: scale as f32 }
    }

    fn projection(&mut self, modules: [&str; 3], inputs: usize, outputs: usize) -> Projection {
        let [up, down, norm] = modules;
        let inner = self.outputs(up, inputs);
        let normalises = self.tensors.is_empty() || self.has(&format!("{norm}.weight"));
        Projection {
            up: self.linear(up, inner, inputs, true),
            down: self.linear(down, outputs, inner, true),
            norm: normalises.then(|| self.manifest.norm(norm, outputs, NormKind::Layer, 1e-5)),
        }
    }

    /// A head is small and each of its errors is fed back, so it runs in f32.
    fn linear(&mut self, module: &str, outputs: usize, inputs: usize, bias: bool) -> Linear {
        let parts = vec![self.manifest.tensor(format!("{module}.weight"), &[outputs, inputs])];
        let bias = bias.then(|| self.manifest.tensor(format!("{module}.bias"), &[outputs]));
        let bias = bias.into_iter().collect();
        self.manifest.assemble(Recipe { parts, bias, exact: true, ..Recipe::default() })
    }

    fn has(&self, name: &str) -> bool {
        self.tensors.find(name).is_some()
    }

    fn outputs(&self, module: &str, usual: usize) -> usize {
        self.tensors.rows(&format!("{module}.weight")).unwrap_or(usual)
    }
}
